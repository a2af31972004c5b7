"""Fits without a penalty, on tables in which some weights have no finite optimum, or no effect."""

import random
from collections.abc import Iterator
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from examples.common.libsvm import find_data_set, read_libsvm

# The mean loss, from the predictions z and the targets y.
LOSSES = {
    "logistic": lambda z, y: functional.binary_cross_entropy_with_logits(z[:, 0], y.to(z.dtype)),
    "softmax": functional.cross_entropy,
    "Poisson": lambda z, y: (z[:, 0].exp() - y * z[:, 0]).mean(),
}
GENERATED = ("rare levels", "absent classes", "repeated columns")
PUBLIC = ("a9a", "w8a")
CLASSES = 3


class Design(NamedTuple):
    table: str
    kind: str
    dtype: torch.dtype
    rows: int
    seed: int


class FlatFit:
    """A linear model with a bias, from `nn.Linear`'s start. As many rows again are held out."""

    def __init__(self, design: Design, data: Path | None = None) -> None:
        self.design = design
        torch.manual_seed(design.seed)
        if design.table in PUBLIC:
            features, labels = _public(data, design.table)
            chosen = torch.randperm(len(labels))[: 2 * design.rows]
            features, labels = features[chosen], (labels[chosen] > 0).long()
        else:
            features, labels = _generated(design.table, 2 * design.rows), None
        if labels is None or design.kind != "logistic":
            labels = _targets(design.kind, features)
        if design.table == "absent classes" and design.kind != "softmax":
            labels *= features[:, 3:6].sum(1) == 0  # Some common levels never have an event.
        self.features, self.held_out = features.to(design.dtype).split(design.rows)
        self.targets, self.held_out_targets = labels.split(design.rows)
        absent = 2 * (design.table == "absent classes")
        self._shape = features.shape[1], CLASSES + absent if design.kind == "softmax" else 1
        self._start = nn.Linear(*self._shape, dtype=design.dtype).state_dict()

    def model(self) -> nn.Linear:
        model = nn.Linear(*self._shape, dtype=self.design.dtype)
        model.load_state_dict(self._start)
        return model

    def loss(self, model: nn.Linear) -> Tensor:
        return LOSSES[self.design.kind](model(self.features), self.targets)

    @torch.no_grad()
    def held_out_loss(self, model: nn.Linear) -> float:
        return LOSSES[self.design.kind](model(self.held_out), self.held_out_targets).item()

    @cached_property
    def infimum(self) -> float:
        """By damped Newton steps in float64, which follow a tail at a steady pace."""
        X = functional.pad(self.features.double(), (0, 1), value=1.0)
        weights, damping = X.new_zeros(X.shape[1], self._shape[1]), 1e-2

        def loss(z: Tensor) -> Tensor:
            return LOSSES[self.design.kind](z, self.targets)

        for _ in range(300):
            z = (X @ weights).requires_grad_()
            (slopes,) = torch.autograd.grad(now := loss(z), z, create_graph=True)
            rows = [torch.autograd.grad(s.sum(), z, retain_graph=True)[0] for s in slopes.T]
            hessian = torch.cat([torch.cat([X.T * c @ X for c in row.T], 1) for row in rows])
            gradient = (slopes.detach().T @ X).flatten()
            hessian.diagonal().add_(damping)
            step = torch.linalg.solve(hessian, gradient)
            trial = weights - step.view(-1, X.shape[1]).T
            if damping < 1e-13 and gradient.dot(step) < 1e-14:
                break
            lower = loss(X @ trial) <= now + 1e-15
            weights, damping = (
                (trial, max(damping / 5, 5e-14)) if lower else (weights, damping * 20)
            )
        return loss(X @ weights).item()


@cache
def _public(data: Path, name: str) -> tuple[Tensor, Tensor]:
    return read_libsvm(find_data_set(data, name))


def _generated(table: str, rows: int) -> Tensor:
    """Two numbers, and two categories whose levels are as rare as Zipf's law makes them."""
    columns = [torch.randn(rows, 2, dtype=torch.float64)]
    for levels in (25, 12):
        level = torch.multinomial(torch.arange(1, levels + 1) ** -1.5, rows, replacement=True)
        columns.append(functional.one_hot(level, levels))
    features = torch.cat(columns, 1)
    if table == "repeated columns":
        return torch.cat([features, features[:, ::3], 2 * features[:, 1:2]], 1)
    return features


def _targets(kind: str, features: Tensor) -> Tensor:
    signal = features @ torch.randn(features.shape[1], CLASSES, dtype=torch.float64)
    signal = (signal - signal.mean(0)) / signal.std(0)
    if kind == "logistic":
        return torch.bernoulli((signal[:, 0] - 1).sigmoid()).long()
    if kind == "softmax":
        return torch.multinomial(signal.softmax(1), 1)[:, 0]
    return torch.poisson((signal[:, 0] / 2 - 1).clamp(max=3).exp()).long()


def designs(seed: int = 0, tables: tuple[str, ...] = GENERATED + PUBLIC) -> Iterator[Design]:
    draw = random.Random(seed)
    for table, kind, dtype in product(tables, LOSSES, (torch.float32, torch.float64)):
        for rows in (1000, 2000, 3000) if table in PUBLIC else (200, 300, 500, 1000):
            yield Design(table, kind, dtype, rows, draw.randrange(10**6))
