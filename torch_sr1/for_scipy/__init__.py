"""`scipy_method` and its parts. `hess_inv` needs SciPy, so it is imported only on a call."""
