"""Parameters and a closure, seen as f(x) and g(x) on one flat vector."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .advice import see
from .box import Box
from .closure import EXAMPLE, Closure, unless_outside_the_domain
from .parameters import FlatParameters
from .penalty import orthant, slope_of_penalty
from .precision import FLOAT32_BITS, LossDigits, fits_in
from .ranks import Ranks

FLOAT32_EPS = torch.finfo(torch.float32).eps

Watcher = Callable[[Tensor], AbstractContextManager[None] | None]
"""Gives any context for the closure's call at an x."""


class Point(NamedTuple):
    """An x with its loss and gradient. Its tensors are never changed in place."""

    x: Tensor
    gradient: Tensor
    """With the slope of any penalty."""
    loss: float
    grad_norm: float
    """The largest absolute entry of the gradient, leaving out those that a bound takes up."""
    x_norm: float
    without_penalty: Tensor | None = None
    """The closure's own gradient, if there is a penalty."""

    @property
    def smooth_gradient(self) -> Tensor:
        return self.gradient if self.without_penalty is None else self.without_penalty


class NonFiniteStart(ValueError):
    """The first evaluation is NaN or infinite."""


class Objective:
    """The function that one `step()` minimises."""

    def __init__(
        self,
        flat: FlatParameters,
        closure: Callable[[], Any],
        maximize: bool = False,
        ranks: Ranks | None = None,
        max_eval: int | None = None,
        box: Box | None = None,
        l1: Tensor | None = None,
    ) -> None:
        self.closure = Closure(closure, flat)
        if flat.n == 0:
            raise ValueError("nothing to optimize: no non-empty parameter has requires_grad=True")
        self.flat, self.box, self.l1 = flat, box, l1
        self.digits = LossDigits()
        """A caller that has seen earlier losses puts their record here."""
        self._declared_eps = flat.eps
        self.sign = -1.0 if maximize else 1.0
        self.unused: list[int] = []
        """Which of the flat parameters had no gradient at the first evaluation."""
        self._watch: Watcher | None = None
        self._first_point: list[Point] | None = None
        self.closure_moves_x = False
        self._ranks = ranks
        self._max_eval = max_eval or math.inf
        self._used = [False] * len(flat.params)
        self._grad_belongs_to: Tensor | None = None

    @property
    def eps(self) -> float:
        """The rounding unit, by the dtypes and by the losses so far."""
        return FLOAT32_EPS if self.digits.are_float32 else self._declared_eps

    @property
    def evaluations(self) -> int:
        return self.closure.calls

    @property
    def rank_count(self) -> int:
        return 1 if self._ranks is None else self._ranks.count

    @property
    def is_capped(self) -> bool:
        return self._max_eval < math.inf

    def can_evaluate(self, times: int = 1) -> bool:
        return self.evaluations + times <= self._max_eval

    def box_at(self, point: Point) -> Box | None:
        """Where the objective is smooth and allowed, around this point."""
        slope = self._slope_of_penalty(point.x, point.smooth_gradient)
        return self.box if slope is None else orthant(slope, self.box)

    @contextmanager
    def watched_by(self, watch: Watcher | None) -> Iterator[list[Point]]:
        """The list gets the first point that is evaluated."""
        self._watch, self._first_point = watch, []
        try:
            yield self._first_point
        finally:
            self._watch = self._first_point = None

    @contextmanager
    def visiting(self) -> Iterator[None]:
        """The context for a measurement, which leaves the parameters and `.grad` as they were."""
        params = self.flat.params
        with self.closure.arithmetic():
            before = [(p.clone(), p.grad) for p in params]
            try:
                yield
            finally:
                for p, (value, gradient) in zip(params, before, strict=True):
                    p.copy_(value)
                    p.grad = gradient
                torch.clear_autocast_cache()

    def start(self) -> Point:
        """Evaluate at the parameters as they stand, moved onto the box. On an error, undo that."""
        if self.box is None:
            return self._start_at(self.flat.read())
        outside = self.flat.read()
        try:
            self.flat.write(x := self.box.clamp_(outside.clone()))
            return self._start_at(x)
        except BaseException:
            self.flat.write(outside)
            raise

    def _start_at(self, x: Tensor) -> Point:
        """This settles `eps` and `unused`."""
        flat, apart = self.flat, self._join_first_rank(x)
        loss, gradient = self.closure()
        result = self.closure.first_result
        single = isinstance(result, Tensor) and result.dtype != torch.float64
        flags = [single, *(p.grad is not None for p in flat.params)]
        after = flat.read()
        numbers = torch.stack([loss, flat.distance(x, after), apart])
        if self._ranks is not None:
            gradient, numbers = self._ranks.average(
                gradient, torch.cat([numbers, x.new_tensor(flags)])
            )
            self._ranks.follow(after)
        gradient = self._finite_on_bounds(after, self._signed(gradient), torch.ones_like(after))
        total, projected = self._with_penalty(after, gradient)
        grad_norm, largest, x_norm, penalty, value, moved, is_apart, *shares = self.read(
            projected.abs().max(),
            gradient.abs().max(),
            after.norm(),
            self._penalty(after),
            *numbers,
        )
        if is_apart > 0:
            raise ValueError(
                "the ranks of process_group hold different parameters. Seed them alike, "
                "broadcast them from one rank, or wrap the model in DistributedDataParallel."
            )
        single, *self._used = map(bool, shares or flags)
        self._check_start(value, largest, x_norm)
        if single:
            self._declared_eps = FLOAT32_EPS
        if self._ranks is None:
            # It may be the last step's last point, which has been counted.
            self.digits.see(value, fits_in(FLOAT32_BITS, value), counts=False)
        self.unused = [i for i, used in enumerate(self._used) if not (used or self._penalises(i))]
        self.closure_moves_x = moved > 0
        self._grad_belongs_to = after
        return Point(
            after, total, self.sign * value + penalty, grad_norm, x_norm, self._apart(gradient)
        )

    def evaluate(self, x: Tensor, direction: Tensor, start: Point) -> tuple[Point, float, float]:
        """The point x, and the slopes there and at `start`, in one host read.

        x is first put in the box around `start`. The slope at x is NaN unless everything there is
        finite. If the closure changes the parameters, the point has them as it left them, in
        another tensor than `x`.
        """
        tilt = self._slope_of_penalty(start.x, start.smooth_gradient)
        if tilt is not None:
            orthant(tilt, None).clamp_(x)
        loss, gradient = self._call(x, direction)
        after, gradient = self.flat.peek(), self._signed(gradient)
        slopes = _tilted(gradient, tilt).dot(direction), start.gradient.dot(direction)
        parts = [loss, *slopes, x.dot(x), self.flat.distance(x, after)]
        penalties = [] if tilt is None else [self._penalty(x)]
        if self._ranks is not None:
            # An average has more digits than its terms, so each rank judges its own.
            is_longer = (loss.float() != loss).to(loss.dtype)
            message = torch.stack([*parts, *penalties, is_longer])
            gradient, averages = self._ranks.average(gradient, message)
            parts, penalties = list(averages), []
        total, projected = self._with_penalty(x, gradient)
        numbers = torch.stack([*parts, *penalties, projected.abs().max()]).tolist()
        value, slope, start_slope, square, moved, *rest, grad_norm = numbers
        self.digits.see(value, not rest[-1] if self._ranks else fits_in(FLOAT32_BITS, value))
        penalty = 0.0 if tilt is None else rest[0]

        if moved > 0:
            self.closure_moves_x, x = True, self.agreed(after.clone())
            square, penalty = self.read(x.dot(x), self._penalty(x))
            total, _ = self._with_penalty(x, gradient)
        if self.box is not None and not math.isfinite(slope):
            gradient = self._finite_on_bounds(x, gradient, start.gradient)
            total, _ = self._with_penalty(x, gradient)
            (slope,) = self.read(_tilted(gradient, tilt).dot(direction))
        self._grad_belongs_to, x_norm, value = x, math.sqrt(square), self.sign * value + penalty
        if not (math.isfinite(value + grad_norm + slope) and x_norm < self.flat.largest):
            slope = math.nan
        point = Point(x, total, value, grad_norm, x_norm, self._apart(gradient))
        if self._first_point == []:
            self._first_point.append(point)
        return point, slope, start_slope

    def attempt(
        self, x: Tensor, direction: Tensor, start: Point, may_be_outside: Callable[[], bool]
    ) -> tuple[Point, float, float]:
        """As `evaluate`, but a domain error gives a NaN loss if x `may_be_outside` the domain."""
        result = unless_outside_the_domain(
            lambda: self.evaluate(x, direction, start),
            # A rank that went on alone would be out of step with the others.
            lambda _: self._ranks is None and may_be_outside(),
        )
        if result is not None:
            return result
        (start_slope,) = self.read(start.gradient.dot(direction))
        return start._replace(x=x, loss=math.nan), math.nan, start_slope

    def interpolated(self, start: Point, end: Point, share: float) -> Point:
        """The point at this share of the way, as if the gradient were linear.

        Nothing is evaluated or read, so the loss and the norms are still those of `end`.
        """
        x = start.x.lerp(end.x, share)
        if box := self.box_at(start):
            box.clamp_(x)
        gradient = start.smooth_gradient.lerp(end.smooth_gradient, share)
        total = _tilted(gradient, self._slope_of_penalty(x, gradient))
        return end._replace(x=x, gradient=total, without_penalty=self._apart(gradient))

    def probe(self, start: Point, x: Tensor) -> Point:
        """A point off the run's way, where the closure may refuse to go. Its loss is then NaN."""
        point, slope, _ = self.attempt(x, x - start.x, start, may_be_outside=lambda: True)
        return point._replace(loss=math.nan) if math.isnan(slope) else point

    def gradient_at(self, x: Tensor) -> Tensor:
        """The smooth gradient, with no host read."""
        loss, gradient = self._call(x)
        if self._ranks is not None:
            gradient, _ = self._ranks.average(gradient, loss[None])
        return self._signed(gradient)

    def read(self, *numbers: Tensor, sharing: Sequence[Tensor] = ()) -> list[float]:
        """Bring scalars from the device in one transfer.

        They are the first rank's, and so, afterwards, are the vectors in `sharing`. So a branch on
        them keeps the ranks in step.
        """
        stacked = torch.stack(numbers)
        if self._ranks is not None:
            self._ranks.follow(stacked, *sharing)
        return stacked.tolist()

    def any(self, mask: Tensor) -> bool:
        """Whether the first rank's mask has an entry set."""
        if self._ranks is not None:
            return self.read(mask.any().to(self.flat.dtype))[0] > 0
        return bool(mask if mask.numel() == 1 else mask.any())

    def have_same_parameters(self, one: Point, other: Point) -> bool:
        """Whether the two points are equal once they are rounded to the parameters' dtypes."""
        if one is other:
            return True
        difference = self.flat.rounded(one.x) - self.flat.rounded(other.x)
        return self.read(difference.abs().max())[0] == 0

    def agreed(self, vector: Tensor) -> Tensor:
        """The vector, overwritten with the first rank's."""
        if self._ranks is not None:
            self._ranks.follow(vector)
        return vector

    def averaged(self, *tensors: Tensor) -> list[Tensor]:
        """The mean of each tensor over the ranks, in one message."""
        if self._ranks is None:
            return list(tensors)
        message = torch.cat([tensor.flatten() for tensor in tensors])
        means = self._ranks.average(message, message[:0])[0].split([t.numel() for t in tensors])
        return [mean.view(tensor.shape) for mean, tensor in zip(means, tensors, strict=True)]

    def gathered(self, *numbers: int) -> list[list[int]]:
        """The numbers of each rank."""
        if self._ranks is None:
            return [list(numbers)]
        everyone = self._ranks.gathered(list(numbers), self.flat.device)
        return [list(map(int, one)) for one in everyone]

    def without_unused(self, move: Tensor) -> Tensor:
        for index in self.unused:
            move[self.flat.parts[index]] = 0
        return move

    def settle(self, point: Point) -> None:
        """Leave the parameters and their `.grad` at `point`."""
        if self._grad_belongs_to is not point.x or self._ranks is not None:
            self.flat.write(point.x)
            self.flat.write_gradient(self._signed(point.smooth_gradient), self._used)
        self._grad_belongs_to = None
        self.closure.forget_casts()

    def _call(self, x: Tensor, *with_x: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's loss and gradient at the first rank's x, which is first put in the box."""
        if self.box is not None:
            self.box.clamp_(x.nan_to_num_())
        if self._ranks is not None:
            self._ranks.follow(x, *with_x)
        self._grad_belongs_to = None
        self.flat.write(x)
        self.closure.next_context = self._watch and self._watch(x)
        result = self.closure()
        if not all(self._used):
            now = (p.grad is not None for p in self.flat.params)
            self._used = list(map(operator.or_, self._used, now))
        return result

    def _finite_on_bounds(self, x: Tensor, gradient: Tensor, before: Tensor) -> Tensor:
        """An infinite slope that pushes against a bound, as of sqrt at 0, only holds x there.

        A finite one stands in: the entry's size `before`, or that of the largest finite entry.
        """
        if self.box is None:
            return gradient
        size = before.abs().maximum(gradient.nan_to_num(0, 0, 0).abs_().max())
        stands_in = gradient.isinf() & self.box.active(x, gradient)
        return torch.where(stands_in, size.copysign(gradient), gradient)

    def _with_penalty(self, x: Tensor, smooth_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The whole gradient, and what the bounds and the penalty's kinks leave of it."""
        tilt = self._slope_of_penalty(x, smooth_gradient)
        total = _tilted(smooth_gradient, tilt)
        box = self.box if tilt is None else orthant(tilt, self.box)
        return total, box.projected(x, total) if box else total

    def _slope_of_penalty(self, x: Tensor, smooth_gradient: Tensor) -> Tensor | None:
        return None if self.l1 is None else slope_of_penalty(self.l1, x, smooth_gradient)

    def _penalty(self, x: Tensor) -> Tensor:
        return x.new_zeros(()) if self.l1 is None else self.l1.dot(x.abs())

    def _penalises(self, index: int) -> bool:
        return self.l1 is not None and self.read(self.l1[self.flat.parts[index]].sum())[0] > 0

    def _apart(self, smooth_gradient: Tensor) -> Tensor | None:
        return None if self.l1 is None else smooth_gradient

    def _signed(self, tensor: Tensor) -> Tensor:
        return tensor if self.sign > 0 else -tensor

    def _join_first_rank(self, x: Tensor) -> Tensor:
        """Take the first rank's x if it differs only by rounding. Return 1 if by more."""
        if self._ranks is None:
            return x.new_zeros(())
        first = self.agreed(x.clone())
        apart = (x - first).abs().max() > 64 * self.eps * first.abs().max()
        self.flat.write(x.copy_(torch.where(apart, x, first)))
        return apart.to(x.dtype)

    def _check_start(self, loss: float, grad_norm: float, x_norm: float) -> None:
        checked = {"loss": loss, "gradient": grad_norm, "parameters' norm": x_norm}
        for name, value in checked.items():
            if not math.isfinite(value):
                raise NonFiniteStart(
                    f"the first evaluation is non-finite: the {name} is {value}. Nothing was "
                    "changed. Start where loss and gradient are finite, and mask any NaN in the "
                    "data before the model sees it: nansum() and where() leave a NaN gradient. "
                    + see("nan-in-the-data")
                )
        if not any(self._used):
            raise RuntimeError(
                "the closure gave none of the optimizer's parameters a gradient; it must call "
                f"backward() on a loss that depends on them:\n{EXAMPLE}"
            )


def _tilted(gradient: Tensor, tilt: Tensor | None) -> Tensor:
    return gradient if tilt is None else gradient + tilt
