"""The paper's objective: mean log(1 + exp(-b a'x)) + gamma |x|^2 / 2, with gamma = 1 / (10 m)."""

import math

import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn.functional import logsigmoid

from .sparse import SparseRows, is_sparse


def ten_digit_target(minimum: float) -> float:
    """The loss at which f - f* is 1e-10 of f(0) - f*."""
    return minimum + 1e-10 * (math.log(2) - minimum)


class Logistic:
    """The objective for m rows of features and labels of -1 and +1."""

    def __init__(self, features: Tensor, labels: Tensor) -> None:
        self.signed = features * labels[:, None]
        self._like, (self.m, self.n) = labels.new_empty(0).to(features), features.shape
        self.gamma = 1 / (10 * self.m)

    def zeros(self) -> Tensor:
        return self._like.new_zeros(self.n)

    def loss(self, x: Tensor) -> Tensor:
        return -logsigmoid(self.signed @ x).mean() + self.gamma / 2 * x.dot(x)

    def accuracy(self, x: Tensor) -> float:
        return (self.signed @ x > 0).double().mean().item()

    def gradient(self, x: Tensor) -> Tensor:
        return self.gamma * x - self._sum_of_rows(torch.sigmoid(-(self.signed @ x))) / self.m

    def curvatures(self, x: Tensor) -> Tensor:
        """The weight of each row in the Hessian."""
        margins = self.signed @ x
        return torch.sigmoid(margins) * torch.sigmoid(-margins) / self.m

    def hessian(self, x: Tensor) -> Tensor:
        hessian = self._gram(self.curvatures(x))
        hessian.diagonal().add_(self.gamma)
        return hessian

    def smoothness_matrix(self) -> Tensor:
        """X'X / 4m + gamma I, the Hessian at zero."""
        matrix = self._gram() / (4 * self.m)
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

    def _sum_of_rows(self, weights: Tensor) -> Tensor:
        return weights @ self.signed

    def _gram(self, weights: Tensor | None = None) -> Tensor:
        return self.signed.T @ (self.signed if weights is None else self.signed * weights[:, None])


class SparseLogistic(Logistic):
    """The same objective, with no dense copy of the rows."""

    def __init__(self, features: csr_array, labels: Tensor) -> None:
        self.signed = SparseRows(features * labels.numpy()[:, None], labels)
        self._like, (self.m, self.n) = labels, features.shape
        self.gamma = 1 / (10 * self.m)

    def _sum_of_rows(self, weights: Tensor) -> Tensor:
        return self.signed.columns @ weights

    def _gram(self, weights: Tensor | None = None) -> Tensor:
        columns = self.signed.columns
        if weights is not None:
            columns = columns.clone()
            columns.values().mul_(weights[columns.col_indices()])
        return (columns @ self.signed.rows).to_dense()


def logistic_on(features: csr_array, labels: Tensor) -> Logistic:
    """In the faster layout."""
    if is_sparse(features):
        return SparseLogistic(features, labels)
    return Logistic(torch.from_numpy(features.toarray()), labels)
