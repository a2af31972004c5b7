"""Physics-informed networks, at a fixed number of evaluations."""

from pathlib import Path
from statistics import geometric_mean, median

from examples.common.burgers import BurgersNetwork
from examples.common.race import COLOURS, Method, Trace, draw, panels, race, table
from torch_sr1 import SR1CS

from .output import Result
from .peers import BROYDEN, torch_methods
from .problems.networks import burgers_reference, poisson
from .problems.resampled_burgers import ResampledBurgers

SEEDS = range(3)


def poisson_median(method: Method) -> Trace:
    """Of three seeds, the run with the median loss."""
    traces = [race(method, *poisson(seed), budget=2000) for seed in SEEDS]
    return sorted(traces, key=lambda trace: trace.loss)[1]


def run(data: Path) -> Result:
    """One seed's error moves severalfold with rounding, so the median of three counts."""
    reference = burgers_reference(data / "pinn" / "burgers_shock.mat")
    rows, curves = [], {}
    for label, method in torch_methods().items():
        runs = []
        for seed in SEEDS:
            network = BurgersNetwork(seed=seed)
            trace = race(method, network.parameters(), network.loss, budget=5000)
            runs.append((network.relative_error(*reference), trace))
        errors = [error for error, _ in runs]
        error, trace = runs[errors.index(median(errors))]
        rows.append([label, *(f"{value:.1e}" for value in (*errors, error))])
        curves[label] = trace.losses
    figure, (panel,) = panels(1)
    draw(panel, curves, "Burgers network", "mean squared residual")
    return [
        table(["relative L2 error", *(f"seed {seed}" for seed in SEEDS), "median"], rows)
    ], figure


def resampled(data: Path) -> Result:
    """Kiyani et al.'s protocol. One seed's error moves severalfold with rounding."""
    reference, rows = burgers_reference(data / "pinn" / "burgers_shock.mat"), []
    figure, (panel,) = panels(1)
    for label, kind in {"SR1CS": SR1CS, "self-scaled Broyden": BROYDEN}.items():
        errors = []
        for seed in SEEDS:
            problem = ResampledBurgers(seed)
            problem.train(kind)
            errors.append(problem.relative_error(*reference))
        rows.append([label, *(f"{error:.1e}" for error in [*errors, geometric_mean(errors)])])
        panel.semilogy([label] * len(errors), errors, "o", color=COLOURS[label])
    panel.set(title="Burgers, with resampling", ylabel="relative L2 error")
    header = ["relative L2 error", *(f"seed {seed}" for seed in SEEDS), "geometric mean"]
    return [table(header, rows)], figure
