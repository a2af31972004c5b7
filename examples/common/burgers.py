"""Burgers' equation u_t + u u_x = nu u_xx, with u(x, 0) = -sin(pi x) and u(-1, t) = u(1, t) = 0."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

VISCOSITY = 0.01 / math.pi


def tanh_network(*widths: int) -> nn.Sequential:
    """A float64 network with tanh between its layers."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs, dtype=torch.float64), nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def derivative(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def cole_hopf(x: Tensor, t: Tensor) -> Tensor:
    """The exact solution: a ratio of two Gaussian integrals, by Gauss-Hermite quadrature."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))
    angle = math.pi * (x[..., None] - (4 * VISCOSITY * t[..., None]).sqrt() * nodes)
    share = torch.softmax(weights.log() - angle.cos() / (2 * math.pi * VISCOSITY), dim=-1)
    return -(share * angle.sin()).sum(-1)


class BurgersNetwork(nn.Module):
    """A 2-20-20-20-1 network with the initial and boundary conditions built in."""

    def __init__(self, points: int = 4000, seed: int = 0) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.network = tanh_network(2, 20, 20, 20, 1)
        unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(
            points, dtype=torch.float64
        )
        s = 2 * unit[:, 0] - 1
        # The shock forms at x = 0, and the cube draws the points towards it.
        self.x = (0.15 * s + 0.85 * s**3).requires_grad_()
        self.t = unit[:, 1].clone().requires_grad_()

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        free = self.network(torch.stack([x, t], dim=-1)).squeeze(-1)
        return -torch.sin(math.pi * x) + t * (1 - x * x) * free

    def loss(self) -> Tensor:
        """The mean squared residual of the equation."""
        u = self(self.x, self.t)
        u_x, u_t = torch.autograd.grad(u.sum(), (self.x, self.t), create_graph=True)
        return (u_t + u * u_x - VISCOSITY * derivative(u_x, self.x)).square().mean()

    @torch.no_grad()
    def relative_error(self, x: Tensor, t: Tensor, exact: Tensor) -> float:
        return ((self(x, t) - exact).norm() / exact.norm()).item()
