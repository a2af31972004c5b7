"""Physics-informed networks, at a fixed number of evaluations."""

from pathlib import Path

from examples.common.burgers import BurgersNetwork
from examples.common.race import Method, Trace, draw, panels, race, table

from .output import Result
from .peers import all_methods
from .problems.networks import burgers_reference, poisson


def poisson_median(method: Method) -> Trace:
    """Of three seeds, the run with the median loss."""
    traces = [race(method, *poisson(seed), budget=2000) for seed in range(3)]
    return sorted(traces, key=lambda trace: trace.loss)[1]


def run(data: Path) -> Result:
    reference = burgers_reference(data / "pinn" / "burgers_shock.mat")
    rows, curves = [], ({}, {})
    for label, method in all_methods().items():
        smooth, network = poisson_median(method), BurgersNetwork()
        shock = race(method, network.parameters(), network.loss, budget=5000)
        numbers = smooth.loss, shock.loss, network.relative_error(*reference)
        rows.append([label, *(f"{number:.1e}" for number in numbers)])
        curves[0][label], curves[1][label] = smooth.losses, shock.losses
    figure, axes = panels(2)
    for panel, title, losses in zip(axes, ("Poisson", "Burgers"), curves, strict=True):
        draw(panel, losses, f"{title} network", "mean squared residual")
    return [table(["", "Poisson loss", "Burgers loss", "Burgers relative L2 error"], rows)], figure
