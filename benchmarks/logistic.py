"""The paper's logistic regression, from zero."""

import math
from pathlib import Path
from statistics import geometric_mean, median

import torch

from examples.common.libsvm import find_data_set, read_libsvm
from examples.common.logistic import Logistic, ten_digit_target
from examples.common.race import (
    NO_TOLERANCES,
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
from .peers import all_methods

DATA_SETS = ("mushrooms", "a9a", "w8a", "madelon")
PEER_BUDGET = 1500


class Case:
    """A data set, to be solved to f - f* <= 1e-10 (f(0) - f*)."""

    def __init__(self, data: Path, name: str) -> None:
        self.features, self.labels = read_libsvm(find_data_set(data, name))
        self.problem = Logistic(self.features, self.labels)
        self.minimum = self.problem.minimum()

    def gap(self, loss: float) -> float:
        return (loss - self.minimum) / (math.log(2) - self.minimum)

    def run(self, method: Method, budget: int = PEER_BUDGET) -> Trace:
        x = self.problem.zeros().requires_grad_()
        target = ten_digit_target(self.minimum)
        return race(method, [x], lambda: self.problem.loss(x), budget, target)

    def run_in_float32(self, method: Method) -> tuple[Trace, float]:
        """Run to the method's own end. The gap is judged in float64."""
        single = Logistic(self.features.float(), self.labels.float())
        x = single.zeros().requires_grad_()
        trace = race(method, [x], lambda: single.loss(x), PEER_BUDGET)
        return trace, self.gap(self.problem.loss(x.double()).item())


def float64(data: Path) -> Result:
    figure, axes = panels(len(DATA_SETS))
    columns, ratios = [], []
    for name, panel in zip(DATA_SETS, axes, strict=True):
        case = Case(data, name)
        traces = {label: case.run(method) for label, method in all_methods().items()}
        traces["SR1CS(L, M=1)"] = case.run(sr1cs(L=case.problem.smoothness(), M=1.0), 3000)
        repeats = [case.run(sr1cs()).seconds / case.run(lbfgs()).seconds for _ in range(3)]
        ratios.append(median(repeats))
        columns.append([evaluations_to_target(trace) for trace in traces.values()])
        gaps = {k: [max(case.gap(f), 1e-10) for f in trace.losses] for k, trace in traces.items()}
        draw(panel, gaps, name, "relative gap")
    rows = [*zip(traces, *columns, strict=True)]
    rows.append(("time, SR1CS / LBFGS", *(f"{ratio:.2f}" for ratio in ratios)))
    mean = f"Geometric mean of the time ratios: {geometric_mean(ratios):.2f}"
    return [table(["evaluations", *DATA_SETS], rows), mean], figure


def float32(data: Path) -> Result:
    names, rows, gaps = ("mushrooms", "a9a", "australian", "german.numer"), [], {}
    methods = all_methods() | {"SR1CS": sr1cs(**NO_TOLERANCES)}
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
