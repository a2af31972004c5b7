"""Fits on unscaled columns: how many are solved, and how many only claim to be."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

from examples.common.race import UNLIMITED, Closure, Method, panels, table
from torch_sr1 import SR1CS, estimate_smoothness

from .output import Result
from .peers import from_scipy
from .problems.units import TOLERANCE, UnscaledFit, designs

MAX_ITER = 5000


def _paper(params: list[Tensor], closure: Closure) -> bool:
    L = estimate_smoothness(params, closure)
    return SR1CS(params, L=L, M=1.0).solve(closure, MAX_ITER).converged


def _lbfgs(params: list[Tensor], closure: Closure) -> bool:
    optimizer = torch.optim.LBFGS(
        params, max_iter=MAX_ITER, max_eval=UNLIMITED, line_search_fn="strong_wolfe"
    )
    optimizer.step(closure)
    finite = all(p.isfinite().all() for p in params)
    return finite and optimizer.state[params[0]]["n_iter"] < MAX_ITER


_bfgs = from_scipy("BFGS", gtol=1e-5, maxiter=MAX_ITER)

# Each runs with its own default tolerances, and returns whether it claims to have converged.
METHODS: dict[str, Method] = {
    "SR1CS": lambda params, closure: SR1CS(params).solve(closure, MAX_ITER).converged,
    "SR1CS(L, M=1)": _paper,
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


def run(data: Path | None) -> Result:
    fits, rows = [UnscaledFit(design) for design in designs()], []
    figure, (panel,) = panels(1)
    for label, method in METHODS.items():
        outcomes = [judge(fit, method) for fit in fits]
        counts = Counter(outcome[:2] for outcome in outcomes)
        costs = sorted(evaluations for solved, _, evaluations in outcomes if solved)
        share = f"{len(costs)} ({len(costs) / len(fits):.0%})"
        rows.append([label, share, counts[False, True], f"{median(costs):.0f}"])
        panel.step(costs, range(1, len(costs) + 1), where="post", label=label)
    panel.set(title="unscaled columns", xscale="log", xlabel="evaluations", ylabel="fits solved")
    panel.legend(fontsize="small")
    header = ["", f"solved of {len(fits)}", "falsely converged", "median evaluations, if solved"]
    return [table(header, rows)], figure
