"""The paper's logistic regression, from zero."""

import math
import time
from pathlib import Path
from statistics import median

import torch
from scipy.sparse import csr_matrix
from sklearn.linear_model import LogisticRegression

from examples.common.libsvm import find_data_set, read_libsvm
from examples.common.logistic import Logistic, ten_digit_target
from examples.common.race import (
    NO_TOLERANCES,
    Closure,
    Method,
    Trace,
    draw,
    lbfgs,
    panels,
    race,
    sr1cs,
    table,
)

from .output import Result, evaluations_to_target
from .peers import BROYDEN, all_methods

DATA_SETS = ("mushrooms", "a9a", "w8a", "madelon")
PEER_BUDGET = 1500


class Case:
    """A data set, to be solved to f - f* <= 1e-10 (f(0) - f*)."""

    def __init__(self, data: Path, name: str) -> None:
        self.features, self.labels = read_libsvm(find_data_set(data, name))
        self.problem = Logistic(self.features, self.labels)
        self.minimum = self.problem.minimum()
        self._digits: dict[str, int] = {}

    def gap(self, loss: float) -> float:
        return (loss - self.minimum) / (math.log(2) - self.minimum)

    def run(self, method: Method, budget: int = PEER_BUDGET) -> Trace:
        x = self.problem.zeros().requires_grad_()
        target = ten_digit_target(self.minimum)
        return race(method, [x], lambda: self.problem.loss(x), budget, target)

    def run_with_matrix(self) -> Trace:
        """The paper's method from L = X'X / 4m + gamma I. The time includes forming it."""

        def method(params: list[torch.Tensor], closure: Closure) -> object:
            return sr1cs(L=self.problem.smoothness_matrix(), M=1.0)(params, closure)

        return self.run(method)

    def scikit_learn_seconds(self, solver: str) -> float:
        """The time of one fit, at the loosest tolerance that reaches the target. NaN if none."""
        features, labels = self.features.numpy(), self.labels.numpy()
        if solver == "liblinear":
            features = csr_matrix(features)  # Its own format.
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
        single = Logistic(self.features.float(), self.labels.float())
        x = single.zeros().requires_grad_()
        trace = race(method, [x], lambda: single.loss(x), PEER_BUDGET)
        return trace, self.gap(self.problem.loss(x.double()).item())


def time_ratios(case: Case) -> dict[str, float]:
    seconds = {
        "SR1CS": case.run(sr1cs()).seconds,
        "SR1CS(matrix L, M=1)": case.run_with_matrix().seconds,
        "scikit-learn newton-cholesky": case.scikit_learn_seconds("newton-cholesky"),
        "scikit-learn liblinear": case.scikit_learn_seconds("liblinear"),
    }
    peer = case.run(lbfgs()).seconds
    return {label: value / peer for label, value in seconds.items()}


def float64(data: Path) -> Result:
    figure, axes = panels(len(DATA_SETS))
    columns, ratios = [], []
    for name, panel in zip(DATA_SETS, axes, strict=True):
        case = Case(data, name)
        traces = {label: case.run(method) for label, method in all_methods().items()}
        traces["SR1CS(L, M=1)"] = case.run(sr1cs(L=case.problem.smoothness(), M=1.0), 3000)
        traces["SR1CS(matrix L, M=1)"] = case.run_with_matrix()
        repeats = [time_ratios(case) for _ in range(3)]
        ratios.append({label: median(r[label] for r in repeats) for label in repeats[0]})
        columns.append([evaluations_to_target(trace) for trace in traces.values()])
        gaps = {k: [max(case.gap(f), 1e-10) for f in trace.losses] for k, trace in traces.items()}
        draw(panel, gaps, name, "relative gap")
    rows = [*zip(traces, *columns, strict=True)]
    times = [[label, *(f"{ratio[label]:.2f}" for ratio in ratios)] for label in ratios[0]]
    return [
        table(["evaluations", *DATA_SETS], rows),
        table(["time over LBFGS's", *DATA_SETS], times),
    ], figure


def float32(data: Path) -> Result:
    names, rows, gaps = ("mushrooms", "a9a", "australian", "german.numer"), [], {}
    methods = all_methods()
    methods["SR1CS"] = sr1cs(**NO_TOLERANCES)
    methods["self-scaled Broyden"] = sr1cs(BROYDEN, **NO_TOLERANCES)
    for name in names:
        case, row, traces = Case(data, name), [name], {}
        for label, method in methods.items():
            trace, gap = case.run_in_float32(method)
            traces[label] = trace
            gaps.setdefault(label, []).append(max(gap, torch.finfo(torch.float64).eps))
            row.append(f"{gap:.0e} ({'cut at ' * trace.out_of_budget}{trace.evaluations})")
        report = traces["SR1CS"].result
        rows.append([*row, report.status.name if report else "cut"])
    figure, (panel,) = panels(1)
    for label, values in gaps.items():
        panel.semilogy(names, values, "o", label=label)
    panel.set(title="float32 logistic regression", ylabel="relative gap at the end")
    panel.legend(fontsize="small")
    return [table(["gap (evaluations)", *methods, "SR1CS's status"], rows)], figure
