"""The convergence check: is any point nearby lower by more than the loss's rounding noise?

`sequence` takes the measurements, and `decide` turns their results into a status. docs/method.md
states what the check promises.
"""
