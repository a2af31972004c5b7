"""Small fits as people type them: is each verdict true, alone and in a batch?"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from examples.common.race import fair_lbfgs, panels, table
from torch_sr1 import Status, estimate_smoothness, minimize, minimize_batch

from .output import Result
from .problems.typed import TypedFit, curve_fits, nist_bootstraps, regressions

MAX_ITER = 1000
# False verdicts are rare, so the curve fits are drawn this often.
DRAWS = 3
# A fit is at a minimum within this many noises of it.
NOISES = 10
LIMITS = Status.MAX_ITER, Status.MAX_EVAL


class Ending(NamedTuple):
    x: Tensor
    claim: bool | None
    """Whether the method says that it has converged. None if a limit stopped it."""
    evaluations: int
    without_effect: int = 0


def _claim(status: Status, converged: bool) -> bool | None:
    return None if status in LIMITS else converged


def _alone(fit: TypedFit, **options: float) -> Ending:
    result = minimize(fit.loss, fit.start, max_iter=MAX_ITER, **options)
    claim = _claim(result.status, result.converged)
    return Ending(result.x, claim, result.evaluations, result.without_effect)


def _paper(fit: TypedFit) -> Ending:
    x, L = fit.start.clone().requires_grad_(), 1.0
    with suppress(ValueError):  # A start without curvature suggests no L.
        L = estimate_smoothness([x], lambda: (loss := fit.loss(x)).backward() or loss)
    return _alone(fit, L=L, M=1.0)


def _in_a_batch(fit: TypedFit) -> Ending:
    result = minimize_batch(lambda p: fit.loss(p[0])[None], fit.start[None], max_iter=MAX_ITER)
    claim = _claim(result.status[0], bool(result.converged))
    return Ending(result.x[0], claim, int(result.evaluations), int(result.without_effect))


def _lbfgs(fit: TypedFit) -> Ending:
    """It has no status, so a stop of its own at a finite point counts as a claim."""
    x, claim = fit.start.clone().requires_grad_(), False
    optimizer = fair_lbfgs([x], max_eval=2 * MAX_ITER)

    def closure() -> Tensor:
        x.grad = None
        (loss := fit.loss(x)).backward()
        if not x.isfinite().all():
            raise FloatingPointError
        return loss

    with suppress(RuntimeError, ArithmeticError, IndexError):  # It overflows at steep starts.
        optimizer.step(closure)
        claim = True if optimizer.state[x]["func_evals"] < 2 * MAX_ITER else None
    return Ending(x.detach(), claim, optimizer.state[x]["func_evals"])


def _least_squares(fit: TypedFit) -> Ending:
    with suppress(ValueError):  # Its Jacobian overflows at some steep starts.
        result = fit.least_squares(fit.start, max_nfev=MAX_ITER)
        return Ending(fit.start.new_tensor(result.x), result.success or None, result.nfev)
    return Ending(fit.start, False, 0)


Method = Callable[[TypedFit], Ending]
FORMS: dict[str, Method] = {
    "minimize": _alone,
    "minimize(L=number, M=1.0)": _paper,
    "minimize_batch": _in_a_batch,
}
METHODS = FORMS | {
    "minimize(precondition=False)": partial(_alone, precondition=False),
    "LBFGS": _lbfgs,
    "least_squares": _least_squares,
}


class Outcome(NamedTuple):
    solved: bool
    """Whether it is at the minimum that the true parameters lead to, or lower."""
    falsely_converged: bool
    """Above its local minimum, or on a plateau that the start did not lie on."""
    unwarned: bool
    """Falsely converged, and with no parameter reported to be without effect."""
    falsely_failed: bool
    evaluations: int


def judge(fit: TypedFit, ending: Ending) -> Outcome:
    x, claim, evaluations, without_effect = ending
    loss = fit.loss(x.double()).item()
    margin = NOISES * fit.noise_at(x)
    solved, is_false = loss <= fit.minimum + margin < torch.inf, False
    if claim and not solved:
        has_strayed = fit.is_on_a_plateau(x) and not fit.is_on_a_plateau(fit.start)
        is_false = has_strayed or not loss <= fit.minimum_near(x) + margin
    unwarned = is_false and not without_effect
    return Outcome(solved, is_false, unwarned, solved and claim is False, evaluations)


def _row(outcomes: Sequence[Outcome]) -> list[int]:
    costs = [outcome.evaluations for outcome in outcomes if outcome.solved]
    return [*map(sum, list(zip(*outcomes, strict=True))[:4]), round(median(costs or [0]))]


def run(data: Path) -> Result:
    warnings.simplefilter("ignore")
    groups = {
        "regressions": list(regressions()),
        "curve fits": [
            fit
            for seed in range(DRAWS)
            for fit in (*curve_fits(seed), *nist_bootstraps(data / "nist", seed))
        ],
    }
    header = [
        "solved",
        "falsely converged",
        "and unwarned",
        "solved, but called a failure",
        "median evaluations",
    ]
    figure, axes = panels(len(groups))
    tables = []
    for (name, group), panel in zip(groups.items(), axes, strict=True):
        by_dtype = [[fit.to(dtype) for fit in group] for dtype in (torch.float32, torch.float64)]
        rows = {
            label: [_row([judge(fit, method(fit)) for fit in fits]) for fits in by_dtype]
            for label, method in METHODS.items()
        }
        cells = [[label, *map("{}, {}".format, *both)] for label, both in rows.items()]
        tables.append(table([f"{len(group)} {name}: float32, float64", *header], cells))
        panel.barh(list(rows), [single[1] + double[1] for single, double in rows.values()])
        panel.set(title=name, xlabel="falsely converged")
    return tables, figure
