"""Records with an entry for each row, and the evaluation of any subset of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..problem.box import Box
from .function import RowFunction

Self = TypeVar("Self", bound="PerRow")


def dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(-1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Not by bmm, which is slower on small matrices and may use TF32."""
    return (rows_innermost(matrices).permute(1, 2, 0) * rows_innermost(vectors).T).sum(1).T


def rows_innermost(tensor: Tensor) -> Tensor:
    """The same tensor, stored so that a kernel's inner loop runs over the rows and not over n."""
    return tensor.movedim(0, -1).contiguous().movedim(-1, 0)


def _taken(tensor: Tensor, indices: Tensor) -> Tensor:
    """These rows, stored as the tensor is."""
    if tensor.is_contiguous():
        return tensor.index_select(0, indices)
    moved = tensor.movedim(0, -1)
    return moved.gather(-1, indices.expand(*moved.shape[:-1], -1)).movedim(-1, 0)


def where(mask: Tensor, one: Tensor | float, other: Tensor) -> Tensor:
    """Each whole row from `one` where the mask is set, and from `other` elsewhere."""
    return torch.where(mask.view(-1, *[1] * (other.ndim - 1)), one, other)


def indices_of(mask: Tensor) -> Tensor:
    """Of the entries that are set. On a GPU, this makes the host wait."""
    return mask.nonzero()[:, 0]


@dataclass
class PerRow:
    """A record of tensors, or of such records, with one entry for each row."""

    def take(self: Self, indices: Tensor) -> Self:
        def part(value: "Tensor | PerRow") -> "Tensor | PerRow":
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
        """These rows, but the other's where the mask is set."""
        own, others = vars(self), vars(other)
        # A tensor that both share needs no choosing.
        differing = [name for name in own if own[name] is not others[name]]
        return replace(self, **{name: where(mask, others[name], own[name]) for name in differing})


@dataclass
class Points(PerRow):
    row: Tensor
    """Each one's place among the `Rows`."""
    x: Tensor
    loss: Tensor
    """NaN if the loss or its gradient is not finite, except that a loss of -inf is kept."""
    gradient: Tensor


class Rows:
    def __init__(self, fun: RowFunction, dtype: torch.dtype) -> None:
        """`dtype` is that of the arithmetic."""
        self._fun, self._box, self.dtype = fun, fun.box, dtype
        self.limits = torch.finfo(fun.x0.dtype)
        self._last: tuple[Tensor, Box] | None = None
        self.evaluations = torch.zeros(len(fun.x0), dtype=torch.long, device=fun.x0.device)

    @property
    def eps(self) -> float:
        return self._fun.eps

    def box_of(self, row: Tensor) -> Box | None:
        """While no row drops out, `row` is the very same tensor, and the last box still serves."""
        if self._box is None:
            return None
        if self._last is None or self._last[0] is not row:
            self._last = row, Box(*(side.index_select(0, row) for side in self._box))
        return self._last[1]

    def projected(self, points: Points) -> Tensor:
        box = self.box_of(points.row)
        return box.projected(points.x, points.gradient) if box else points.gradient

    def evaluate(self, row: Tensor, x: Tensor) -> Points:
        """The points have x as `fun` got it: in the box, and rounded to the dtype of x0."""
        box, largest = self.box_of(row), self.limits.max
        x = x.nan_to_num().clamp_(-largest, largest)
        given = (box.clamp_(x) if box else x).to(self._fun.x0.dtype)
        loss, gradient = (part.to(self.dtype) for part in self._fun(row, given))
        x, gradient = rows_innermost(given.to(self.dtype)), rows_innermost(gradient)
        self.evaluations.index_add_(0, row, torch.ones_like(row))
        if box:
            # An infinite slope that pushes against a bound only holds x there.
            size = gradient.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=1)
            stands_in = gradient.isinf() & box.active(x, gradient)
            gradient = torch.where(stands_in, size.copysign(gradient), gradient)
        is_usable = (loss + gradient.sum(1)).isfinite() | (loss == -torch.inf)
        return Points(row, x, torch.where(is_usable, loss, torch.nan), gradient)

    def probe(self, points: Points, x: Tensor, wanted: Tensor) -> Points:
        """At x for the wanted rows. The others stay where they are, at no cost."""
        moved, some = replace(points), indices_of(wanted)
        if len(some) == len(wanted) > 0:
            return self.evaluate(points.row, x)
        if len(some):
            moved.put(some, self.evaluate(points.row[some], x[some]))
        return moved
