"""Large models: the time to reach the loss that LBFGS has after 300 evaluations."""

from pathlib import Path
from statistics import median

from examples.common.race import above_lowest, draw, lbfgs, panels, race, sr1cs, table

from .output import Result, evaluations_to_target
from .peers import all_methods
from .problems.networks import mnist

# The title, the layer widths, the weight decay, and the history of SR1CS and of LBFGS.
CASES = [
    ("softmax, exact H", (784, 10), 1e-5, None, 100),
    ("softmax, history 50", (784, 10), 1e-5, 50, 50),
    ("784-128-10, history 100", (784, 128, 10), 1e-4, 100, 100),
]


def run(data: Path) -> Result:
    figure, axes = panels(len(CASES), columns=3)
    rows = []
    for panel, (title, widths, decay, history, peer_history) in zip(axes, CASES, strict=True):
        model, ratios = (data / "mnist", widths, decay), []
        for _ in range(3):
            theirs = race(lbfgs(peer_history), *mnist(*model), 300)
            ours = race(sr1cs(history_size=history), *mnist(*model), 1000, theirs.loss)
            ratios.append(ours.seconds / theirs.seconds)
        scipy = race(all_methods(peer_history)["SciPy L-BFGS-B"], *mnist(*model), 1000, theirs.loss)
        without = race(
            sr1cs(history_size=history, precondition=False), *mnist(*model), 1000, theirs.loss
        )
        rows.append(
            [title, *map(evaluations_to_target, (ours, without, scipy)), f"{median(ratios):.2f}"]
        )
        curves = {"SR1CS": ours.losses, "LBFGS": theirs.losses, "SciPy L-BFGS-B": scipy.losses}
        draw(panel, above_lowest(curves), title, "loss above the lowest")
    header = [
        "",
        "evaluations, SR1CS",
        "with precondition=False",
        "SciPy L-BFGS-B",
        "time, SR1CS / LBFGS",
    ]
    return [table(header, rows)], figure
