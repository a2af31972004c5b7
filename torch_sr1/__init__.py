"""A dense quasi-Newton optimizer for PyTorch: SR1 with a correction strategy.

The names below are the public interface. The submodules are private.
"""

from .batch.solve import minimize_batch
from .for_scipy.method import scipy_method
from .functional import MinimizeResult, minimize
from .measure.smoothness import estimate_smoothness
from .optimizer import SR1CS
from .report import BatchResult, Report, Status

__version__ = "0.7.0"
__all__ = [
    "SR1CS",
    "BatchResult",
    "MinimizeResult",
    "Report",
    "Status",
    "estimate_smoothness",
    "minimize",
    "minimize_batch",
    "scipy_method",
]
