"""H as the operator that L-BFGS-B returns."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from ..optimizer import SR1CS


class HessInv(LinearOperator):  # type: ignore[misc]
    """It holds the optimizer, so that a product needs no dense matrix and a result pickles."""

    def __init__(self, optimizer: SR1CS, n: int) -> None:
        super().__init__(np.float64, (n, n))
        self._optimizer = optimizer

    def _matvec(self, vector: NDArray[Any]) -> NDArray[Any]:
        if np.iscomplexobj(vector):
            return np.asarray(self._matvec(vector.real) + 1j * self._matvec(vector.imag))
        copy = torch.from_numpy(np.array(vector, dtype=float).ravel())
        return self._optimizer._times_inverse_hessian(copy).numpy()

    def _adjoint(self) -> "HessInv":
        return self

    def todense(self) -> NDArray[Any]:
        return self._optimizer.inverse_hessian().double().numpy()
