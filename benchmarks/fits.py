"""Small, hard least-squares problems: how many are solved, and at what cost."""

from pathlib import Path
from statistics import geometric_mean

from examples.common.race import panels, table

from .output import Result, evaluations_to_target
from .peers import all_methods
from .problems.fit import Fit
from .problems.mgh import mgh_fits
from .problems.nist import nist_fits


def nist(data: Path) -> Result:
    return compare("NIST StRD", list(nist_fits(data / "nist")))


def mgh(data: Path | None) -> Result:
    return compare("Moré-Garbow-Hillstrom", list(mgh_fits()))


def compare(title: str, fits: list[Fit]) -> Result:
    runs = {label: [fit.run(method) for fit in fits] for label, method in all_methods().items()}
    figure, (panel,) = panels(1)
    summary = []
    for label, traces in runs.items():
        solved = sorted(trace.evaluations for trace in traces if trace.reached)
        panel.step(solved, range(1, len(solved) + 1), where="post", label=label)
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
    panel.legend(fontsize="small")
    header = ["", f"solved of {len(fits)}", "mean ratio", "ratio of totals", "SR1CS needs more"]
    details = [
        [fit.name, *map(evaluations_to_target, traces)]
        for fit, *traces in zip(fits, *runs.values(), strict=True)
    ]
    return [table(header, summary), table(["evaluations", *runs], details)], figure
