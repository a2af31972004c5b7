"""L1 penalties: evaluations beside L-BFGS-B on split variables, and time beside scikit-learn."""

import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path
from torch import Tensor

from examples.common.race import Trace, above_lowest, draw, panels, race, sr1cs, table
from examples.common.sparse import is_sparse
from torch_sr1 import SR1CS, minimize

from .batch import seconds
from .logistic import DATA_SETS, Case
from .output import Result, evaluations_to_target
from .peers import lbfgsb

BUDGET = 2000
# For each of scikit-learn's fits.
CAP_SECONDS = 10
# scikit-learn 1.8 renamed this option, and Python 3.10 has only earlier releases.
PURE_L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}


class Penalised(NamedTuple):
    smooth: Callable[[Tensor], Tensor]
    n: int
    l1: float
    data: tuple[Any, Any]
    peers: dict[str, Callable[..., Any]]
    """Each makes a scikit-learn model of the same objective, from `tol`."""

    def zeros(self) -> Tensor:
        return torch.zeros(self.n, dtype=torch.float64)

    def loss(self, x: Tensor) -> float:
        return (self.smooth(x) + self.l1 * x.abs().sum()).item()

    def target(self) -> float:
        """A relative gap of 1e-10 to the end of a checked run."""
        end = minimize(self.smooth, self.zeros(), l1=self.l1, tolerance_change=0)
        return end.loss + 1e-10 * (self.loss(self.zeros()) - end.loss)

    def run(self, target: float, **options: object) -> Trace:
        x = self.zeros().requires_grad_()
        return race(
            sr1cs(l1=self.l1, **options),
            [x],
            lambda: self.smooth(x),
            BUDGET,
            target,
            penalty=lambda: self.l1 * x.detach().abs().sum().item(),
        )

    def run_split(self, history_size: int, target: float) -> Trace:
        """L-BFGS-B on x = p - q, with both >= 0."""
        z, method = self.zeros().repeat(2, 1).requires_grad_(), lbfgsb(history_size, (0, math.inf))
        return race(
            method, [z], lambda: self.smooth(z[0] - z[1]) + self.l1 * z.sum(), BUDGET, target
        )

    def seconds_of(self, peer: str, target: float) -> float:
        """One fit at the loosest tolerance that reaches the target. Infinite beyond the cap."""
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(_fit, (self.peers[peer](tol=1.0), *self.data))  # It imports what it needs.
            for digits in range(2, 15):
                job = pool.apply_async(_fit, (self.peers[peer](tol=10.0**-digits), *self.data))
                with suppress(multiprocessing.TimeoutError):
                    weights, took = job.get(CAP_SECONDS)
                    if self.loss(torch.from_numpy(weights)) > target:
                        continue
                    return took
                break
        return math.inf


def _fit(model: Any, features: Any, targets: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weights = model.fit(features, targets).coef_.ravel()
    return weights, time.perf_counter() - began


def logistic(data: Path, name: str) -> Penalised:
    """The mean loss, with l1 at 1e-3 of the smallest value that zeroes every weight."""
    case = Case(data, name)
    problem, features = case.problem, case.features
    problem.gamma = 0.0
    l1 = 1e-3 * problem.gradient(problem.zeros()).abs().max().item()
    options = {"C": 1 / (l1 * problem.m), **PURE_L1, "fit_intercept": False, "max_iter": 10**6}
    peers = {s: partial(LogisticRegression, solver=s, **options) for s in ("liblinear", "saga")}
    layout = features if is_sparse(features) else features.toarray()
    return Penalised(problem.loss, problem.n, l1, (layout, case.labels.numpy()), peers)


def wide_lasso(rows: int = 200, columns: int = 2000) -> Penalised:
    """20 true weights, and l1 at 0.02 of the smallest value that zeroes every weight."""
    torch.manual_seed(0)
    X = torch.randn(rows, columns, dtype=torch.float64) + 0.5 * torch.randn(rows, 1)
    y = X[:, :20] @ torch.randn_like(X[0, :20]) + 0.5 * torch.randn(rows)
    l1 = 0.02 * (y @ X / rows).abs().max().item()
    peers = {"coordinate descent": partial(Lasso, l1, fit_intercept=False, max_iter=10**6)}
    data = X.numpy(), y.numpy()
    return Penalised(lambda w: (X @ w - y).square().mean() / 2, columns, l1, data, peers)


def path_row(rows: int, columns: int) -> list[object]:
    """20 penalties, from the smallest that zeroes every weight down to a hundredth of that."""
    problem = wide_lasso(rows, columns)
    largest = torch.func.grad(problem.smooth)(problem.zeros()).abs().max().item()
    penalties = (largest * torch.logspace(0, -2, 20, dtype=torch.float64)).tolist()

    def ours() -> list[float]:
        x, losses = problem.zeros().requires_grad_(), []
        optimizer = SR1CS([x])
        for l1 in penalties:
            optimizer.param_groups[0]["l1"] = l1
            losses.append(optimizer.solve(lambda: (f := problem.smooth(x)).backward() or f).loss)
        return losses

    def theirs(tol: float) -> list[float]:
        weights = lasso_path(*problem.data, alphas=penalties, tol=tol, max_iter=10**6)[1].T
        ends = zip(penalties, torch.from_numpy(weights), strict=True)
        return [problem._replace(l1=l1).loss(x) for l1, x in ends]

    first, lowest = problem.loss(problem.zeros()), torch.tensor(ours(), dtype=torch.float64)
    for digits in range(2, 15):
        if (lowest.new_tensor(theirs(tol := 10.0**-digits)) <= lowest + 1e-10 * first).all():
            break
    return [f"{rows} x {columns}", f"{seconds(ours) / seconds(lambda: theirs(tol)):.2g}"]


def run(data: Path) -> Result:
    problems = {name: logistic(data, name) for name in DATA_SETS} | {"lasso": wide_lasso()}
    figure, axes = panels(len(problems), columns=3)
    counts, times = {}, {peer: [] for problem in problems.values() for peer in problem.peers}
    for (name, problem), panel in zip(problems.items(), axes, strict=True):
        target = problem.target()
        traces = {
            "SR1CS": problem.run(target),
            "SR1CS(precondition=False)": problem.run(target, precondition=False),
        }
        traces |= {f"L-BFGS-B, history {h}": problem.run_split(h, target) for h in (10, 100)}
        for label, trace in traces.items():
            counts.setdefault(label, []).append(evaluations_to_target(trace))
        ours = median(problem.run(target).seconds for _ in range(3))
        for peer, row in times.items():
            took = problem.seconds_of(peer, target) if peer in problem.peers else None
            below = "under " * (took == math.inf)
            row.append("" if took is None else f"{below}{ours / min(took, CAP_SECONDS):.2g}")
        curves = above_lowest({label: trace.losses for label, trace in traces.items()})
        draw(panel, curves, name, "loss above the lowest")
    paths = [path_row(*shape) for shape in ((100, 500), (200, 1000), (300, 5000))]
    tables = [
        table([title, *problems], [[label, *row] for label, row in rows.items()])
        for title, rows in (("evaluations", counts), ("SR1CS's time over that of", times))
    ]
    return [*tables, table(["a path on", "time over lasso_path's"], paths)], figure
