"""The default method with each of its parts switched off in turn, by patching its internals."""

from contextlib import nullcontext
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import torch

from examples.common.race import draw, panels, sr1cs, table
from torch_sr1.method.correction import SKIP, bfgs, sr1
from torch_sr1.method.line_search import Rounding

from .logistic import DATA_SETS, Case
from .output import Result
from .pinn import poisson_median
from .problems.mgh import mgh_fits
from .problems.nist import nist_fits

REPLACEMENTS = {
    "nothing": None,
    "growth of a too small H": (
        "method.correction.sr1",
        lambda pair, tau, small: sr1(pair, 1.0, small),
    ),
    "SR1 (BFGS instead)": (
        "method.correction.sr1",
        lambda pair, *_: bfgs(pair, max(1, pair.c / pair.b)),
    ),
    "BFGS (skip instead)": ("method.correction.bfgs", lambda pair, tau: SKIP),
    "scaling before BFGS": ("method.correction.bfgs", lambda pair, tau: bfgs(pair, 1.0)),
    "margin (0.01 instead)": ("method.correction.MARGIN", 0.01),
    "first trial (1 instead)": ("method.search.EXPECTED_DECREASE", float("inf")),
    "starting diagonal": ("method.loop.starting_diagonal", lambda x, gradient: torch.ones_like(x)),
    "slopes within rounding": ("method.verdict.Progress.rounding", lambda *_: Rounding(0.0, 0.0)),
    "restarts": ("method.restart.worth_restarting", lambda *_: False),
}


def run(data: Path) -> Result:
    cases = [Case(data, name) for name in DATA_SETS]
    collections = list(nist_fits(data / "nist")), list(mgh_fits())
    rows, curves = [], {}
    for part, replacement in REPLACEMENTS.items():
        with patch(f"torch_sr1.{replacement[0]}", replacement[1]) if replacement else nullcontext():
            traces = [case.run(sr1cs()) for case in cases]
            row = [part, *(trace.evaluations if trace.reached else "no" for trace in traces)]
            _, gap = cases[1].run_in_float32(sr1cs())
            network = poisson_median(sr1cs())
            row += [f"{gap:.0e}", f"{network.loss:.0e}"]
            for fits in collections:
                traces = [fit.run(sr1cs()) for fit in fits]
                solved = [trace.evaluations for trace in traces if trace.reached]
                row.append(f"{len(solved)} ({geometric_mean(solved):.0f})")
        rows.append(row)
        curves[part] = network.losses
    figure, (panel,) = panels(1)
    figure.set_size_inches(8, 5)
    draw(panel, curves, "Poisson network, with one part switched off", "mean squared residual")
    header = ["switched off", *DATA_SETS, "a9a float32 gap", "Poisson loss", "NIST", "MGH"]
    return [table(header, rows)], figure
