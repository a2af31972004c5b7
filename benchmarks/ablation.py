"""The default method with each of its parts switched off in turn."""

import math
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import torch

from examples.common.race import Method, draw, panels, sr1cs, table
from torch_sr1 import Status
from torch_sr1.check.decide import Decision, code_of
from torch_sr1.check.sequence import Finding
from torch_sr1.method.noise import Noise, Rounding
from torch_sr1.method.stopping import verdict
from torch_sr1.method.update.formulas import SKIP, bfgs
from torch_sr1.method.update.measured import MeasuredRule

from .logistic import DATA_SETS, Case
from .output import Result
from .peers import with_rule
from .pinn import poisson_median
from .problems.mgh import mgh_fits
from .problems.nist import nist_fits
from .problems.units import UnscaledFit, designs
from .units import SUMMARY, judge, summary

# The restart from a linear model's rows would hide what the other parts buy.
PLAIN = sr1cs(precondition=False)


def _rule(**overrides: object) -> Method:
    """The method under a subclass of the measured rule."""
    return sr1cs(with_rule(lambda n: type("Ablated", (MeasuredRule,), overrides)()))


def _patched(owner: object, name: str, replacement: object) -> Method:
    """The method without a part that lies outside the rule."""
    return patch.object(owner, name, replacement)(PLAIN)


def _no_check(around, run):
    """Takes any stall for convergence."""
    yield from ()
    zero, no = around.zeros, around.nowhere
    decision = Decision(zero + code_of(Status.PRECISION_LIMIT), zero, no, no)
    return Finding(decision, zero, 0 * around.x, zero, around.x, no, no)


VARIANTS = {
    "nothing": PLAIN,
    "enlarging H where it is too small": _rule(
        rank_one=lambda rule, pair, tau: MeasuredRule.rank_one(rule, pair, 1.0)
    ),
    "SR1 (BFGS instead)": _rule(rank_one=lambda _, pair, tau: bfgs(pair, max(1, pair.c / pair.b))),
    "BFGS (skip instead)": _rule(rank_two=lambda *_: SKIP),
    "scaling H up before a BFGS update": _rule(rank_two=lambda _, pair, tau: bfgs(pair, 1.0)),
    "keeping SR1 from singularity (0.01 instead)": _rule(margin=0.01),
    "correcting y by the two losses": _rule(factor_on_y=lambda *_: 1.0),
    "turning to BFGS where the valley turns": _rule(max_skew=math.inf),
    "averaging recent decreases for the first trial": _rule(memory=0.0),
    "first trial from the last decrease (1 instead)": _rule(first_trial=lambda *_: 1.0),
    "predicting the line's minimum": _rule(is_adaptive=False),
    "starting diagonal": _rule(starting_diagonal=lambda _, point: torch.ones_like(point.x)),
    "comparing near-equal losses by their slopes": _patched(
        Noise, "around", lambda *_: Rounding(0.0, 0.0)
    ),
}
# The check only acts once a run has stalled, which is after every target of the other suites.
WITHOUT_THE_CHECK = _patched(verdict, "check", _no_check)


def check_on_unscaled_columns() -> str:
    fits, rows = [UnscaledFit(design) for design in designs()], []
    for part, method in {"nothing": PLAIN, "the check": WITHOUT_THE_CHECK}.items():
        outcomes = [judge(fit, lambda *problem, m=method: m(*problem).converged) for fit in fits]
        rows.append([part, *summary(outcomes)])
    return table(["switched off", *SUMMARY], rows)


def run(data: Path) -> Result:
    cases = [Case(data, name) for name in DATA_SETS]
    collections = list(nist_fits(data / "nist")), list(mgh_fits())
    rows, curves = [], {}
    for part, method in VARIANTS.items():
        traces = [case.run(method) for case in cases]
        row = [part, *(trace.evaluations if trace.reached else "no" for trace in traces)]
        _, gap = cases[1].run_in_float32(method)
        network = poisson_median(method)
        row += [f"{gap:.0e}", f"{network.loss:.0e}"]
        for fits in collections:
            traces = [fit.run(method) for fit in fits]
            solved = [trace.evaluations for trace in traces if trace.reached]
            row.append(f"{len(solved)} ({geometric_mean(solved):.0f})")
        rows.append(row)
        curves[part] = network.losses
    figure, (panel,) = panels(1)
    figure.set_size_inches(8, 5)
    draw(panel, curves, "Poisson network, with one part switched off", "mean squared residual")
    header = ["switched off", *DATA_SETS, "a9a float32 gap", "Poisson loss", "NIST", "MGH"]
    return [table(header, rows), check_on_unscaled_columns()], figure
