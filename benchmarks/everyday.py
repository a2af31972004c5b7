"""The comparison that a new user makes: nn.Linear, default options, and a run to its end."""

import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import torch
from sklearn.linear_model import LogisticRegression

from examples.common.race import Closure, Method, named, panels, race, sr1cs, table
from torch_sr1 import estimate_smoothness

from .output import Result
from .problems.everyday import Regression, from_libsvm, without_files

BUDGET, REPEATS = 5000, 3
# A loss within this many roundings of LBFGS's last one has matched it.
ROUNDINGS = 4
# At scikit-learn's default of 1e-4, its lbfgs stops several digits above the other methods.
TOLERANCE = 1e-6


class Run(NamedTuple):
    to_match: int
    """Evaluations until LBFGS's final loss was matched. All of them if it never was."""
    evaluations: int
    seconds: float
    gap: float
    """The relative distance of the final loss from the minimum, in float64."""


def default_lbfgs(params: list[torch.Tensor], closure: Closure) -> None:
    torch.optim.LBFGS(params, max_iter=BUDGET, line_search_fn="strong_wolfe").step(closure)


def in_scikit_learn(fit: Regression, solver: str) -> tuple[float, int, float]:
    """Seconds, iterations and the loss. It gets float64, as newton-cholesky may fail in float32."""
    estimator, model = LogisticRegression(solver=solver, tol=TOLERANCE, max_iter=2000), fit.model()
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(fit.features.numpy(), fit.labels.numpy())
    seconds = time.perf_counter() - began
    model.weight.data, model.bias.data = map(torch.tensor, (estimator.coef_, estimator.intercept_))
    return seconds, int(estimator.n_iter_[0]), fit.loss(model).item()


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


def _minimum(fit: Regression) -> float:
    model = fit.model()
    return race(sr1cs(), model.parameters(), partial(fit.loss, model), BUDGET).loss


def compare(fit: Regression, dtype: torch.dtype, repeats: int = REPEATS) -> dict[str, Run]:
    """`fit` is in float64."""
    minimum, rounded, runs, goal = _minimum(fit), fit.to(dtype), {}, None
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


def _newton_cholesky(fits: list[Regression], results: list[dict[str, Run]]) -> list[object]:
    """Its row of the summary. It calls no closure, so only its time and its gap compare."""
    shares, gaps = [], []
    for fit, runs in zip(fits, results, strict=True):
        seconds, _, losses = zip(
            *(in_scikit_learn(fit, "newton-cholesky") for _ in range(REPEATS)), strict=True
        )
        shares.append(median(seconds) / runs["LBFGS"].seconds)
        gaps.append(losses[0] / _minimum(fit) - 1)
    return [
        "newton-cholesky, in float64",
        "",
        "",
        f"{geometric_mean(shares):.2f}",
        "",
        _spread(gaps),
    ]


def _spread(gaps: list[float]) -> str:
    gaps = [max(gap, torch.finfo(torch.float64).eps) for gap in gaps]
    return f"{median(gaps):.0e}, {max(gaps):.0e}"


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
            gaps = [runs[label].gap for runs in results]
            longer = sum(share > 1 for share in shares)
            rows.append([label, *ratios, longer, _spread(gaps)])
            panel.plot(shares, **named(label))
        rows.append(_newton_cholesky(fits, results))
        panel.set(title=name, xlabel="fits, sorted", ylabel="whole run over LBFGS's")
        summaries.append(table([f"{name}, over LBFGS's", *header], rows))
        counts = [
            [fit.name, *(f"{one.to_match}, {one.evaluations}" for one in runs.values())]
            for fit, runs in zip(fits, results, strict=True)
        ]
        details.append(table([f"{name}: to LBFGS's loss, whole run", *results[0]], counts))
    return [*summaries, *details], figure
