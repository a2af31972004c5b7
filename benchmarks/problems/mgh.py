"""Functions of Moré, Garbow and Hillstrom, ACM TOMS 7 (1981), as residual vectors.

These are the ones given by a formula alone. Of those that need a table of data, three are in
NIST's collection (MGH09, MGH10 and MGH17).
"""

from collections.abc import Iterator
from math import pi

import torch
from torch import Tensor, atan, cat, cos, exp, sin, stack
from torch.nn.functional import pad

from .fit import Fit


def _count(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64)


def rosenbrock(x):
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x):
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return stack([1e4 * x.prod() - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x):
    return stack([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2])


def beale(x):
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _count(3))


def jennrich_sampson(x):
    i = _count(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x):
    turn = atan(x[1] / x[0]) / (2 * pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


def gulf(x):
    t = _count(99) / 100
    y = 25 + (-50 * t.log()) ** (2 / 3)
    return exp(-((y - x[1]).abs() ** x[2]) / x[0]) - t


def box_3d(x):
    t = _count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.view(-1, 4).T
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs_exp6(x):
    t = _count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x):
    powers = (_count(29) / 29)[:, None] ** torch.arange(len(x))
    fitted = powers[:, :-1] @ (_count(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return cat([fitted, stack([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_1(x):
    return cat([1e-5**0.5 * (x - 1), (x.dot(x) - 0.25)[None]])


def penalty_2(x):
    i, e = _count(len(x)), exp(x / 10)
    pairs = e[1:] + e[:-1] - exp(i[1:] / 10) - exp(i[:-1] / 10)
    small = 1e-5**0.5 * cat([pairs, e[1:] - exp(x.new_tensor(-0.1))])
    return cat([small, stack([x[0] - 0.2, i.flip(0).dot(x * x) - 1])])


def variably_dimensioned(x):
    total = _count(len(x)).dot(x - 1)
    return cat([x - 1, stack([total, total**2])])


def trigonometric(x):
    return len(x) - cos(x).sum() + _count(len(x)) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x):
    return cat([x[:-1] + x.sum() - len(x) - 1, (x.prod() - 1)[None]])


def boundary_value(x):
    h, padded = 1 / (len(x) + 1), pad(x, (1, 1))
    return 2 * x - padded[:-2] - padded[2:] + h * h * (x + h * _count(len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = _count(len(x)) / (len(x) + 1)
    kernel = torch.minimum(t, t[:, None]) * (1 - torch.maximum(t, t[:, None]))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def broyden_tridiagonal(x):
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = x.new_ones(len(x), len(x)).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


def linear_full_rank(x):
    return pad(x, (0, 20 - len(x))) - 2 * x.sum() / 20 - 1


def linear_rank_1(x):
    return _count(20) * _count(len(x)).dot(x) - 1


def chebyquad(x):
    z, residuals = 2 * x - 1, []
    previous, current = torch.ones_like(z), z
    for i in range(1, len(x) + 1):
        residuals.append(current.mean() + (0 if i % 2 else 1 / (i * i - 1)))
        previous, current = current, 2 * z * current - previous
    return stack(residuals)


_GRID = _count(10) / 11
# Each function with its standard start and the highest of its published minima.
FUNCTIONS = [
    (rosenbrock, [-1.2, 1], 0),
    (freudenstein_roth, [0.5, -2], 48.9842),
    (powell_badly_scaled, [0, 1], 0),
    (brown_badly_scaled, [1, 1], 0),
    (beale, [1, 1], 0),
    (jennrich_sampson, [0.3, 0.4], 124.362),
    (helical_valley, [-1, 0, 0], 0),
    (gulf, [5, 2.5, 0.15], 0),
    (box_3d, [0, 10, 20], 0),
    (powell_singular, [3, -1, 0, 1], 0),
    (wood, [-3, -1, -3, -1], 0),
    (brown_dennis, [25, 5, -5, -1], 85822.2),
    (biggs_exp6, [1, 2, 1, 1, 1, 1], 5.65565e-3),
    (watson, [0] * 9, 1.39976e-6),
    (rosenbrock, [-1.2, 1] * 5, 0),
    (powell_singular, [3, -1, 0, 1] * 3, 0),
    (penalty_1, _count(10), 7.08765e-5),
    (penalty_2, [0.5] * 10, 2.93660e-4),
    (variably_dimensioned, 1 - _count(10) / 10, 0),
    (trigonometric, [0.1] * 10, 0),
    (brown_almost_linear, [0.5] * 10, 0),
    (boundary_value, _GRID * (_GRID - 1), 0),
    (integral_equation, _GRID * (_GRID - 1), 0),
    (broyden_tridiagonal, [-1] * 10, 0),
    (broyden_banded, [-1] * 10, 0),
    (linear_full_rank, [1] * 10, 10),
    (linear_rank_1, [1] * 10, 20 * 19 / (2 * 41)),
    (chebyquad, _count(8) / 9, 3.51687e-3),
]


def mgh_fits() -> Iterator[Fit]:
    """Each function from x0 and 10 x0. Where x0 is zero, the far start is 10 in every entry."""
    for residuals, start, minimum in FUNCTIONS:
        near = torch.as_tensor(start, dtype=torch.float64)
        far = 10 * near if near.any() else near + 10
        # The minima are published to six digits.
        target = minimum * (1 + 1e-5) + 1e-14
        for label, x0 in (("x0", near), ("10x0", far)):
            yield Fit(f"{residuals.__name__}({len(x0)})/{label}", residuals, x0, target)
