"""Records with an entry for each problem, and the evaluation of any subset of the problems."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..problem.box import Box
from .function import BatchFunction

Self = TypeVar("Self", bound="PerProblem")


def dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(-1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Not by bmm, which is slower on small matrices and may use TF32."""
    return (batch_innermost(matrices).permute(1, 2, 0) * batch_innermost(vectors).T).sum(1).T


def batch_innermost(tensor: Tensor) -> Tensor:
    """The same tensor, stored so that a kernel's inner loop runs over the batch and not over n."""
    return tensor.movedim(0, -1).contiguous().movedim(-1, 0)


def _taken(tensor: Tensor, indices: Tensor) -> Tensor:
    """These problems, stored as the tensor is."""
    if tensor.is_contiguous():
        return tensor.index_select(0, indices)
    moved = tensor.movedim(0, -1)
    return moved.gather(-1, indices.expand(*moved.shape[:-1], -1)).movedim(-1, 0)


def where(mask: Tensor, one: Tensor | float, other: Tensor) -> Tensor:
    """All of a problem's entries from `one` where the mask is set, and from `other` elsewhere."""
    return torch.where(mask.view(-1, *[1] * (other.ndim - 1)), one, other)


def indices_of(mask: Tensor) -> Tensor:
    """Of the entries that are set. On a GPU, this makes the host wait."""
    return mask.nonzero()[:, 0]


@dataclass
class PerProblem:
    """A record of tensors, or of such records, with one entry for each problem."""

    def take(self: Self, indices: Tensor) -> Self:
        def part(value: "Tensor | PerProblem") -> "Tensor | PerProblem":
            return _taken(value, indices) if isinstance(value, Tensor) else value.take(indices)

        return replace(self, **{f.name: part(getattr(self, f.name)) for f in fields(self)})

    def put(self: Self, indices: Tensor, other: Self) -> None:
        """Tensors are replaced and not written to, so records may share them."""
        for name, value in vars(other).items():
            own = getattr(self, name)
            if isinstance(own, Tensor):
                setattr(self, name, own.index_put((indices,), value))
            else:
                setattr(self, name, own := replace(own))
                own.put(indices, value)

    @classmethod
    def joined(cls: type[Self], parts: Sequence[Self]) -> Self:
        def join(values: list[Any]) -> Any:
            return torch.cat(values) if isinstance(values[0], Tensor) else values[0].joined(values)

        return cls(**{name: join([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    def unless(self: Self, mask: Tensor, other: Self) -> Self:
        """These problems, but the other's where the mask is set."""
        own, others = vars(self), vars(other)
        # A tensor that both share needs no choosing.
        differing = [name for name in own if own[name] is not others[name]]
        return replace(self, **{name: where(mask, others[name], own[name]) for name in differing})


@dataclass
class Points(PerProblem):
    problem: Tensor
    """Each one's place among the `Problems`."""
    x: Tensor
    loss: Tensor
    """NaN if the loss or its gradient is not finite, except that a loss of -inf is kept."""
    gradient: Tensor


class Problems:
    def __init__(self, fun: BatchFunction, dtype: torch.dtype) -> None:
        """`dtype` is that of the arithmetic."""
        self._fun, self._box, self.dtype = fun, fun.box, dtype
        self.limits = torch.finfo(fun.x0.dtype)
        self._last: tuple[Tensor, Box] | None = None
        self.evaluations = torch.zeros(len(fun.x0), dtype=torch.long, device=fun.x0.device)

    @property
    def eps(self) -> float:
        return self._fun.eps

    def box_of(self, problem: Tensor) -> Box | None:
        """While none drops out, `problem` is the very same tensor, and the last box serves."""
        if self._box is None:
            return None
        if self._last is None or self._last[0] is not problem:
            self._last = problem, Box(*(side.index_select(0, problem) for side in self._box))
        return self._last[1]

    def projected(self, points: Points) -> Tensor:
        box = self.box_of(points.problem)
        return box.projected(points.x, points.gradient) if box else points.gradient

    def evaluate(self, problem: Tensor, x: Tensor) -> Points:
        """The points have x as `fun` got it: in the box, and rounded to the dtype of x0."""
        box, largest = self.box_of(problem), self.limits.max
        x = x.nan_to_num().clamp_(-largest, largest)
        given = (box.clamp_(x) if box else x).to(self._fun.x0.dtype)
        loss, gradient = (part.to(self.dtype) for part in self._fun(problem, given))
        x, gradient = batch_innermost(given.to(self.dtype)), batch_innermost(gradient)
        self.evaluations.index_add_(0, problem, torch.ones_like(problem))
        if box:
            # An infinite slope that pushes against a bound only holds x there.
            size = gradient.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=1)
            stands_in = gradient.isinf() & box.active(x, gradient)
            gradient = torch.where(stands_in, size.copysign(gradient), gradient)
        is_usable = (loss + gradient.sum(1)).isfinite() | (loss == -torch.inf)
        return Points(problem, x, torch.where(is_usable, loss, torch.nan), gradient)

    def probe(self, points: Points, x: Tensor, wanted: Tensor) -> Points:
        """At x for the wanted problems. The others stay where they are, at no cost."""
        moved, some = replace(points), indices_of(wanted)
        if len(some) == len(wanted) > 0:
            return self.evaluate(points.problem, x)
        if len(some):
            moved.put(some, self.evaluate(points.problem[some], x[some]))
        return moved
