"""Problems with bounds, beside SciPy's L-BFGS-B."""

import math
from pathlib import Path
from statistics import geometric_mean, median

import scipy.optimize
import torch
from torch import Tensor

from examples.common.race import Method, Trace, above_lowest, draw, panels, race, sr1cs, table

from .logistic import Case
from .output import Result, evaluations_to_target
from .peers import lbfgsb
from .problems.bounded import LOGISTIC_BOXES, boxed_mgh, deconvolution_data, image, texture
from .problems.fit import BUDGET, Fit

IMAGE_HISTORY = 10


def methods(bounds: tuple) -> dict[str, Method]:
    return {
        "SR1CS": sr1cs(bounds=bounds),
        "SR1CS(precondition=False)": sr1cs(bounds=bounds, precondition=False),
        "L-BFGS-B, history 10": lbfgsb(10, bounds),
        "L-BFGS-B, history 100": lbfgsb(100, bounds),
    }


def _run(method: Method, loss, start: Tensor, budget: int, target: float = -math.inf) -> Trace:
    x = start.clone().requires_grad_()
    return race(method, [x], lambda: loss(x), budget, target)


def to_ten_digits(loss, start: Tensor, bounds: tuple, minimum: float | None = None) -> list[Trace]:
    """Each method's run, cut at a relative gap of 1e-10 to `minimum`, or to the lowest of all."""
    traces = [_run(method, loss, start, 2500) for method in methods(bounds).values()]
    minimum = min(trace.loss for trace in traces) if minimum is None else minimum
    for trace in traces:
        trace.cut_at(minimum + 1e-10 * (trace.losses[0] - minimum))
    return traces


def deconvolution() -> list[Trace]:
    blur, seen = deconvolution_data()
    minimum = scipy.optimize.nnls(blur.numpy(), seen.numpy())[1] ** 2
    start, bounds = torch.zeros_like(seen), (0, math.inf)
    return to_ten_digits(lambda x: (blur @ x - seen).square().sum(), start, bounds, minimum)


def mgh() -> list[list[Trace]]:
    """Solved is within 1e-5, relatively, of the lowest loss that any method finds."""

    def minimiser(fit: Fit) -> Tensor:
        x = fit.start.clone().requires_grad_()
        race(lbfgsb(), [x], lambda: fit.loss(x), BUDGET, fit.target)
        return x.detach()

    rows = []
    for fit, bounds in boxed_mgh(minimiser):
        rows.append([_run(m, fit.loss, fit.start, BUDGET) for m in methods(bounds).values()])
        lowest = min(trace.loss for trace in rows[-1])
        for trace in rows[-1]:
            trace.cut_at(lowest * (1 + 1e-5) + 1e-14)
    return rows


def image_row(pixels: int, repeats: int) -> list[object]:
    """The time to the loss that L-BFGS-B has after 100 evaluations, with as many vectors."""
    ratios = []
    for _ in range(repeats):
        params, loss, bounds = image(pixels)
        theirs = race(lbfgsb(IMAGE_HISTORY, bounds), params, loss, 100)
        (x,), loss, bounds = image(pixels)
        ours = race(sr1cs(bounds=bounds, history_size=IMAGE_HISTORY), [x], loss, 500, theirs.loss)
        ratios.append(ours.seconds / theirs.seconds)
    on_a_bound = int(((x == 0) | (x == 1)).sum())
    return [
        f"{x.numel():,}",
        f"{on_a_bound:,}",
        evaluations_to_target(ours),
        f"{median(ratios):.2f}",
    ]


def texture_table() -> str:
    """The optimizer's own time for an evaluation, with bounds and without."""

    def own_seconds(is_bounded: bool) -> float:
        params, loss, bounds = texture()
        method = sr1cs(bounds=bounds if is_bounded else None, history_size=100)
        trace = race(method, params, loss, 400)
        return (trace.seconds - trace.closure_seconds) / trace.evaluations

    ratio = median(own_seconds(True) / own_seconds(False) for _ in range(3))
    return table(["64 x 64 x 3 texture", "SR1CS"], [["own time, bounds / none", f"{ratio:.1f}"]])


def run(data: Path) -> Result:
    columns = {}
    for name, bounds in LOGISTIC_BOXES.items():
        problem = Case(data, name).problem
        columns[f"{name} in {list(bounds)}"] = to_ten_digits(problem.loss, problem.zeros(), bounds)
    columns["deconvolution >= 0"] = deconvolution()
    labels = list(methods((0, 1)))
    counts = [[name, *map(evaluations_to_target, traces)] for name, traces in columns.items()]

    fits = mgh()
    counts.append(
        [
            f"MGH, solved of {len(fits)}",
            *(sum(t.reached for t in c) for c in zip(*fits, strict=True)),
        ]
    )
    shared = [row for row in fits if all(trace.reached for trace in row)]
    means = (geometric_mean(t.evaluations for t in column) for column in zip(*shared, strict=True))
    counts.append([f"MGH, mean on the {len(shared)} that all solve", *(f"{m:.0f}" for m in means)])

    header = ["pixels", "on a bound", "SR1CS's evaluations", "time, SR1CS / L-BFGS-B"]
    images = table(header, [image_row(100_000, 3), image_row(1_000_000, 1)])
    figure, axes = panels(len(columns), columns=3)
    for panel, (name, traces) in zip(axes, columns.items(), strict=True):
        curves = {label: trace.losses for label, trace in zip(labels, traces, strict=True)}
        draw(panel, above_lowest(curves), name, "loss above the lowest")
    return [table(["evaluations", *labels], counts), images, texture_table()], figure
