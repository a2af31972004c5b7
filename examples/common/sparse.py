"""A sparse matrix of data whose products are fast in both passes of autograd."""

import warnings

import torch
from scipy.sparse import csr_array, sparray
from torch import Tensor

# With a larger share of its entries non-zero, a matrix is faster dense.
MAX_DENSITY = 0.25


class SparseRows:
    """X and its transpose, both as CSR. torch's own backward pass would transpose every time."""

    def __init__(self, matrix: sparray, like: Tensor) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (_csr_tensor(m, like) for m in (matrix, matrix.T))

    def __matmul__(self, x: Tensor) -> Tensor:
        return _Product.apply(x, self)


def for_products(matrix: sparray, like: Tensor) -> SparseRows | Tensor:
    """The faster layout, on the device and in the dtype of `like`."""
    if is_sparse(matrix):
        return SparseRows(matrix, like)
    return torch.from_numpy(matrix.toarray()).to(like)


def is_sparse(matrix: sparray) -> bool:
    return matrix.nnz <= MAX_DENSITY * matrix.shape[0] * matrix.shape[1]


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context, x: Tensor, matrix: SparseRows) -> Tensor:
        context.matrix = matrix
        return matrix.rows @ x

    @staticmethod
    def backward(context, slopes: Tensor) -> tuple[Tensor, None]:
        return context.matrix.columns @ slopes.contiguous(), None


def _csr_tensor(matrix: sparray, like: Tensor) -> Tensor:
    matrix = csr_array(matrix)
    # MKL takes 32-bit indices, and torch would convert wider ones for every product.
    indices = (torch.from_numpy(part).int() for part in (matrix.indptr, matrix.indices))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        values = torch.from_numpy(matrix.data)
        return torch.sparse_csr_tensor(*indices, values, matrix.shape).to(like.device, like.dtype)
