"""Fit a damped oscillation through `minimize`. Its parameters span seven orders of magnitude."""

import math

import torch
from common.cli import parser_for
from common.race import panels, save, table

from torch_sr1 import minimize


def signal(parameters, t):
    amplitude, decay_time, frequency, phase = parameters
    return amplitude * torch.exp(-t / decay_time) * torch.cos(2 * math.pi * frequency * t + phase)


def main() -> None:
    args = parser_for(__doc__, "curve_fit.png").parse_args()
    torch.manual_seed(0)
    true = torch.tensor([2.5, 4e-4, 5200, 0.6], dtype=torch.float64)
    t = torch.linspace(0, 1e-3, 200, dtype=torch.float64)
    measured = signal(true, t) + 0.1 * torch.randn_like(t)

    guess = torch.tensor([1, 1e-3, 5000, 0.1], dtype=torch.float64)
    # A decay time near zero, or below it, would overflow the model.
    lower = [0, 1e-5, 0, -math.pi]
    result = minimize(
        lambda parameters: (signal(parameters, t) - measured).square().sum(),
        guess,
        bounds=(lower, None),
        covariance=True,
    )

    # For a sum of squares, the covariance is scaled by twice the residuals' variance.
    errors = (2 * result.loss / (len(t) - len(guess)) * result.covariance.diagonal()).sqrt()

    print(result)
    names = "amplitude", "decay time", "frequency", "phase"
    columns = [[f"{value:.4g}" for value in column] for column in (guess, result.x, true)]
    columns.append([f"{error:.2g}" for error in errors])
    print(table(["", "guess", "fit", "true", "standard error"], zip(names, *columns, strict=True)))
    figure, (panel,) = panels(1)
    panel.plot(1e3 * t, measured, ".", color="grey", label="measured")
    panel.plot(1e3 * t, signal(guess, t), ":", label="guess")
    panel.plot(1e3 * t, signal(result.x, t), label="fit")
    panel.set(xlabel="time, ms", ylabel="signal")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
