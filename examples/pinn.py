"""Solve Burgers' equation with a physics-informed network, with SR1CS and with LBFGS.

The network and its loss are in common/burgers.py. The defaults take a few minutes on a CPU.
"""

import torch
from common.burgers import BurgersNetwork, cole_hopf
from common.cli import count, parser_for
from common.race import draw, lbfgs, panels, race, save, sr1cs
from matplotlib.colors import LogNorm


def main() -> None:
    parser = parser_for(__doc__, "pinn.png")
    parser.add_argument("--points", type=count, default=4000, help="default: %(default)s")
    parser.add_argument("--evaluations", type=count, default=3000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    grid = torch.linspace(-1, 1, 256).double(), torch.linspace(0, 1, 100).double()
    x, t = torch.meshgrid(grid, indexing="ij")
    exact, solutions, curves = cole_hopf(x, t), {}, {}
    for name, method in {"SR1CS": sr1cs(), "LBFGS": lbfgs()}.items():
        network = BurgersNetwork(args.points, args.seed)
        trace = race(method, network.parameters(), network.loss, args.evaluations)
        solutions[name], curves[name] = network(x, t).detach(), trace.losses
        error = network.relative_error(x, t, exact)
        print(
            f"{name}: loss {trace.loss:.1e}, relative L2 error {error:.1e}, {trace.seconds:.0f} s"
        )

    figure, axes = panels(4)
    draw(axes[1], curves, "Training", "mean squared residual")
    maps = [(axes[0], "u, by SR1CS", solutions["SR1CS"], {"cmap": "RdBu_r"})]
    for panel, (name, u) in zip(axes[2:], solutions.items(), strict=True):
        error = (u - exact).abs().clamp_min(1e-7)
        maps.append((panel, f"|error|, {name}", error, {"norm": LogNorm(1e-7, 1e-1)}))
    for panel, title, values, colours in maps:
        figure.colorbar(panel.pcolormesh(t.numpy(), x.numpy(), values.numpy(), **colours))
        panel.set(title=title, xlabel="t", ylabel="x")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
