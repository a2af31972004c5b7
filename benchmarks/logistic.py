"""The paper's logistic regression, from zero."""

import math
import time
from pathlib import Path
from statistics import mean, median

import torch
from sklearn.linear_model import LogisticRegression

from examples.common.libsvm import find_data_set, read_sparse
from examples.common.logistic import Logistic, logistic_on, ten_digit_target
from examples.common.race import (
    NO_TOLERANCES,
    Closure,
    Method,
    Trace,
    draw,
    named,
    panels,
    race,
    sr1cs,
    table,
)
from examples.common.sparse import is_sparse
from torch_sr1 import minimize

from .output import Result, evaluations_to_target
from .peers import BROYDEN, all_methods

DATA_SETS = ("mushrooms", "a9a", "w8a", "madelon")
BUDGET = 3000
SOLVERS = ("newton-cholesky", "liblinear", "newton-cg")
ROUGH = {"SR1CS(L=number / 100, M=1.0)": 0.01, "SR1CS(L=number * 1e6, M=1.0)": 1e6}
# The README shows this suite's plot, so it has few curves.
PLOTTED = ("SR1CS", "SR1CS(L=number, M=1.0)", "SR1CS(precondition=False)", "LBFGS")


class Case:
    """A data set, to be solved to f - f* <= 1e-10 (f(0) - f*)."""

    def __init__(self, data: Path, name: str) -> None:
        self.features, self.labels = read_sparse(find_data_set(data, name))
        self.problem = logistic_on(self.features, self.labels)
        self.minimum = self.problem.minimum()
        self._digits: dict[str, int] = {}

    def dense_problem(self) -> Logistic:
        return Logistic(torch.from_numpy(self.features.toarray()), self.labels)

    def gap(self, loss: float) -> float:
        return (loss - self.minimum) / (math.log(2) - self.minimum)

    def run(self, method: Method, budget: int = BUDGET) -> Trace:
        x = self.problem.zeros().requires_grad_()
        target = ten_digit_target(self.minimum)
        return race(method, [x], lambda: self.problem.loss(x), budget, target)

    def run_with_matrix(self, **options: float) -> Trace:
        """From L = X'X / 4m + gamma I. The time includes forming it."""

        def method(params: list[torch.Tensor], closure: Closure) -> object:
            return sr1cs(L=self.problem.smoothness_matrix(), **options)(params, closure)

        return self.run(method)

    def methods(self, **options: float) -> dict[str, Method]:
        """Here the number L is known, so it costs no evaluations."""
        return all_methods() | {
            "SR1CS": sr1cs(**options),
            "SR1CS(L=number, M=1.0)": sr1cs(L=self.problem.smoothness(), M=1.0, **options),
            "SR1CS(precondition=False)": sr1cs(precondition=False, **options),
            "SR1CS(L=number, M=1.0, precondition=False)": sr1cs(
                L=self.problem.smoothness(), M=1.0, precondition=False, **options
            ),
            "self-scaled Broyden": sr1cs(BROYDEN, **options),
        }

    def share_of_sr1_updates(self) -> float:
        """Of the paper's call, until it has ten digits."""
        target, problem = ten_digit_target(self.minimum), self.problem
        options = {"L": problem.smoothness(), "M": 1.0, "callback": lambda r: r.loss <= target}
        report = minimize(problem.loss, problem.zeros(), **options)
        return report.rank_one_updates / (report.rank_one_updates + report.rank_two_updates)

    def scikit_learn_seconds(self, solver: str) -> float:
        """The time of one fit, at the loosest tolerance that reaches the target. NaN if none."""
        features = self.features if is_sparse(self.features) else self.features.toarray()
        labels = self.labels.numpy()
        for digits in range(self._digits.get(solver, 2), 15):
            self._digits[solver] = digits
            model = LogisticRegression(
                C=10, fit_intercept=False, solver=solver, tol=10.0**-digits, max_iter=1000
            )
            began = time.perf_counter()
            weights = model.fit(features, labels).coef_[0]
            seconds = time.perf_counter() - began
            if self.problem.loss(torch.from_numpy(weights)) <= ten_digit_target(self.minimum):
                return seconds
        return math.nan

    def run_in_float32(self, method: Method) -> tuple[Trace, float]:
        """Run to the method's own end. The gap is judged in float64."""
        single = Logistic(torch.from_numpy(self.features.toarray()).float(), self.labels.float())
        x = single.zeros().requires_grad_()
        trace = race(method, [x], lambda: single.loss(x), BUDGET)
        return trace, self.gap(self.problem.loss(x.double()).item())


