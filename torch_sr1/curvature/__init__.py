"""H, the inverse Hessian approximation: its start, its storage and its budget."""
