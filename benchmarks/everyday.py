"""The comparison that a new user makes: nn.Linear, default options, and a run to its end."""

from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import torch

from examples.common.race import Closure, Method, named, panels, race, sr1cs, table
from torch_sr1 import estimate_smoothness

from .output import Result
from .problems.everyday import Regression, from_libsvm, without_files

BUDGET, REPEATS = 5000, 3
# A loss within this many roundings of LBFGS's last one has matched it.
ROUNDINGS = 4


class Run(NamedTuple):
    to_match: int
    """Evaluations until LBFGS's final loss was matched. All of them if it never was."""
    evaluations: int
    seconds: float
    gap: float
    """The relative distance of the final loss from the minimum, in float64."""


def default_lbfgs(params: list[torch.Tensor], closure: Closure) -> None:
    torch.optim.LBFGS(params, max_iter=BUDGET, line_search_fn="strong_wolfe").step(closure)


def _methods(fit: Regression) -> dict[str, Method]:
    """LBFGS comes first. L is measured beforehand, so its calls do not count."""
    model = fit.model()
    L = race(estimate_smoothness, model.parameters(), partial(fit.loss, model), BUDGET).result
    return {
        "LBFGS": default_lbfgs,
        "SR1CS": sr1cs(),
        "SR1CS(L=number, M=1.0)": sr1cs(L=L, M=1.0),
        "SR1CS(precondition=False)": sr1cs(precondition=False),
        "SR1CS(L=number, M=1.0, precondition=False)": sr1cs(L=L, M=1.0, precondition=False),
        "SR1CS with LBFGS's tolerances": sr1cs(tolerance_grad=1e-7, tolerance_change=1e-9),
    }


def compare(fit: Regression, dtype: torch.dtype, repeats: int = REPEATS) -> dict[str, Run]:
    """`fit` is in float64."""
    best, rounded, runs, goal = fit.model(), fit.to(dtype), {}, None
    minimum = race(sr1cs(), best.parameters(), partial(fit.loss, best), BUDGET).loss
    for label, method in _methods(rounded).items():
        models = [rounded.model() for _ in range(repeats)]
        traces = [race(method, m.parameters(), partial(rounded.loss, m), BUDGET) for m in models]
        trace, seconds = traces[0], median(trace.seconds for trace in traces)
        goal = goal or trace.loss * (1 + ROUNDINGS * torch.finfo(dtype).eps)
        evaluations, gap = trace.evaluations, fit.loss(models[0].double()).item() / minimum - 1
        trace.cut_at(goal)
        runs[label] = Run(trace.evaluations, evaluations, seconds, gap)
    return runs


def over_lbfgs(results: list[dict[str, Run]], label: str, field: str) -> float:
    return geometric_mean(
        getattr(runs[label], field) / getattr(runs["LBFGS"], field) for runs in results
    )


def run(data: Path) -> Result:
    fits = [*without_files(), *from_libsvm(data)]
    figure, axes = panels(2)
    header = [
        "to LBFGS's loss",
        "whole run",
        "time",
        "fits with a longer run",
        "gap: median, worst",
    ]
    summaries, details = [], []
    for dtype, panel in zip((torch.float32, torch.float64), axes, strict=True):
        name, results = str(dtype).removeprefix("torch."), [compare(fit, dtype) for fit in fits]
        rows = []
        for label in results[0]:
            ratios = (f"{over_lbfgs(results, label, field):.2f}" for field in Run._fields[:3])
            shares = sorted(runs[label].evaluations / runs["LBFGS"].evaluations for runs in results)
            gaps = [max(runs[label].gap, torch.finfo(torch.float64).eps) for runs in results]
            longer = sum(share > 1 for share in shares)
            rows.append([label, *ratios, longer, f"{median(gaps):.0e}, {max(gaps):.0e}"])
            panel.plot(shares, **named(label))
        panel.set(title=name, xlabel="fits, sorted", ylabel="whole run over LBFGS's")
        summaries.append(table([f"{name}, over LBFGS's", *header], rows))
        counts = [
            [fit.name, *(f"{one.to_match}, {one.evaluations}" for one in runs.values())]
            for fit, runs in zip(fits, results, strict=True)
        ]
        details.append(table([f"{name}: to LBFGS's loss, whole run", *results[0]], counts))
    return [*summaries, *details], figure