def seconds_of(case: Case, methods: dict[str, Method]) -> dict[str, float]:
    return {
        "SR1CS": case.run(methods["SR1CS"]).seconds,
        "SR1CS(precondition=False)": case.run(methods["SR1CS(precondition=False)"]).seconds,
        "SR1CS(L=matrix)": case.run_with_matrix().seconds,
        "SR1CS(L=matrix, M=1.0)": case.run_with_matrix(M=1.0).seconds,
        "SR1CS(L=number, M=1.0)": case.run(methods["SR1CS(L=number, M=1.0)"]).seconds,
        "LBFGS": case.run(methods["LBFGS"]).seconds,
        **{f"scikit-learn {name}": case.scikit_learn_seconds(name) for name in SOLVERS},
    }


def float64(data: Path) -> Result:
    figure, axes = panels(len(DATA_SETS))
    columns, ratios, shares = [], [], []
    for name, panel in zip(DATA_SETS, axes, strict=True):
        case = Case(data, name)
        methods = case.methods()
        traces = {label: case.run(method) for label, method in methods.items()}
        traces["SR1CS(L=matrix)"] = case.run_with_matrix()
        traces["SR1CS(L=matrix, M=1.0)"] = case.run_with_matrix(M=1.0)
        for label, factor in ROUGH.items():
            traces[label] = case.run(sr1cs(L=factor * case.problem.smoothness(), M=1.0))
        shares.append(case.share_of_sr1_updates())
        repeats = [seconds_of(case, methods) for _ in range(3)]
        seconds = {label: median(r[label] for r in repeats) for label in repeats[0]}
        best = min(seconds[f"scikit-learn {solver}"] for solver in SOLVERS)
        ratios.append({label: value / best for label, value in seconds.items()})
        columns.append([evaluations_to_target(trace) for trace in traces.values()])
        gaps = {label: [max(case.gap(f), 1e-10) for f in traces[label].losses] for label in PLOTTED}
        title = f"{name}: {case.problem.m:,} rows, {case.problem.n} weights"
        draw(panel, gaps, title, "relative distance from the lowest loss")
        longest = max(traces[label].evaluations for label in PLOTTED if traces[label].reached)
        panel.set(xlim=(0, 1.2 * longest), ylim=(1e-10, 2))
    rows = [*zip(traces, *columns, strict=True)]
    times = [[label, *(f"{ratio[label]:.2f}" for ratio in ratios)] for label in ratios[0]]
    share = ["SR1CS(L=number, M=1.0)", *(f"{share:.0%}" for share in [*shares, mean(shares)])]
    return [
        table(["evaluations", *DATA_SETS], rows),
        table(["updates that are SR1", *DATA_SETS, "mean"], [share]),
        table(["time over scikit-learn's best", *DATA_SETS], times),
    ], figure


def float32(data: Path) -> Result:
    names, rows, gaps = ("mushrooms", "a9a", "australian", "german.numer"), [], {}
    for name in names:
        case, row, traces = Case(data, name), [name], {}
        for label, method in case.methods(**NO_TOLERANCES).items():
            trace, gap = case.run_in_float32(method)
            traces[label] = trace
            gaps.setdefault(label, []).append(max(gap, torch.finfo(torch.float64).eps))
            row.append(f"{gap:.0e} ({'cut at ' * trace.out_of_budget}{trace.evaluations})")
        report = traces["SR1CS"].result
        rows.append([*row, report.status.name if report else "cut"])
    figure, (panel,) = panels(1)
    for label, values in gaps.items():
        panel.semilogy(names, values, "o", **named(label))
    panel.set(title="float32 logistic regression", ylabel="relative gap at the end")
    return [table(["gap (evaluations)", *gaps, "SR1CS's status"], rows)], figure
