"""Generated linear models of the kinds for which people use PyTorch, on any device.

Each function returns a maker of the problem, which always starts from the same weights. The penalty
is scikit-learn's unless the name of the problem says otherwise.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from .networks import Problem

Maker = Callable[[], Problem]


def features(rows: int, columns: int, classes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """As a pretrained model's: uncentred, with a decaying spectrum, and of unit length."""
    torch.manual_seed(0)
    labels = torch.arange(rows, device=like.device) % classes
    X = like.new_empty(classes, columns).normal_(std=0.4)[labels]
    X += torch.randn_like(X)
    X *= torch.arange(1, columns + 1).to(like) ** -0.5
    X = X @ torch.linalg.qr(like.new_empty(columns, columns).normal_()).Q
    return functional.normalize(X + X.std() * torch.randn_like(X[0])), labels


def mean_loss(scores: Tensor, labels: Tensor) -> Tensor:
    if scores.ndim == 2 and scores.shape[1] > 1:
        return functional.cross_entropy(scores, labels)
    return functional.binary_cross_entropy_with_logits(scores.flatten(), labels.to(scores))


def _penalised(scores: Tensor, labels: Tensor, *weights: Tensor, C: float = 1.0) -> Tensor:
    squares = sum(one.square().sum() for one in weights)
    return mean_loss(scores, labels) + squares / (2 * C * len(labels))


def layer_on(X: Tensor, labels: Tensor, C: float = 1.0, chunks: int = 1) -> Maker:
    classes = int(labels.max()) + 1

    def problem() -> Problem:
        torch.manual_seed(0)
        layer = nn.Linear(X.shape[1], classes if classes > 2 else 1).to(X.device, X.dtype)

        def in_chunks() -> Tensor:
            """All but the penalty have had their backward pass."""
            total = layer.weight.square().sum() / (2 * C * len(labels))
            for rows, some in zip(X.chunk(chunks), labels.chunk(chunks), strict=True):
                (part := mean_loss(layer(rows), some) * (len(some) / len(labels))).backward()
                total = total + part.detach()
            return total

        def whole() -> Tensor:
            return _penalised(layer(X), labels, layer.weight, C=C)

        return list(layer.parameters()), in_chunks if chunks > 1 else whole

    return problem


def _zipf(count: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Codes whose frequency falls with their rank."""
    return ((count + 1) ** like.new_empty(shape).uniform_()).long().clamp_(max=count) - 1


def _drawn(scores: Tensor) -> Tensor:
    if scores.ndim == 1:
        return (torch.rand_like(scores) < scores.sigmoid()).long()
    return torch.multinomial(scores.softmax(1), 1)[:, 0]


def _zeros(like: Tensor, *shape: int) -> Tensor:
    return like.new_zeros(shape, requires_grad=True)


def text(rows: int, words: int, classes: int, like: Tensor) -> Maker:
    """Bags of 30 words each."""
    torch.manual_seed(0)
    bags, outputs = _zipf(words, (rows, 30), like), classes if classes > 2 else 1
    truth = like.new_empty(words, classes).normal_(std=0.3)
    labels = _drawn(functional.embedding_bag(bags, truth, mode="sum"))

    def problem() -> Problem:
        table, bias = _zeros(like, words, outputs), _zeros(like, outputs)
        return [table, bias], lambda: _penalised(
            functional.embedding_bag(bags, table, mode="sum") + bias, labels, table
        )

    return problem


def rasch(rows: int, people: int, items: int, like: Tensor) -> Maker:
    torch.manual_seed(0)
    person, item = (_zipf(count, (rows,), like) for count in (people, items))
    truth = like.new_empty(people).normal_()[person] - like.new_empty(items).normal_()[item]
    is_right = _drawn(truth)

    def problem() -> Problem:
        ability, difficulty = params = [_zeros(like, people), _zeros(like, items)]
        return params, lambda: _penalised(ability[person] - difficulty[item], is_right, *params)

    return problem


def ratings(rows: int, players: int, like: Tensor) -> Maker:
    """Bradley and Terry's model, without a penalty."""
    torch.manual_seed(0)
    one, other = _zipf(players, (2, rows), like)
    truth = like.new_empty(players).normal_()
    wins = _drawn(truth[one] - truth[other])

    def problem() -> Problem:
        skill = _zeros(like, players)
        return [skill], lambda: mean_loss(skill[one] - skill[other], wins)

    return problem


def _table(rows: int, columns: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Correlated columns with their own units and means, and a score."""
    torch.manual_seed(0)
    Z = like.new_empty(rows, columns).normal_() + like.new_empty(rows, 1).normal_()
    X = Z * (0.7 * torch.randn_like(Z[0])).exp() + torch.randn_like(Z[0])
    return X, Z @ torch.randn_like(Z[0]) / (2 * columns) ** 0.5


def with_embeddings(rows: int, levels: tuple[int, ...], like: Tensor) -> Maker:
    X, score = _table(rows, 16, like)
    codes = [_zipf(count, (rows,), like) for count in levels]
    effects = (like.new_empty(n).normal_(std=0.5)[c] for n, c in zip(levels, codes, strict=True))
    labels = _drawn(score + sum(effects))

    def problem() -> Problem:
        torch.manual_seed(0)
        layer, tables = nn.Linear(16, 1).to(like), [nn.Embedding(n, 1).to(like) for n in levels]
        weights = [layer.weight, *(table.weight for table in tables)]

        def loss() -> Tensor:
            looked_up = (table(code) for table, code in zip(tables, codes, strict=True))
            return _penalised(sum(looked_up, layer(X)), labels, *weights)

        return [*weights, layer.bias], loss

    return problem


def counts(rows: int, like: Tensor) -> Maker:
    """A negative binomial regression with its dispersion, and without a penalty."""
    X, score = _table(rows, 24, like)
    seen = torch.distributions.NegativeBinomial(3.0, logits=score).sample()

    def problem() -> Problem:
        torch.manual_seed(0)
        layer, log_r = nn.Linear(24, 1).to(like), _zeros(like, 1)

        def loss() -> Tensor:
            law = torch.distributions.NegativeBinomial(log_r.exp(), logits=layer(X)[:, 0])
            return -law.log_prob(seen).mean()

        return [*layer.parameters(), log_r], loss

    return problem
