"""Finishing a fit by its slopes alone, where the loss has far fewer digits than the gradient.

A likelihood of huge counts is a small difference of large terms. Its float32 value may be uncertain
by tens, which stops a line search while the gradient still shows the way.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .hessian import scaled_hessian
from .newton import steps_to_bounds
from .probe import Evidence, Probing, Surroundings, has_any
from .run import Run
from .scaling import TARGET_MARGIN, Scaling
from .solver import NEAR_THE_NOISE, solve

# Newton's method needs no more steps than this from a point that is within the noise.
MOST_STEPS = 5
# A step stands if the decrease that is predicted from its end has fallen to this share.
CONFIRMED = 0.5
# The scaling's probes had to show above the loss's noise. The gradient needs only this share of
# their length, over which the loss is nearer to a parabola.
SHORTER = 0.1
# The point may be a lucky draw of the noise, so a better one's loss may be this many noises higher.
LUCK = 4


def finished_by_slopes(
    around: Surroundings,
    scaling: Scaling,
    run: Run,
    usual_noise: Tensor,
    wanted: Tensor,
) -> Probing[tuple[Tensor, Tensor]]:
    """The point that Newton's steps lead to, and the decrease that is predicted from there."""
    share = (TARGET_MARGIN * usual_noise / scaling.target).sqrt().clamp_(SHORTER, 1)
    scaling = scaling._replace(steps=scaling.steps * share, target=scaling.target * share**2)
    best, least = around.x, torch.full_like(around.loss, torch.inf)
    here, is_saturated = replace(around, noise=usual_noise), has_any(scaling.is_saturated)
    for _ in range(MOST_STEPS + 1):
        held = steps_to_bounds(here, scaling)[1] | scaling.is_idle
        hessian = yield from scaled_hessian(here, scaling, held, wanted)
        step, predicted, _ = yield from solve(hessian, run, is_saturated, wanted)
        wanted = wanted & (predicted < CONFIRMED * least)
        best, least = here.x.where(wanted, best), predicted.where(wanted, least)
        if not around.any(wanted := wanted & (predicted > NEAR_THE_NOISE * usual_noise)):
            break
        probe = yield from here.probe(step, wanted, Evidence.NEVER)
        wanted = wanted & (probe.loss <= around.loss + LUCK * around.noise)
        ends = (probe.x, here.x), (probe.loss, here.loss), (probe.gradient, here.gradient)
        x, loss, gradient = (new.where(wanted, old) for new, old in ends)
        here = replace(here, x=x, loss=loss, gradient=gradient)
    return best, least
