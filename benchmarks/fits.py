"""Small, hard least-squares problems: how many are solved, and at what cost."""

from pathlib import Path
from statistics import geometric_mean

import torch

from examples.common.race import draw, named, panels, table

from .output import Result, evaluations_to_target
from .peers import all_methods
from .problems.fit import Fit
from .problems.mgh import mgh_fits
from .problems.nist import nist_fits


def nist(data: Path) -> Result:
    return compare("NIST StRD", list(nist_fits(data / "nist")))


def mgh(data: Path | None) -> Result:
    return compare("Moré-Garbow-Hillstrom", list(mgh_fits()))


def chained_rosenbrock(data: Path | None) -> Result:
    """From (-1.2, 1, ...) to a loss of 1e-10."""
    sizes, rows = (100, 200), {label: [label] for label in all_methods()}
    figure, axes = panels(len(sizes))
    for n, panel in zip(sizes, axes, strict=True):
        traces = {label: chain(n).run(method) for label, method in all_methods().items()}
        for label, trace in traces.items():
            rows[label].append(evaluations_to_target(trace))
        draw(panel, {label: trace.losses for label, trace in traces.items()}, f"n = {n}", "loss")
    return [table(["evaluations", *(f"n = {n}" for n in sizes)], rows.values())], figure


def chain(n: int) -> Fit:
    def residuals(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])

    start = torch.tensor([-1.2, 1], dtype=torch.float64).repeat(n // 2)
    return Fit(f"chained Rosenbrock({n})", residuals, start, 1e-10)


def compare(title: str, fits: list[Fit]) -> Result:
    runs = {label: [fit.run(method) for fit in fits] for label, method in all_methods().items()}
    figure, (panel,) = panels(1)
    summary = []
    for label, traces in runs.items():
        solved = sorted(trace.evaluations for trace in traces if trace.reached)
        panel.step(solved, range(1, len(solved) + 1), where="post", **named(label))
        both = [
            (ours.evaluations, theirs.evaluations)
            for ours, theirs in zip(runs["SR1CS"], traces, strict=True)
            if ours.reached and theirs.reached
        ]
        mean = geometric_mean(ours / theirs for ours, theirs in both)
        total = sum(ours for ours, _ in both) / sum(theirs for _, theirs in both)
        slower = sum(ours > theirs for ours, theirs in both)
        versus = [f"{mean:.2f}", f"{total:.2f}", f"{slower} of {len(both)}"]
        summary.append([label, len(solved), *([""] * 3 if label == "SR1CS" else versus)])
    panel.set(title=title, xscale="log", xlabel="evaluations", ylabel="problems solved")
    header = [
        "",
        f"solved of {len(fits)}",
        "SR1CS's evaluations over its: mean",
        "in total",
        "problems where SR1CS takes more",
    ]
    details = [
        [fit.name, *map(evaluations_to_target, traces)]
        for fit, *traces in zip(fits, *runs.values(), strict=True)
    ]
    return [table(header, summary), table(["evaluations", *runs], details)], figure
