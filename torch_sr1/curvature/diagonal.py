"""Diagonal matrices for a new H, for fits whose parameters differ by orders of magnitude."""

import torch
from torch import Tensor

# Two standard deviations of the logarithm of a normal variable's size.
CHANCE = 2.2
# With rare or unscaled columns, log |g| scatters far more. This many of its standard deviations
# leave about one random start in a thousand with a diagonal.
DEVIATIONS = 3.0


def starting_diagonal(x: Tensor, gradient: Tensor) -> Tensor:
    """diag(x^2) as far as the gradient confirms that x shows the parameters' units, else I.

    If it does, |g_i| goes as 1 / |x_i|, so log |g| against log |x| has a slope near -1. Random
    initial weights, or positions far from the origin, give any slope by chance, the more so the
    less their sizes differ and the more the gradient's do. So the slope is taken at the doubtful
    end of its likely range, and the exponent rises from 0 where that is 0 to 1 where it is -1/4.
    """
    known = (x != 0) & (gradient != 0)
    log_x = torch.where(known, x.abs().log(), 0.0)
    log_g = torch.where(known, gradient.abs().log(), 0.0)
    count = known.sum().clamp_min(1)
    centred = torch.where(known, log_x - log_x.sum() / count, 0.0)
    # The floor keeps entries of equal size from giving 0 / 0.
    spread = centred.dot(centred).clamp_min(1e-3)
    slope = centred.dot(log_g) / spread
    residuals = torch.where(known, log_g - log_g.sum() / count - slope * centred, 0.0)
    scatter = (residuals.dot(residuals) / (count - 1).clamp_min(1)).sqrt()
    slope = slope + (DEVIATIONS * scatter).clamp_min(CHANCE) / spread.sqrt()
    diagonal = relative_diagonal(x) ** (-4 * slope).clamp(0, 1)
    # The first trial has a fixed length in this metric. Wherever the origin is, that must not
    # take it farther than the identity would.
    g = gradient / gradient.abs().max()
    d = diagonal * g
    return diagonal * (g.dot(d) / d.dot(d)).nan_to_num(1.0).clamp(max=1)


def relative_diagonal(x: Tensor) -> Tensor:
    """diag(x^2), which measures each change against the parameter's own size."""
    limits = torch.finfo(x.dtype)
    squares = x.square().clamp_max(limits.max**0.5)
    # A zero shows no unit, and must be free to move.
    known = squares > limits.tiny**0.5
    return torch.where(known, squares, torch.where(known.any(), squares.max(), 1.0))
