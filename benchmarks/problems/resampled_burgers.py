"""Burgers' equation by the protocol of Kiyani et al. (arXiv 2501.16371)."""

import math

import torch
from torch import Tensor

from examples.common.burgers import VISCOSITY, derivative, tanh_network
from torch_sr1 import SR1CS

INTERIOR, EDGE, CANDIDATES, EDGE_WEIGHT = 8000, 500, 50_000, 5
ADAM_STEPS, ITERATIONS_PER_DRAW = 1000, 500


def _uniform(count: int) -> Tensor:
    """Rows of (x, t) in [-1, 1] x [0, 1]."""
    points = torch.rand(count, 2, dtype=torch.float64)
    points[:, 0] = 2 * points[:, 0] - 1
    return points


class ResampledBurgers:
    """A 2-20-20-20-20-1 network, with the initial and boundary conditions as penalties."""

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        self.network, self.interior = tanh_network(2, 20, 20, 20, 20, 1), _uniform(INTERIOR)
        self.initial, self.boundary = _uniform(EDGE), _uniform(EDGE)
        self.initial[:, 1] = 0
        self.boundary[:, 0].sign_()

    def residual(self, points: Tensor) -> Tensor:
        x, t = (column.clone().requires_grad_() for column in points.T)
        u = self.network(torch.stack([x, t], dim=1)).squeeze(1)
        u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
        return u_t + u * u_x - VISCOSITY * derivative(u_x, x)

    def closure(self) -> Tensor:
        self.network.zero_grad()
        start = self.network(self.initial).squeeze(1) + torch.sin(math.pi * self.initial[:, 0])
        edges = start.square().mean() + self.network(self.boundary).square().mean()
        loss = self.residual(self.interior).square().mean() + EDGE_WEIGHT * edges
        loss.backward()
        return loss

    def train(
        self, kind: type[SR1CS], iterations: int = 3000, adam_steps: int = ADAM_STEPS
    ) -> None:
        """Adam, and then one H throughout while the points are drawn again by their residuals."""
        adam = torch.optim.Adam(self.network.parameters(), 5e-3, (0.99, 0.999), eps=1e-20)
        for _ in range(adam_steps):
            adam.step(self.closure)
        optimizer = kind(self.network.parameters())
        for done in range(0, iterations, ITERATIONS_PER_DRAW):
            if done:
                candidates = _uniform(CANDIDATES)
                sizes = self.residual(candidates).detach().abs()
                self.interior = candidates[torch.multinomial(sizes / sizes.mean() + 1, INTERIOR)]
            optimizer.solve(self.closure, min(ITERATIONS_PER_DRAW, iterations - done))

    @torch.no_grad()
    def relative_error(self, x: Tensor, t: Tensor, exact: Tensor) -> float:
        u = self.network(torch.stack([x, t], dim=-1)).squeeze(-1)
        return ((u - exact).norm() / exact.norm()).item()
