"""The inverse of a linear model's Hessian, approximated by one block for each output."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The vectors of length n that blocks take besides their matrices.
OTHER_VECTORS = 3


def vectors_of(entries: int, n: int) -> int:
    """What blocks count against the budget if their matrices have this many entries."""
    return math.ceil(entries / n) + OTHER_VECTORS


class Blocks(NamedTuple):
    """For K outputs with c parameters each: their weights, and last their bias if there is one."""

    order: Tensor
    """[K, c]: where each parameter stands in the flat vector."""
    inverses: Tensor
    """[K, c, c], or [K, c] for diagonal blocks. They belong to inputs less their `mean`."""
    mean: Tensor | None
    """[K, c] or [1, c], with a zero for the bias, which alone can make up for centring."""
    shift: Tensor | None
    """[c]: the inverse curvatures for a change of all outputs alike, if the rows ignore that as a
    softmax does. The blocks then apply only to the rest."""
    coupled: Tensor | None = None
    """[n]: 0 for the entries whose rows and columns are zero but for the diagonal, and else 1."""
    basis: Tensor | None = None
    """[s, s]: the directions in which the first s columns of every block are diagonal."""
    others: Tensor | None = None
    """[n]: the diagonal for parameters that are in no block, and zero for the rest."""

    @property
    def n(self) -> int:
        return self.order.numel() if self.others is None else len(self.others)

    @property
    def vectors(self) -> int:
        """The storage that counts against the budget. A diagonal is free, as H's units are."""
        matrices = self.inverses if self.inverses.ndim == 3 else self.basis
        return 0 if matrices is None else vectors_of(matrices.numel(), self.n)

    def with_others(self, curvatures: Tensor) -> "Blocks":
        """Over all n parameters. One that shows no curvature gets the blocks' smallest entry."""
        if self.order.numel() == len(curvatures):
            return self
        others = curvatures.reciprocal().where(curvatures > 0, self._diagonals().min())
        others[self.order] = 0
        return self._replace(others=others)

    def is_over(self, n: int) -> bool:
        """Whether the parts fit each other and n parameters. Those from a file may be anything."""
        (outputs, c), basis = self.order.shape, self.basis
        wanted = torch.ones(n, device="cpu") if self.others is None else self.others.cpu() == 0
        return (
            self.inverses.shape in ((outputs, c), (outputs, c, c))
            and (self.mean is None or self.mean.shape in ((outputs, c), (1, c)))
            and (self.shift is None or len(self.shift) == c)
            and (basis is None or (self.inverses.ndim == 2 and len(basis) == basis.shape[1] <= c))
            and torch.equal(self.order.flatten().sort().values.cpu(), wanted.nonzero()[:, 0])
        )

    def times(self, vectors: Tensor) -> Tensor:
        """The product with a vector, or with each row of a matrix."""
        if self.coupled is None:
            return self._times(vectors)
        return (
            self._times(vectors * self.coupled).mul_(self.coupled).addcmul_(vectors, self._alone())
        )

    def diagonal(self) -> Tensor:
        """That of the blocks alone, which shows the parameters' units."""
        flat = self.inverses.new_zeros(self.n) if self.others is None else self.others.clone()
        flat[self.order] = self._diagonals()
        return flat

    def rows(self, indices: Tensor) -> Tensor:
        every = torch.arange(self.n, device=indices.device)
        return self.times((indices[:, None] == every).to(self.inverses))

    def decoupled(self, part: slice | Tensor) -> "Blocks":
        coupled = self.inverses.new_ones(self.n) if self.coupled is None else self.coupled.clone()
        coupled[part] = 0
        return self._replace(coupled=coupled)

    def _alone(self) -> Tensor:
        assert self.coupled is not None
        return (1 - self.coupled).mul_(self.diagonal())

    def _diagonals(self) -> Tensor:
        if self.inverses.ndim == 3:
            return self.inverses.diagonal(0, 1, 2)
        if self.basis is None:
            return self.inverses
        s = len(self.basis)
        return torch.cat([self.inverses[:, :s] @ self.basis.square().T, self.inverses[:, s:]], 1)

    def _times(self, vectors: Tensor) -> Tensor:
        order = self.order.flatten()
        g = vectors.index_select(-1, order).view(-1, *self.order.shape)
        if self.shift is not None:
            common = g.mean(1, keepdim=True)
            g -= common
        if self.mean is not None:
            g.addcmul_(g[..., -1:].clone(), self.mean, value=-1)
        u = self._times_inverses(g)
        if self.mean is not None:
            u[..., -1] -= torch.linalg.vecdot(u, self.mean)
        if self.shift is not None:
            u += common * self.shift - u.mean(1, keepdim=True)
        out = torch.empty_like(vectors) if self.others is None else vectors * self.others
        u = u.reshape(*vectors.shape[:-1], -1)
        return out.scatter_(-1, order.expand_as(u), u)

    def _times_inverses(self, g: Tensor) -> Tensor:
        """It may overwrite g."""
        if self.inverses.ndim == 3:
            return (g.transpose(0, 1) @ self.inverses).transpose(0, 1)
        if self.basis is None:
            return g.mul_(self.inverses)
        s = len(self.basis)
        in_basis = (g[..., :s].flatten(0, 1) @ self.basis).view(len(g), -1, s)
        g[..., :s] = in_basis.mul_(self.inverses[:, :s]) @ self.basis.T
        g[..., s:] *= self.inverses[:, s:]
        return g
