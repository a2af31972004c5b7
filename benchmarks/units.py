"""Fits on unscaled columns: how many are solved, and how many only claim to be."""

from contextlib import suppress
from pathlib import Path
from statistics import median

from torch import Tensor

from examples.common.race import Closure, Method, fair_lbfgs, named, panels, table
from torch_sr1 import SR1CS

from .output import Result
from .peers import from_scipy, with_papers_correction
from .problems.units import TOLERANCE, UnscaledFit, designs

MAX_ITER = 5000
SUMMARY = [
    "solved",
    "falsely converged",
    "solved, but not claimed",
    "median evaluations, if solved",
]


def _lbfgs(params: list[Tensor], closure: Closure) -> bool:
    """It has no status, so a stop of its own counts as a claim, with its tolerances off."""
    optimizer = fair_lbfgs(params)
    optimizer.param_groups[0]["max_iter"] = MAX_ITER
    optimizer.step(closure)
    finite = all(p.isfinite().all() for p in params)
    return finite and optimizer.state[params[0]]["n_iter"] < MAX_ITER


_bfgs = from_scipy("BFGS", gtol=1e-5, maxiter=MAX_ITER)

# Each returns whether it claims to have converged.
METHODS: dict[str, Method] = {
    "SR1CS": lambda params, closure: SR1CS(params).solve(closure, MAX_ITER).converged,
    "SR1CS(L=number, M=1.0)": lambda *problem: with_papers_correction(*problem, MAX_ITER).converged,
    "SR1CS(precondition=False)": lambda params, closure: (
        SR1CS(params, precondition=False).solve(closure, MAX_ITER).converged
    ),
    "LBFGS": _lbfgs,
    "SciPy BFGS": lambda params, closure: _bfgs(params, closure).success,
}


def judge(fit: UnscaledFit, method: Method) -> tuple[bool, bool, int]:
    """Whether the fit is solved, whether the method says so, and the evaluations."""
    model, evaluations, claimed = fit.model(), 0, False

    def closure() -> Tensor:
        nonlocal evaluations
        evaluations += 1
        if evaluations > 2 * MAX_ITER:
            raise RuntimeError("out of evaluations")
        model.zero_grad()
        loss = fit.loss(model)
        loss.backward()
        return loss

    # No L can be estimated at some saturated starts, and LBFGS overflows at some steep ones.
    with suppress(ValueError, RuntimeError, ArithmeticError, IndexError):
        claimed = bool(method(list(model.parameters()), closure))
    return fit.gap(model) <= TOLERANCE[fit.design.dtype], claimed, evaluations


def summary(outcomes: list[tuple[bool, bool, int]]) -> list[object]:
    costs = [evaluations for solved, _, evaluations in outcomes if solved]
    falsely_converged = sum(claimed and not solved for solved, claimed, _ in outcomes)
    share = f"{len(costs)} ({len(costs) / len(outcomes):.0%})"
    unclaimed = sum(solved and not claimed for solved, claimed, _ in outcomes)
    return [share, falsely_converged, unclaimed, round(median(costs or [0]))]


def run(data: Path | None) -> Result:
    fits, rows = [UnscaledFit(design) for design in designs()], []
    figure, (panel,) = panels(1)
    for label, method in METHODS.items():
        outcomes = [judge(fit, method) for fit in fits]
        rows.append([label, *summary(outcomes)])
        costs = sorted(evaluations for solved, _, evaluations in outcomes if solved)
        shares = [count / len(fits) for count in range(1, len(costs) + 1)]
        panel.step(costs, shares, where="post", **named(label))
    panel.set(title="unscaled columns", xscale="log", xlabel="evaluations", ylabel="share solved")
    return [table([f"{len(fits)} fits", *SUMMARY], rows)], figure
