"""Probes, sparse text, sums of terms and chunks: whole runs in float32, on generated data."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from examples.common.race import Trace, panels, race, sr1cs, table
from torch_sr1 import estimate_smoothness

from .everyday import BUDGET, TOLERANCE, default_lbfgs
from .output import Result
from .problems import linear
from .problems.linear import Maker

LIKE = torch.empty(0)
# A run is timed up to this many times, and the least time counts.
REPEATS = 3
# A run is not timed again once its timings have taken this many seconds.
SLOW = 2.0
# Rows, columns, classes and scikit-learn's C.
PROBES = [(6000, 384, 100, 1), (6000, 384, 100, 100), (5000, 128, 500, 10), (20_000, 256, 10, 100)]


def _terms() -> Iterator[tuple[str, Maker]]:
    yield "text, 50,000 words", linear.text(12_000, 50_000, 2, LIKE)
    yield "text, 5000 words, 10 classes", linear.text(8000, 5000, 10, LIKE)
    yield "Linear and three Embeddings", linear.with_embeddings(20_000, (10, 50, 3000), LIKE)
    yield "Rasch", linear.rasch(60_000, 500, 4000, LIKE)
    yield "Bradley-Terry, no penalty", linear.ratings(40_000, 200, LIKE)
    yield "negative binomial, no penalty", linear.counts(5000, LIKE)
    yield (
        "two classes in 10 chunks",
        linear.layer_on(*linear.features(50_000, 128, 2, LIKE), 100, 10),
    )
    yield (
        "50 classes in 10 chunks",
        linear.layer_on(*linear.features(20_000, 128, 50, LIKE), 10, 10),
    )


def compare(problem: Maker) -> dict[str, Trace]:
    """LBFGS comes first. L is measured beforehand, so its calls do not count."""
    L = race(estimate_smoothness, *problem(), BUDGET).result
    methods = {
        "LBFGS": default_lbfgs,
        "SR1CS": sr1cs(),
        "SR1CS(L=number, M=1.0)": sr1cs(L=L, M=1.0),
    }
    fastest = {}
    for label, method in methods.items():
        traces: list[Trace] = []
        while len(traces) < REPEATS and sum(trace.seconds for trace in traces) < SLOW:
            traces.append(race(method, *problem(), BUDGET))
        fastest[label] = min(traces, key=lambda trace: trace.seconds)
    return fastest


def _in_scikit_learn(X: Tensor, labels: Tensor, C: float, solver: str) -> Trace:
    estimator = LogisticRegression(C=C, solver=solver, tol=TOLERANCE, max_iter=2000)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(X.numpy(), labels.numpy())
    seconds, (params, loss) = time.perf_counter() - began, linear.layer_on(X, labels, C)()
    for p, value in zip(params, (estimator.coef_, estimator.intercept_), strict=True):
        p.data.copy_(torch.from_numpy(value))
    return Trace([loss().item()], seconds)


def _summary(results: dict[str, dict[str, Trace]]) -> Result:
    labels = list(next(iter(results.values())))
    figure, (panel,) = panels(1)
    tables = []
    for field, title in (("evaluations", "calls"), ("seconds", "time")):
        ours = [label for label in labels[1:] if field == "seconds" or "SR1CS" in label]
        ratios = [
            [getattr(runs[label], field) / getattr(runs["LBFGS"], field) for label in ours]
            for runs in results.values()
        ]
        means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
        rows = [
            [name, *(f"{ratio:.2f}" for ratio in row)]
            for name, row in zip([*results, "mean"], [*ratios, means], strict=True)
        ]
        tables.append(table([f"{title} over LBFGS's", *ours], rows))
    panel.barh(ours, means)
    panel.set(xlabel="time over LBFGS's")
    gaps = [
        [
            name,
            *(f"{one.loss / min(t.loss for t in runs.values()) - 1:.0e}" for one in runs.values()),
        ]
        for name, runs in results.items()
    ]
    return [*tables, table(["loss above the lowest, relatively", *labels], gaps)], figure


def probes(data: Path | None) -> Result:
    results = {}
    for rows, columns, classes, C in PROBES:
        X, labels = linear.features(rows, columns, classes, LIKE)
        runs = results[f"{rows} x {columns}, {classes} classes, C = {C}"] = compare(
            linear.layer_on(X, labels, C)
        )
        for solver in ("lbfgs", "newton-cg"):
            runs[f"scikit-learn {solver}"] = _in_scikit_learn(X, labels, C, solver)
    return _summary(results)


def terms(data: Path | None) -> Result:
    return _summary({name: compare(problem) for name, problem in _terms()})
