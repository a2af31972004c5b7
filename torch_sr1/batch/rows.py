"""The user's function, data and bounds, as f(x) and g(x) for any subset of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..problem.box import Box

Self = TypeVar("Self", bound="PerRow")


def dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(-1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Not by bmm, which is slower on small matrices and may use TF32."""
    return dot(matrices, vectors[:, None, :])


def where(mask: Tensor, one: Tensor | float, other: Tensor) -> Tensor:
    """Whole rows of either."""
    return torch.where(mask.view(-1, *[1] * (other.ndim - 1)), one, other)


def indices_of(mask: Tensor) -> Tensor:
    """It takes a host read."""
    return mask.nonzero()[:, 0]


@dataclass
class PerRow:
    """A record of tensors, or of such records, with one entry for each row."""

    def take(self: Self, indices: Tensor) -> Self:
        def part(value: "Tensor | PerRow") -> "Tensor | PerRow":
            return (
                value.index_select(0, indices) if isinstance(value, Tensor) else value.take(indices)
            )

        return replace(self, **{f.name: part(getattr(self, f.name)) for f in fields(self)})

    def put(self: Self, indices: Tensor, other: Self) -> None:
        """Tensors are replaced and not written to, so records may share them."""
        for name, value in vars(other).items():
            own = getattr(self, name)
            if isinstance(own, Tensor):
                setattr(self, name, own.index_copy(0, indices, value))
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
    """NaN unless everything at x is finite, or -inf."""
    gradient: Tensor


class Rows:
    def __init__(
        self,
        fun: Callable[..., Tensor],
        x0: Tensor,
        data: list[Tensor],
        box: Box | None,
        dtype: torch.dtype,
    ) -> None:
        """`box` is flat, with a row for each problem, and `dtype` is that of the arithmetic."""
        self._fun, self._data, self._box = fun, data, box
        self._shape, self._x_dtype, self.dtype = x0.shape[1:], x0.dtype, dtype
        self.limits = torch.finfo(x0.dtype)
        self.eps = self.limits.eps
        self._last: tuple[Tensor, list[Tensor], Box | None] | None = None
        self.evaluations = torch.zeros(len(x0), dtype=torch.long, device=x0.device)

    def box_of(self, row: Tensor) -> Box | None:
        return self._box and self._given_for(row)[1]

    def _given_for(self, row: Tensor) -> tuple[list[Tensor], Box | None]:
        """These rows' data and bounds. While no row drops out, `row` is the very same tensor."""
        if self._last is None or self._last[0] is not row:
            box = self._box and Box(*(side.index_select(0, row) for side in self._box))
            self._last = row, [tensor.index_select(0, row) for tensor in self._data], box
        return self._last[1:]

    def projected(self, points: Points) -> Tensor:
        box = self.box_of(points.row)
        return box.projected(points.x, points.gradient) if box else points.gradient

    def evaluate(self, row: Tensor, x: Tensor) -> Points:
        """The points have x as `fun` got it: in the box, and rounded to the dtype of x0."""
        box, largest = self.box_of(row), self.limits.max
        x = x.nan_to_num().clamp_(-largest, largest)
        given = (box.clamp_(x) if box else x).to(self._x_dtype, copy=True)
        with torch.enable_grad():
            leaf = given.view(-1, *self._shape).detach().requires_grad_()
            loss = self._checked(self._fun(leaf, *self._given_for(row)[0]), row)
            (gradient,) = torch.autograd.grad(loss.sum(), leaf, materialize_grads=True)
        self.evaluations.index_add_(0, row, torch.ones_like(row))
        self.eps = max(self.eps, torch.finfo(loss.dtype).eps)

        x, gradient, loss = (
            t.detach().to(self.dtype) for t in (given, gradient.reshape(x.shape), loss)
        )
        if box:
            # An infinite slope that pushes against a bound only holds x there.
            size = gradient.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=1)
            stands_in = gradient.isinf() & box.active(x, gradient)
            gradient = torch.where(stands_in, size.copysign(gradient), gradient)
        is_usable = (loss + gradient.sum(1)).isfinite() | (loss == -torch.inf)
        return Points(row, x, torch.where(is_usable, loss, torch.nan), gradient)

    def probe(self, points: Points, move: Tensor, wanted: Tensor) -> Points:
        """At x + move for the wanted rows. The others stay where they are, at no cost."""
        moved, some = replace(points), indices_of(wanted)
        if len(some) == len(wanted) > 0:
            return self.evaluate(points.row, points.x + move)
        if len(some):
            moved.put(some, self.evaluate(points.row[some], (points.x + move)[some]))
        return moved

    def _checked(self, loss: object, row: Tensor) -> Tensor:
        if not isinstance(loss, Tensor) or not loss.requires_grad or not loss.is_floating_point():
            raise TypeError(
                "fun must return a real tensor computed from x by torch operations, "
                f"with no item(), detach() or NumPy on the way; got {loss!r}"
            )
        if loss.shape != row.shape:
            raise ValueError(
                f"fun got {len(row)} rows and must return one loss for each, of shape "
                f"({len(row)},); got shape {tuple(loss.shape)}. It sees only the rows that are "
                "still running, so pass whatever differs by row as data."
            )
        return loss
