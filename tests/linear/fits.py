"""Linear models on correlated columns with their own units and means."""

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import has_torch_function

from torch_sr1 import SR1CS


def table(rows=600, columns=12, dtype=torch.float64):
    """The inputs, and scores from which targets are made."""
    Z = torch.randn(rows, columns) + torch.randn(rows, 1)
    X = Z * torch.randn(columns).exp() + torch.randn(columns)
    return X.to(dtype), (Z @ torch.randn(columns, 5) / columns**0.5 + torch.randn(rows, 5)).to(
        dtype
    )


def is_watched():
    return has_torch_function((torch.empty(0),))


class Fit:
    """An nn.Linear with a softmax, or a logistic loss for one output. It counts its calls."""

    def __init__(self, outputs=1, columns=12, dtype=torch.float64, device="cpu", rows=600, seed=0):
        torch.manual_seed(seed)
        X, scores = table(rows, columns, dtype)
        labels = scores[:, :outputs].argmax(1) if outputs > 1 else (scores[:, 0] > 0).to(dtype)
        self.X, self.labels, self.calls = X.to(device), labels.to(device), 0
        self.model = nn.Linear(columns, outputs, dtype=dtype)
        self.W, self.b = (nn.Parameter(p.detach().to(device)) for p in self.model.parameters())
        self.model.weight, self.model.bias = self.W, self.b
        self.forward = lambda: self.model(self.X)
        self.penalty = lambda: self.W.square().sum() / (2 * rows)

    def loss(self):
        z = self.forward().reshape(len(self.labels), -1)
        if z.shape[1] > 1:
            return functional.cross_entropy(z, self.labels) + self.penalty()
        return functional.binary_cross_entropy_with_logits(z[:, 0], self.labels) + self.penalty()

    def closure(self):
        self.calls += 1
        loss = self.loss()
        loss.backward()
        return loss

    def optimizer(self, **options):
        return SR1CS([self.W, self.b], **options)

    def solve(self, **options):
        return self.optimizer(**options).solve(self.closure)

    @property
    def x(self):
        return torch.cat([self.W.detach().flatten(), self.b.detach()])


def changed(**parts):
    """A maker of fits in which these functions of the fit replace its own."""

    def make(**arguments):
        fit = Fit(**arguments)
        for name, part in parts.items():
            setattr(fit, name, lambda part=part: part(fit))
        return fit

    return make


class Model:
    """Parameters with a loss, which may call backward() itself."""

    def __init__(self, params, loss):
        self.params, self.loss, self.calls = list(params), loss, 0

    def closure(self):
        self.calls += 1
        if (loss := self.loss()).requires_grad:
            loss.backward()
        return loss

    def optimizer(self, **options):
        return SR1CS(self.params, **options)

    def solve(self, **options):
        return self.optimizer(**options).solve(self.closure, max_iter=1000)

    @property
    def x(self):
        return torch.cat([p.detach().flatten() for p in self.params])


def logistic(scores, labels):
    return functional.binary_cross_entropy_with_logits(scores.flatten(), labels.to(scores))


def drawn(scores):
    """A class for each row, by the softmax of its scores."""
    return torch.multinomial(scores.softmax(-1), 1)[:, 0]


def regression(X, labels, ridge=0.0):
    """Logistic or softmax, from nn.Linear's own start."""
    count = int(labels.max()) + 1
    layer = nn.Linear(X.shape[1], count if count > 2 else 1, dtype=X.dtype).to(X.device)
    of_scores = functional.cross_entropy if count > 2 else logistic

    def loss():
        return of_scores(layer(X), labels.long()) + ridge / 2 * layer.weight.square().sum()

    return Model(layer.parameters(), loss)


def with_and_without(make, **options):
    """The reports of two such fits, which must reach the same loss."""
    on, off = (make().solve(precondition=flag, **options) for flag in (True, False))
    assert (on.converged, on.preconditioned, off.preconditioned) == (True, True, False)
    assert on.loss <= off.loss + (on.noise or 1e-6)
    return on, off


def assert_runs_as_without(make, max_iter=60, reason="", most_calls=1, **options):
    """The same iterates at the price of a call, and a report that gives the reason."""
    paths, fits = [[], []], [make(), make()]
    for fit, path, flag in zip(fits, paths, (True, False), strict=True):
        optimizer = fit.optimizer(precondition=flag, **options)
        report = optimizer.solve(
            fit.closure, max_iter, callback=lambda _, f=fit, p=path: p.append(f.x)
        )
        assert not report.preconditioned
        assert reason in report.refusal if flag else report.refusal is None
    assert len(paths[0]) > 5
    assert torch.equal(*map(torch.stack, paths))
    assert 0 <= fits[0].calls - fits[1].calls <= most_calls
    return fits[0].calls - fits[1].calls
