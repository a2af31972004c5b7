"""Parameters, closure and ranks, seen as f(x) and g(x) on one vector."""
