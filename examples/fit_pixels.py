"""Fit a decay to every pixel of a generated image series, with `minimize_batch`."""

import torch
from common.cli import count, parser_for
from common.race import panels, save, table

from torch_sr1 import minimize_batch

NAMES = "amplitude", "decay time", "offset"
TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)


def decay(parameters):
    amplitude, decay_time, offset = parameters[..., None].unbind(-2)
    return amplitude * torch.exp(-TIMES / decay_time) + offset


def true_maps(side: int) -> torch.Tensor:
    """A bright disc, rings of slower decay, and a sloping background."""
    across = torch.linspace(-1, 1, side, dtype=torch.float64).expand(side, side)
    radius = across.hypot(across.T)
    return torch.stack([1 + (radius < 0.6), 0.8 + 0.3 * (8 * radius).cos(), 0.2 * across], -1)


def main() -> None:
    parser = parser_for(__doc__, "fit_pixels.png")
    parser.add_argument("--side", type=count, default=100, help="in pixels (default: %(default)s)")
    args = parser.parse_args()
    torch.manual_seed(0)
    true = true_maps(args.side).flatten(0, 1)
    measured = decay(true) + 0.05 * torch.randn(len(true), len(TIMES))

    result = minimize_batch(
        lambda parameters, pixels: (decay(parameters) - pixels).square().sum(1),
        true.new_tensor([1, 1, 0]).expand_as(true),
        measured,
        bounds=(torch.tensor([0, 0.01, -torch.inf]), None),
        covariance=True,
        progress=True,
    )
    # For a sum of squares, the covariance is scaled by twice the residuals' variance.
    scale = 2 * result.loss / (len(TIMES) - len(NAMES))
    errors = (scale[:, None] * result.covariance.diagonal(0, 1, 2)).sqrt()

    print(result)
    shares = ((result.x - true).abs() < errors).double().mean(0)
    rows = [[name, f"{share:.2f}"] for name, share in zip(NAMES, shares, strict=True)]
    print(table(["", "share of pixels within one standard error"], rows))
    figure, axes = panels(6, columns=3)
    titles = [*NAMES, *(f"standard error of the {name}" for name in NAMES)]
    for panel, title, values in zip(axes, titles, torch.cat([result.x, errors], 1).T, strict=True):
        figure.colorbar(panel.imshow(values.view(args.side, args.side)))
        panel.set(title=title, xticks=[], yticks=[])
    save(figure, args.plot)


if __name__ == "__main__":
    main()
