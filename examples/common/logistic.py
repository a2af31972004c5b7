"""The paper's objective: mean log(1 + exp(-b a'x)) + gamma |x|^2 / 2, with gamma = 1 / (10 m)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


def ten_digit_target(minimum: float) -> float:
    """The loss at which f - f* is 1e-10 of f(0) - f*."""
    return minimum + 1e-10 * (math.log(2) - minimum)


class Logistic:
    """The objective for m rows of features and labels of -1 and +1."""

    def __init__(self, features: Tensor, labels: Tensor) -> None:
        self.signed = features * labels[:, None]
        self.m, self.n = features.shape
        self.gamma = 1 / (10 * self.m)

    def zeros(self) -> Tensor:
        return self.signed.new_zeros(self.n)

    def loss(self, x: Tensor) -> Tensor:
        return -logsigmoid(self.signed @ x).mean() + self.gamma / 2 * x.dot(x)

    def accuracy(self, x: Tensor) -> float:
        return (self.signed @ x > 0).double().mean().item()

    def gradient(self, x: Tensor) -> Tensor:
        return self.gamma * x - torch.sigmoid(-(self.signed @ x)) @ self.signed / self.m

    def curvatures(self, x: Tensor) -> Tensor:
        """The weight of each row in the Hessian."""
        margins = self.signed @ x
        return torch.sigmoid(margins) * torch.sigmoid(-margins) / self.m

    def hessian(self, x: Tensor) -> Tensor:
        hessian = self.signed.T @ (self.signed * self.curvatures(x)[:, None])
        hessian.diagonal().add_(self.gamma)
        return hessian

    def smoothness_matrix(self) -> Tensor:
        """X'X / 4m + gamma I, the Hessian at zero."""
        matrix = self.signed.T @ self.signed / (4 * self.m)
        matrix.diagonal().add_(self.gamma)
        return matrix

    def smoothness(self) -> float:
        """L. No Hessian exceeds the one at zero, where every weight has its largest value."""
        return torch.linalg.eigvalsh(self.smoothness_matrix())[-1].item()

    def newton_step(self, x: Tensor) -> Tensor:
        return -torch.linalg.solve(self.hessian(x), self.gradient(x))

    def minimum(self) -> float:
        """f*, by Newton's method with backtracking."""
        x = self.zeros()
        for _ in range(200):
            step, loss = self.newton_step(x), self.loss(x)
            if -self.gradient(x).dot(step) <= 1e-16 * loss:
                break
            while self.loss(x + step) > loss * (1 + 1e-14):
                step /= 2
            x = x + step
        return self.loss(x).item()
