"""Run optimizers side by side, counting evaluations inside the closure."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_sr1 import SR1CS

Closure = Callable[[], Tensor]
Method = Callable[[list[Tensor], Closure], object]
UNLIMITED = 10**9
NO_TOLERANCES = {"tolerance_grad": 0, "tolerance_change": 0}
# A method has the same colour in every plot.
COLOURS = {
    "SR1CS": "tab:blue",
    "SR1CS(L=number, M=1.0)": "tab:orange",
    "SR1CS(L=matrix)": "tab:green",
    "SR1CS(L=matrix, M=1.0)": "tab:olive",
    "SR1CS(precondition=False)": "tab:cyan",
    "SR1CS(L=number, M=1.0, precondition=False)": "tab:gray",
    "LBFGS": "black",
    "self-scaled Broyden": "tab:purple",
    "SciPy BFGS": "tab:red",
    "SciPy L-BFGS-B": "tab:brown",
    "L-BFGS-B, history 100": "tab:brown",
    "L-BFGS-B, history 10": "tab:pink",
}


def sr1cs(kind: type[SR1CS] = SR1CS, **options: object) -> Method:
    return lambda params, closure: kind(params, **options).solve(closure, max_iter=UNLIMITED)


def fair_lbfgs(
    params: Iterable[Tensor], history_size: int = 100, max_eval: int = UNLIMITED
) -> torch.optim.LBFGS:
    """LBFGS at its best: a long history, strong Wolfe, and no tolerance or cap in its way."""
    return torch.optim.LBFGS(
        params,
        history_size=history_size,
        line_search_fn="strong_wolfe",
        max_iter=UNLIMITED,
        max_eval=max_eval,
        **NO_TOLERANCES,
    )


def lbfgs(history_size: int = 100) -> Method:
    return lambda params, closure: fair_lbfgs(params, history_size).step(closure)


@dataclass
class Trace:
    """The lowest loss so far at each evaluation of a run, and what the run cost."""

    losses: list[float] = field(default_factory=list)
    seconds: float = 0.0
    times: list[float] = field(default_factory=list)
    """The seconds since the start at which each evaluation ended."""
    closure_seconds: float = 0.0
    reached: bool = False
    out_of_budget: bool = False
    result: object = None
    """What the method returned, if it ended by itself."""

    @property
    def evaluations(self) -> int:
        return len(self.losses)

    @property
    def loss(self) -> float:
        return self.losses[-1]

    def seconds_to(self, target: float) -> float:
        """Infinite if the run never reached it."""
        pairs = zip(self.losses, self.times, strict=False)
        return next((seconds for loss, seconds in pairs if loss <= target), math.inf)

    def cut_at(self, target: float) -> None:
        """Forget what came after the target, if the run reached it."""
        self.reached = self.loss <= target
        if self.reached:
            del self.losses[sum(loss > target for loss in self.losses) + 1 :]


class _Finished(Exception):
    pass


def race(
    method: Method,
    params: Iterable[Tensor],
    loss_fn: Closure,
    budget: int,
    target: float = -math.inf,
    penalty: Callable[[], float] = float,
    most_seconds: float = math.inf,
) -> Trace:
    """Run until the target loss, the budget of evaluations or of seconds, or the method's own end.

    A run that is cut short leaves the parameters at its lowest loss, whatever the method.
    `penalty` is what the method adds to the loss by itself.
    """
    params, trace = list(params), Trace()
    best = [p.detach().clone() for p in params]

    def closure() -> Tensor:
        began = time.perf_counter()
        for p in params:
            p.grad = None
        loss = loss_fn()
        loss.backward()
        value, lowest = loss.item() + penalty(), trace.loss if trace.losses else math.inf
        if value < lowest:
            lowest = value
            best[:] = [p.detach().clone() for p in params]
        trace.losses.append(lowest)
        trace.times.append(time.perf_counter() - start)
        trace.closure_seconds += time.perf_counter() - began
        trace.reached = lowest <= target
        trace.out_of_budget = trace.evaluations >= budget or began - start > most_seconds
        if trace.reached or trace.out_of_budget:
            raise _Finished
        return loss

    # A process's first optimizer takes a second to import what it needs.
    torch.optim.SGD(params)
    start = time.perf_counter()
    with suppress(_Finished):
        trace.result = method(params, closure)
    trace.seconds = time.perf_counter() - start
    if trace.reached or trace.out_of_budget:
        with torch.no_grad():
            for p, value in zip(params, best, strict=True):
                p.copy_(value)
    return trace


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(5.5 * columns, 3.8 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def named(label: str) -> dict[str, str | None]:
    """A curve's label and colour. One that is no method takes the next colour of its panel."""
    return {"label": label, "color": COLOURS.get(label)}


def draw(
    axes: Axes,
    curves: Mapping[str, Sequence[float]],
    title: str,
    ylabel: str,
    xlabel: str = "evaluations",
) -> None:
    for label, values in curves.items():
        axes.semilogy(range(1, len(values) + 1), values, linewidth=1.5, **named(label))
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)


def above_lowest(curves: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    """Falling curves as distances from the lowest value of all, which stands in for f*."""
    lowest = min(values[-1] for values in curves.values())
    return {name: [v - lowest for v in values if v > lowest] for name, values in curves.items()}


def save(figure: Figure, path: Path) -> None:
    """Write the figure, with one legend for all of its panels."""
    curves = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if curves:
        columns = round(figure.get_figwidth() / 2.75)  # Inches, which fit the longest label.
        figure.legend(curves.values(), curves, loc="outside lower center", ncols=columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"saved {path}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table that also reads well in a terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
