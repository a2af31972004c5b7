"""Logistic regressions that take long enough to time, beside LBFGS and scikit-learn."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import torch

from examples.common.libsvm import find_data_set, read_sparse
from examples.common.race import panels, race, sr1cs, table

from .everyday import BUDGET, default_lbfgs, in_scikit_learn
from .output import Result
from .peers import with_papers_correction
from .problems.everyday import Regression

REPEATS = 3
# A solver that takes longer than this many seconds is timed only once.
SLOW = 5
METHODS = {
    "LBFGS": default_lbfgs,
    "SR1CS": sr1cs(),
    "SR1CS(L=number, M=1.0)": with_papers_correction,
    "SR1CS(precondition=False)": sr1cs(precondition=False),
}


def generated(name: str, rows: int, columns: int, classes: int) -> Regression:
    """Correlated columns with their own units and means."""
    torch.manual_seed(0)
    hidden = torch.randn(rows, columns // 4, dtype=torch.float64)
    X = hidden @ torch.randn(columns // 4, columns).double() / (columns // 4) ** 0.5
    X = (X + 0.4 * torch.randn_like(X)) * (0.7 * torch.randn(columns)).exp() + torch.randn(columns)
    scores = hidden @ torch.randn(columns // 4, classes).double() * (4 / columns) ** 0.5
    return Regression(name, X, (scores + torch.randn_like(scores)).argmax(1))


def fits(data: Path) -> Iterator[Regression]:
    for name in ("a9a", "w8a", "madelon"):
        features, signs = read_sparse(find_data_set(data, name))
        yield Regression(name, torch.from_numpy(features.toarray()), (signs > 0).long())
    yield generated("200,000 x 100", 200_000, 100, 2)
    yield generated("ten classes", 20_000, 128, 10)


def _in_torch(fit: Regression, label: str) -> tuple[float, int, float]:
    """Seconds, calls, and the loss in float64."""
    single = fit.to(torch.float32)
    model = single.model()
    trace = race(METHODS[label], model.parameters(), partial(single.loss, model), BUDGET)
    return trace.seconds, trace.evaluations, fit.loss(model.double()).item()


def run(data: Path) -> Result:
    solvers = {label: partial(_in_torch, label=label) for label in METHODS}
    for solver in ("lbfgs", "newton-cholesky"):
        solvers[f"scikit-learn {solver}"] = partial(in_scikit_learn, solver=solver)
    columns: dict[str, dict[str, tuple[float, int, float]]] = {}
    for fit in fits(data):
        column = columns[fit.name] = {}
        for label, solve in solvers.items():
            runs = [solve(fit)]
            runs += [solve(fit) for _ in range((REPEATS - 1) * (runs[0][0] < SLOW))]
            column[label] = median(seconds for seconds, *_ in runs), *runs[0][1:]

    figure, (panel,) = panels(1)
    times, calls, gaps = [], [], []
    for label in solvers:
        ratios = [column[label][0] / column["LBFGS"][0] for column in columns.values()]
        times.append([label, *(f"{ratio:.2f}" for ratio in (*ratios, geometric_mean(ratios)))])
        calls.append([label, *(column[label][1] for column in columns.values())])
        excess = (c[label][2] / min(loss for *_, loss in c.values()) - 1 for c in columns.values())
        gaps.append([label, *(f"{gap:.0e}" for gap in excess)])
        panel.barh(label, geometric_mean(ratios))
    panel.set(title="large regressions", xlabel="time over LBFGS's")
    return [
        table(["time over LBFGS's", *columns, "mean"], times),
        table(["calls, or scikit-learn's iterations", *columns], calls),
        table(["loss above the lowest, relatively", *columns], gaps),
    ], figure
