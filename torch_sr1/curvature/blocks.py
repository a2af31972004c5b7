"""The inverse of a linear model's Hessian, approximated by one block for each output."""

from typing import NamedTuple

import torch
from torch import Tensor

# The vectors of length n that blocks take besides their matrices.
OTHER_VECTORS = 3


class Blocks(NamedTuple):
    """For K outputs with c parameters each: their weights, and last their bias if there is one."""

    order: Tensor
    """[K, c]: where each parameter stands in the flat vector."""
    inverses: Tensor
    """[K, c, c], or [K, c] for diagonal blocks. They belong to inputs less their `mean`."""
    mean: Tensor | None
    """[c], with a zero for the bias. None without a bias, which alone can make up for centring."""
    shift: Tensor | None
    """[c]: the inverse curvatures for a change of all outputs alike, if the rows ignore that as a
    softmax does. The blocks then apply only to the rest."""
    coupled: Tensor | None = None
    """[n]: 0 for the entries whose rows and columns are zero but for the diagonal, and else 1."""

    @property
    def vectors(self) -> int:
        """The storage that counts against the budget, in vectors of length n."""
        return self.order.shape[1] + OTHER_VECTORS if self.inverses.ndim == 3 else 0

    def is_over(self, n: int) -> bool:
        """Whether the parts fit each other and n parameters. Those from a file may be anything."""
        outputs, c = self.order.shape
        return (
            self.inverses.shape in ((outputs, c), (outputs, c, c))
            and all(part is None or len(part) == c for part in (self.mean, self.shift))
            and torch.equal(self.order.flatten().sort().values.cpu(), torch.arange(n, device="cpu"))
        )

    def times(self, vectors: Tensor) -> Tensor:
        """The product with a vector, or with each row of a matrix."""
        if self.coupled is None:
            return self._times(vectors)
        alone = vectors * (1 - self.coupled) * self.diagonal()
        return self._times(vectors * self.coupled).mul_(self.coupled).add_(alone)

    def diagonal(self) -> Tensor:
        """That of the blocks alone, which shows the parameters' units."""
        return self._flat(self.inverses.diagonal(0, 1, 2) if self.vectors else self.inverses)

    def rows(self, indices: Tensor) -> Tensor:
        every = torch.arange(self.order.numel(), device=indices.device)
        return self.times((indices[:, None] == every).to(self.inverses))

    def decoupled(self, part: slice | Tensor) -> "Blocks":
        coupled = torch.ones_like(self.diagonal()) if self.coupled is None else self.coupled.clone()
        coupled[part] = 0
        return self._replace(coupled=coupled)

    def _times(self, vectors: Tensor) -> Tensor:
        g = vectors.reshape(-1, vectors.shape[-1])[:, self.order]
        if self.shift is not None:
            common = g.mean(1, keepdim=True)
            g -= common
        if self.mean is not None:
            g = g.addcmul(g[..., -1:], self.mean, value=-1)
        u = (
            (g.transpose(0, 1) @ self.inverses).transpose(0, 1)
            if self.vectors
            else g * self.inverses
        )
        if self.mean is not None:
            u[..., -1] -= u @ self.mean
        if self.shift is not None:
            u += common * self.shift - u.mean(1, keepdim=True)
        return self._flat(u).view(vectors.shape)

    def _flat(self, by_output: Tensor) -> Tensor:
        flat = by_output.new_empty(*by_output.shape[:-2], self.order.numel())
        flat[..., self.order] = by_output
        return flat
