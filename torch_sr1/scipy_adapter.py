"""Released programs and pickles find `scipy_method` under this name."""

from .for_scipy.method import scipy_method

__all__ = ["scipy_method"]
