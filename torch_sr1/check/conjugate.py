"""Minimising z'Az / 2 - b'z along conjugate directions, all of which are kept.

Conjugate gradients keep only the last direction, and rely on exact products for the rest. With
every direction at hand, a product shows how far its own direction is from being conjugate to them.
Nothing here evaluates the loss.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import normalised, shortest_mixture
from .probe import dot


class Measured(NamedTuple):
    direction: Tensor
    product: Tensor
    """With A."""
    length: Tensor
    """That of the probe which measured the product. The longer, the less of it is rounding."""

    @property
    def curvature(self) -> Tensor:
        return dot(self.direction, self.product)

    def where(self, mask: Tensor, other: "Measured") -> "Measured":
        return Measured(*(one.where(mask, two) for one, two in zip(self, other, strict=True)))


class ConjugateDirections:
    def __init__(self, b: Tensor) -> None:
        self._directions = self._products = b[:, None][:, :0]
        self._curvatures = self._lengths = b[:, :0]
        self.residual = self.least_residual = b
        self.step, self.decrease = torch.zeros_like(b), torch.zeros_like(b[:, :1])

    def next_direction(self) -> Tensor:
        shares = _dots(self._products, self.residual) / self._curvatures
        return normalised(self.residual - _combination(shares, self._directions))

    def corrected(self, new: Measured) -> tuple[Measured, Tensor]:
        """Without its parts along the kept directions, and the curvature that those had added.

        A product's rounding would swamp a direction that took a longer probe, so that one is left.
        """
        shares = _dots(self._directions, new.product) / self._curvatures
        shares *= self._lengths <= new.length
        direction = new.direction - _combination(shares, self._directions)
        product = new.product - _combination(shares, self._products)
        return Measured(direction, product, new.length), dot(shares.square(), self._curvatures)

    def follow_the_slope(self, new: Measured, wanted: Tensor) -> None:
        """Go as far as the probe went, along a direction whose minimum is unknown."""
        move = (new.direction * new.length).where(wanted, 0.0)
        self.step, self.decrease = self.step + move, self.decrease + dot(self.residual, move)

    def advance(self, new: Measured, wanted: Tensor) -> None:
        """Go to the minimum along it, and keep it."""
        direction, product = new.direction.where(wanted, 0.0), new.product.where(wanted, 0.0)
        descent, curvature = dot(self.residual, direction), new.curvature.where(wanted, 1.0)
        self.step = self.step + direction * (descent / curvature)
        self.decrease = self.decrease + descent**2 / curvature / 2
        self._directions = torch.cat([self._directions, direction[:, None]], 1)
        self._products = torch.cat([self._products, product[:, None]], 1)
        self._curvatures = torch.cat([self._curvatures, curvature], 1)
        self._lengths = torch.cat([self._lengths, new.length], 1)
        shares = _dots(self._directions, self.residual) / self._curvatures
        self.residual = self.residual - _combination(shares, self._products)
        self.least_residual = shortest_mixture(self.least_residual, self.residual)


# These two avoid matrix products, which TF32 would round to three digits.


def _dots(vectors: Tensor, vector: Tensor) -> Tensor:
    return (vectors * vector[:, None]).sum(2)


def _combination(shares: Tensor, vectors: Tensor) -> Tensor:
    return (shares[:, :, None] * vectors).sum(1)
