"""Calling the user's function on some problems, so that one's error does not cost the others."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ..problem.box import Box
from ..problem.closure import unless_outside_the_domain
from ..problem.precision import ROUND_BITS, LossDigits

# If `fun` raises at the starts of this many problems, each taken alone, the fault is in `fun`.
SAMPLED_STARTS = 256
# On a CPU, `fun` gets blocks with about this much data for each thread. Its intermediate
# tensors then stay in the cache, which makes a curve fit three times faster.
BLOCK_BYTES = 2**18 + 2**17
# With fewer problems, the cost of a call would outweigh that.
FEWEST_IN_A_BLOCK = 1000


class BatchFunction:
    def __init__(
        self,
        fun: Callable[..., Tensor],
        x0: Tensor,
        data: Sequence[Tensor],
        box: Box | None,
        whole: "BatchFunction | None" = None,
    ) -> None:
        """`box` has each problem's bounds. `whole` is the batch, if this is a chunk of it."""
        self.x0, self.eps = x0, torch.finfo(x0.dtype).eps
        self._fun, self._data, self.box, self._whole = fun, data, box, whole or self
        self._last: tuple[Tensor, list[Tensor]] | None = None
        self._digits = LossDigits()
        problem_bytes = sum(t.element_size() * math.prod(t.shape[1:]) for t in (x0, *data))
        in_a_block = max(FEWEST_IN_A_BLOCK, BLOCK_BYTES * torch.get_num_threads() // problem_bytes)
        self._block_size = in_a_block if x0.device.type == "cpu" else sys.maxsize
        self._has_started = False

    def chunk(self, problems: slice) -> "BatchFunction":
        box = self.box and Box(*(side[problems] for side in self.box))
        return BatchFunction(
            self._fun, self.x0[problems], [t[problems] for t in self._data], box, self
        )

    def __call__(self, problem: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The losses and flat gradients. They are NaN for a problem that is outside its domain.

        `torch.distributions` and `cholesky` raise for all problems when one is outside. These
        were inside at their starts, so an error that comes there too is a fault of `fun`.
        """
        has_started, self._has_started = self._has_started, True

        def may_be_outside(error: Exception) -> bool:
            if isinstance(error, _WrongShape):
                raise ValueError(*error.args) from None
            return (
                self._works_at_starts(problem)
                if has_started
                else self._whole._works_for(len(problem))
            )

        whole = unless_outside_the_domain(partial(self._evaluate, problem, x), may_be_outside)
        return whole or self._by_halves(problem, x)

    def _by_halves(self, problem: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """For problems on which `fun` has raised."""
        if len(problem) == 1:
            return torch.full_like(x[:, 0], torch.nan), torch.zeros_like(x)
        halves = [
            unless_outside_the_domain(partial(self._evaluate, *half)) or self._by_halves(*half)
            for half in zip(problem.chunk(2), x.chunk(2), strict=True)
        ]
        losses, gradients = zip(*halves, strict=True)
        return torch.cat(losses), torch.cat(gradients)

    def _works_at_starts(self, problem: Tensor) -> bool:
        x = self.x0[problem].reshape(len(problem), -1)
        if self.box is not None:
            x = x.clamp(*(side[problem].to(x.dtype) for side in self.box))
        return unless_outside_the_domain(partial(self._evaluate, problem, x)) is not None

    def _works_for(self, count: int) -> bool:
        """Whether `fun` takes this many copies of a sound problem. One may hide a broadcast."""
        problem = self._sound_problem
        return problem is not None and self._works_at_starts(problem.repeat(count))

    @cached_property
    def _sound_problem(self) -> Tensor | None:
        """One that can start. Gaps have patterns, so the sample is random, but NaN comes last."""
        generator, count = torch.Generator().manual_seed(0), len(self.x0)
        order = torch.randperm(count, generator=generator, device="cpu").to(self.x0.device)
        are_whole = [t[..., None].flatten(1).isfinite().all(1) for t in (self.x0, *self._data)]
        ranks = torch.stack(are_whole).sum(0)[order].argsort(descending=True, stable=True)
        sample = order[ranks[:SAMPLED_STARTS]]
        return next(filter(self._works_at_starts, sample.split(1)), None)

    def _evaluate(self, problem: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # While no problem drops out, `problem` is the very same tensor.
        if self._last is None or self._last[0] is not problem:
            self._last = problem, [tensor.index_select(0, problem) for tensor in self._data]
        given = x.contiguous().view(-1, *self.x0.shape[1:]), *self._last[1]
        if (blocks := len(problem) // self._block_size) < 2:
            loss, gradient = self._call(*given)
        else:
            parts = map(self._call, *(tensor.tensor_split(blocks) for tensor in given))
            loss, gradient = map(torch.cat, zip(*parts, strict=True))
        self._see_digits(loss)
        return loss, gradient.reshape(x.shape)

    def _call(self, x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            loss = self._fun(leaf, *data)
            gradient = _gradient(loss, leaf)
        torch.clear_autocast_cache()  # It would keep every x and its cast.
        lacks_its_dtype = x.device.type == "mps" and loss.dtype == torch.float64
        return (loss.detach().float() if lacks_its_dtype else loss.detach()).to(x.device), gradient

    def _see_digits(self, loss: Tensor) -> None:
        """A loss that arrives as float64 may have been computed in float32."""
        self.eps, digits = max(self.eps, torch.finfo(loss.dtype).eps), self._digits
        if digits.has_more or self.eps > torch.finfo(torch.float64).eps:
            return
        loss = loss.nan_to_num(0, 0, 0)
        is_round = (loss.frexp().mantissa * 2**ROUND_BITS).frac() == 0
        longer, telling = torch.stack([loss.float() != loss, ~is_round]).sum(1).tolist()
        digits.has_more, digits.float32_losses = longer > 0, digits.float32_losses + telling
        if digits.are_float32:
            self.eps = torch.finfo(torch.float32).eps


class _WrongShape(ValueError):
    """Fewer problems may hide it, so it must not be taken for a problem outside its domain."""


def _gradient(loss: object, x: Tensor) -> Tensor:
    if not isinstance(loss, Tensor) or not loss.requires_grad or not loss.is_floating_point():
        raise TypeError(
            "fun must return a real tensor computed from x by torch operations, "
            f"with no item(), detach() or NumPy on the way; got {loss!r}"
        )
    if loss.shape != x.shape[:1]:
        raise _WrongShape(
            f"fun got {len(x)} problems and must return one loss for each, of shape "
            f"({len(x)},); got shape {tuple(loss.shape)}. It sees only the problems that are "
            "still running, so pass whatever differs by problem as data."
        )
    (gradient,) = torch.autograd.grad(loss.sum(), x, allow_unused=True)
    if gradient is None:
        raise RuntimeError(
            "the losses that fun returned do not depend on x. Look for a detach(), a no_grad() "
            "or a new tensor on the way from x to the losses."
        )
    return gradient
