"""A diagonal quadratic with condition number 1e8: cheap to evaluate and slow to solve."""

import time

import torch

from torch_sr1 import SR1CS


class Quadratic:
    def __init__(self, n: int) -> None:
        self.weights = torch.logspace(0, 8, n, dtype=torch.float64)
        self.x = torch.ones(n, dtype=torch.float64, requires_grad=True)

    def loss(self) -> torch.Tensor:
        return self.x.dot(self.weights * self.x) / 2

    def seconds_per_iteration(self, optimizer: SR1CS, iterations: int) -> float:
        """The mean over the next iterations, without the closure's time."""
        inside = 0.0

        def closure() -> torch.Tensor:
            nonlocal inside
            inside -= time.perf_counter()
            loss = self.loss()
            loss.backward()
            inside += time.perf_counter()
            return loss

        began = time.perf_counter()
        report = optimizer.solve(closure, max_iter=iterations)
        seconds = time.perf_counter() - began - inside
        if report.iterations < iterations or report.restarts:
            raise RuntimeError(f"the timed run did not keep one H to the end:\n{report}")
        return seconds / iterations
