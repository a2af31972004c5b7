"""The convergence check, run on the problems that have stalled."""

import torch

from ..check.decide import code_of
from ..check.probe import Answer, Probing, Result, Surroundings
from ..check.ray import has_no_minimum
from ..check.run import Run
from ..check.sequence import check
from ..report import Status
from .problems import Points, Problems, times, where
from .runs import ITERATING, Runs


def check_problems(problems: Problems, runs: Runs) -> None:
    """Give each problem a status, or let it iterate on from its lowest point."""
    points, eps, is_calibrated = runs.points, problems.eps, runs.is_calibrated
    around = _surroundings(problems, runs)
    sizes = runs.sizes(eps)
    run = Run(
        H=lambda vectors: times(runs.H, vectors) * is_calibrated[:, None],
        diagonal=lambda: runs.H.diagonal(0, 1, 2).where(is_calibrated[:, None], 1.0),
        iterations=runs.iterations[:, None],
        unit=sizes.unit[:, None],
        ceiling=sizes.ceiling(points.loss)[:, None],
        has_failed_before=runs.loss_to_beat.isfinite()[:, None],
        anchor=runs.anchor,
        suggests_an_asymptote=runs.growth.suggests_an_asymptote()[:, None],
        last_gain=runs.growth.gain[:, None],
    )
    finding = _answered(check(around, run), problems, points)
    code, _, restarts, goes_on = (part[:, 0] for part in finding.decision)

    lowest = problems.probe(points, finding.destination, finding.moves[:, 0])
    is_lower = lowest.loss < points.loss  # A `fun` that is random may not give that loss again.
    is_lower |= finding.is_led_by_slopes[:, 0] & lowest.loss.isfinite()
    runs.points, runs.iterations = points.unless(is_lower, lowest), runs.iterations + is_lower
    runs.checked_code, runs.without_effect = code, finding.without_effect.sum(1)
    runs.loss_to_beat = points.loss - finding.fall_for_another_check[:, 0]
    runs.code = runs.checked_code.masked_fill(goes_on, ITERATING)
    restarts = restarts & goes_on
    runs.H = where(restarts, torch.diag_embed(finding.units.square()), runs.H)
    runs.is_calibrated = is_calibrated | restarts


def look_along_rays(problems: Problems, runs: Runs) -> None:
    """End the problems that have no minimum. The others iterate on, and keep their H."""
    is_unbounded = _answered(has_no_minimum(_surroundings(problems, runs)), problems, runs.points)
    runs.code = torch.where(is_unbounded[:, 0], code_of(Status.UNBOUNDED), ITERATING)
    runs.loss_at_ray = runs.points.loss


def _surroundings(problems: Problems, runs: Runs) -> Surroundings:
    points = runs.points
    given = (
        points.x,
        points.loss[:, None],
        points.gradient,
        runs.origin,
        problems.box_of(points.problem),
    )
    is_used = points.x.new_ones((), dtype=torch.bool)
    precision = (
        runs.sizes(problems.eps).noise(points.loss)[:, None],
        problems.eps,
        problems.limits.tiny,
    )
    return Surroundings(*given, is_used, *precision, lambda mask: bool(mask.any()))


def _answered(probing: Probing[Result], problems: Problems, points: Points) -> Result:
    answer = None
    while True:
        try:
            x, wanted = next(probing) if answer is None else probing.send(answer)
        except StopIteration as stop:
            result: Result = stop.value
            return result
        probe = problems.probe(points, x, wanted[:, 0])
        answer = Answer(probe.x, probe.loss[:, None], probe.gradient)
