"""Fits without a penalty: the status, the weights and the loss on new rows, not the loss alone."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn

from examples.common.race import Closure, fair_lbfgs, named, panels, table
from torch_sr1 import SR1CS, Report, Status

from .output import Result
from .peers import from_scipy, with_papers_correction
from .problems.flat import FlatFit, designs

MAX_EVAL = 3000
# The noise that docs/method.md states is eps^(2/3) of the loss. A fit is solved within this many.
SOLVED = 10


class Outcome(NamedTuple):
    claim: bool | None
    """Whether the method says that it has converged. None if a limit stopped it."""
    solved: bool
    evaluations: int
    to_noise: int
    """Evaluations until the loss was within its noise of its last value."""
    growth: float
    """Of the largest weight since then."""
    largest_weight: float
    held_out_loss: float

    @property
    def is_wrong(self) -> bool:
        return self.claim is not None and self.claim != self.solved

    @property
    def ends_soon(self) -> bool:
        return self.evaluations <= 2 * self.to_noise + 60


def _claim(report: Report) -> bool | None:
    return None if report.status is Status.MAX_EVAL else report.converged


def _sr1cs(params: list[Tensor], closure: Closure, **options: object) -> bool | None:
    return _claim(SR1CS(params, max_eval=MAX_EVAL, **options).solve(closure))


def _paper(params: list[Tensor], closure: Closure) -> bool | None:
    return _claim(with_papers_correction(params, closure, max_eval=MAX_EVAL))


def _lbfgs(params: list[Tensor], closure: Closure) -> bool | None:
    """It has no status, so a stop of its own counts as a claim."""
    optimizer = fair_lbfgs(params, max_eval=MAX_EVAL)
    optimizer.param_groups[0].update(tolerance_grad=1e-7, tolerance_change=1e-9)
    optimizer.step(closure)
    return True if optimizer.state[params[0]]["func_evals"] < MAX_EVAL else None


def _lbfgsb(params: list[Tensor], closure: Closure) -> bool | None:
    result = from_scipy("L-BFGS-B", maxcor=100, gtol=1e-5, maxfun=MAX_EVAL)(params, closure)
    return None if result.status == 1 else bool(result.success)


Method = Callable[[list[Tensor], Closure], bool | None]
METHODS: dict[str, Method] = {
    "SR1CS": _sr1cs,
    "SR1CS(L=number, M=1.0)": _paper,
    "SR1CS(precondition=False)": partial(_sr1cs, precondition=False),
    "LBFGS": _lbfgs,
    "SciPy L-BFGS-B": _lbfgsb,
}


def judge(fit: FlatFit, method: Method, model: nn.Linear) -> Outcome:
    """Train the model, from where it stands."""
    seen: list[tuple[float, float]] = []

    def largest() -> float:
        return max(p.abs().max().item() for p in model.parameters())

    def closure() -> Tensor:
        model.zero_grad()
        loss = fit.loss(model)
        loss.backward()
        seen.append((loss.item(), largest()))
        return loss

    claim = method(list(model.parameters()), closure)
    last = fit.loss(model).item()
    noise = torch.finfo(fit.design.dtype).eps ** (2 / 3) * abs(last)
    near = (count for count, (loss, _) in enumerate(seen, 1) if loss <= last + noise)
    to_noise = next(near, len(seen))
    solved, growth = last - fit.infimum <= SOLVED * noise, largest() / seen[to_noise - 1][1]
    return Outcome(claim, solved, len(seen), to_noise, growth, largest(), fit.held_out_loss(model))


def _row(label: str, outcomes: list[Outcome]) -> list[object]:
    weights = [outcome.largest_weight for outcome in outcomes]
    return [
        label,
        sum(outcome.solved for outcome in outcomes),
        sum(outcome.is_wrong for outcome in outcomes),
        sum(outcome.claim is None for outcome in outcomes),
        sum(not outcome.growth < 3 for outcome in outcomes),
        sum(outcome.ends_soon for outcome in outcomes),
        f"{median(weights):.0f}, {max(weights):.0e}",
        f"{median(outcome.held_out_loss for outcome in outcomes):.2f}",
        round(median(outcome.evaluations for outcome in outcomes)),
    ]


def run(data: Path) -> Result:
    fits = [FlatFit(design, data) for design in designs()]
    figure, axes = panels(2)
    header = [
        "solved",
        "wrong status",
        "out of evaluations",
        "weights tripled late",
        "ended promptly",
    ]
    header += ["largest weight: median, most", "median held-out loss", "median evaluations"]
    tables = []
    for dtype, panel in zip((torch.float32, torch.float64), axes, strict=True):
        chosen, rows = [fit for fit in fits if fit.design.dtype == dtype], []
        for label, method in METHODS.items():
            models = [fit.model() for fit in chosen]
            outcomes = [
                judge(*pair) for pair in zip(chosen, [method] * len(chosen), models, strict=True)
            ]
            rows.append(_row(label, outcomes))
            panel.semilogy(sorted(outcome.largest_weight for outcome in outcomes), **named(label))
            if label == "SR1CS":
                again = [
                    judge(fit, method, model) for fit, model in zip(chosen, models, strict=True)
                ]
                rows.append(_row("SR1CS, again from its result", again))
        name = str(dtype).removeprefix("torch.")
        panel.set(title=name, xlabel="fits, sorted", ylabel="largest weight")
        tables.append(table([f"{name}, {len(chosen)} fits", *header], rows))
    return tables, figure
