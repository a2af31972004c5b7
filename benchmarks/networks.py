"""Four small networks, at a fixed number of evaluations."""

from pathlib import Path
from statistics import geometric_mean

from examples.common.race import Closure, draw, panels, race, table
from torch_sr1 import SR1CS, Report

from .output import Result
from .peers import torch_methods
from .problems.networks import SMALL_NETWORKS

SEEDS, BUDGET = range(3), 2000


def run(data: Path | None) -> Result:
    latest: dict[SR1CS, Report] = {}

    def counting_updates(params: list, closure: Closure) -> None:
        optimizer = SR1CS(params)
        optimizer.solve(closure, callback=lambda report: latest.update({optimizer: report}))

    methods = torch_methods() | {"SR1CS": counting_updates}
    figure, axes = panels(len(SMALL_NETWORKS))
    losses: dict[str, list[float]] = {label: [] for label in methods}
    for (name, make), panel in zip(SMALL_NETWORKS.items(), axes, strict=True):
        curves = {}
        for label, method in methods.items():
            traces = [race(method, *make(seed), BUDGET) for seed in SEEDS]
            losses[label].append(geometric_mean(trace.loss for trace in traces))
            curves[label] = traces[0].losses
        draw(panel, curves, name, "loss")
    rows = [
        [label, *(f"{x:.1e}" for x in (*row, geometric_mean(row)))] for label, row in losses.items()
    ]
    reports = latest.values()
    share = sum(r.rank_one_updates for r in reports) / sum(r.iterations for r in reports)
    return [table(["loss", *SMALL_NETWORKS, "all"], rows), f"Rank-one updates: {share:.0%}"], figure
