"""The parts of `scipy_method`. `hess_inv` needs SciPy, so it is imported only on a call."""
