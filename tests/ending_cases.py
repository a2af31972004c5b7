"""The table of endings: each loss and start, with its right point and status.

`test_endings.py` runs every case through every form of the method, in both dtypes. A case is built
anew for each dtype, after the seed has been set.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn import functional

from torch_sr1 import Status

from .helpers import bowl, rosenbrock

CONVERGED, UNBOUNDED = Status.PRECISION_LIMIT, Status.UNBOUNDED
CASES = {}


class Case(NamedTuple):
    fun: Callable
    start: object
    status: object = CONVERGED
    """The right one, or a set of those that would be true."""
    x: object = None
    """The right point, up to signs if `any_sign`."""
    x_slack: float = 1
    """By how much the usual tolerance of x is widened. It is 0 where x must be exact."""
    loss: float | None = None
    """The least loss. A run that converges must be within `noises` of it."""
    bounds: tuple | None = None
    any_sign: bool = False
    noises: float = 0.4
    """That is five digits in float32. More where the loss is noisier than its size says."""
    raises_unless_batched: type | None = None
    """Where the forms must differ: only a batch takes an error at a search's trial for a domain."""


def case(make):
    CASES[make.__name__.replace("_", " ")] = make
    return make


def plain(name, *fields, **named):
    CASES[name] = lambda dtype: Case(*fields, **named)


def with_gradient(loss, gradient):
    """A function with this value and that gradient."""
    return lambda x: loss(x.detach()) + (x - x.detach()) @ gradient(x.detach())


def newton_minimum(fun, x):
    """The loss at the minimum next to x, in float64."""
    x = torch.as_tensor(x, dtype=torch.float64)
    for _ in range(15):
        x = x - torch.linalg.solve(
            torch.autograd.functional.hessian(fun, x), torch.func.grad(fun)(x)
        )
    return fun(x).item()


# Steep starts, and losses with few digits.

plain("exp wall", lambda x: (x.exp() - x).sum(), [60, 1, -2], x=0, loss=3)
plain("quartic wall", lambda x: (x**4 + (x - 1) ** 2).sum(), [1e7, 3], loss=0.578546847875556)
plain("cosh wall", lambda x: (x[0] - 1e4).square() + x[1].cosh(), [1e4, 50], loss=1)
plain("stiff", lambda x: (1e9 * x[0]).square() + 1e-3 * (x[1] - 5).square() + 1, [1, 0], loss=1)
plain("tiny", lambda x: (1e9 * (x - 1e-9)).cosh().sum() * 1e-18, [3e-8, 0], loss=2e-18)
plain("exact fit", rosenbrock, [0.2, -0.3, 0.1], x=1)
plain("quartic zero", lambda x: ((x - 1) ** 4).sum(), [0.2, -0.3, 0.1], x=1)
plain("rounded loss", lambda x: (x - 1).cosh().log().sum(), [3, -2], x=1)


@case
def cancelled_loss(dtype):
    offset = 1e6 if dtype == torch.float64 else 1e2
    return Case(lambda x: bowl(x) + offset - offset, [3, -2], x=1)


for size in (1e1, 1e4, 1e6):
    for start in ([1.001, 0, 0.3], [0.8, 0.2, 0.4]):

        def deviance_of_exact_counts(dtype, size=size, start=start):
            t = torch.linspace(-3, 3, 40, dtype=dtype)
            counts = size * ((-t * t / 2).exp() + 0.3)

            def fun(p):
                mean = size * (p[0] * (-((t - p[1]) ** 2) / 2).exp() + p[2])
                return 2 * (mean - counts + counts * (counts.log() - mean.log())).sum()

            return Case(fun, start, x=[1, 0, 0.3], x_slack=10)

        CASES[f"deviance of {size:g} counts from {start[0]}"] = deviance_of_exact_counts


@case
def model_that_cancels(dtype):
    t = torch.linspace(80, 800, 14, dtype=dtype)

    def model(b):
        return b[0] * (1 - (1 + 2 * b[1] * t.to(b)) ** -0.5)

    y = model(t.new_tensor([636, 2.08e-4])) + 0.05 * torch.randn_like(t)

    def fun(b):
        return (model(b) - y.to(b)).square().sum()

    return Case(fun, [600, 2e-4], loss=newton_minimum(fun, [636, 2.08e-4]), noises=100)


# Saddles.

plain("saddle", lambda x: (x * x - 1).square().sum(), [0, 0], x=1, any_sign=True)
for unit in (1e-5, 1e5):
    for side in (None, (0, None), (None, 0)):
        plain(
            f"saddle in units of {unit:g} within {side}",
            lambda x, unit=unit: x[1] ** 2 - (x[0] / unit) ** 2 + (x[0] / unit) ** 4 + 1,
            [0, 0],
            loss=0.75,
            bounds=side,
        )
plain(
    "saddle beside a bound that pushes back",
    lambda x: x[0] - 50 * x[0] ** 2 + 1e4 * x[0] ** 4 - 0.1 * x[1] ** 2 + x[1] ** 4 + 1,
    [0, 0],
    x=[0, 0.05**0.5],
    bounds=([0, -1], [0.01, 1]),
    any_sign=True,
)


for duration in (0.05, 10):

    def saturation_from_zeros(dtype, duration=duration):
        """With a negative amplitude and rate, the curve would straighten on a way to infinity."""
        t = duration * torch.linspace(0.02, 1, 20, dtype=dtype)
        y = 1.1 - (-3 * t / duration).exp() + 0.02 * torch.randn_like(t)

        def fun(p):
            return (p[0] * (1 - (-p[1] * t.to(p)).exp()) + p[2] - y.to(p)).square().sum()

        return Case(fun, [0, 0, y.mean()], loss=newton_minimum(fun, [1, 3 / duration, 0.1]))

    CASES[f"saturation over {duration:g} from zeros"] = saturation_from_zeros


# Narrow valleys.

for seed in range(4):

    def years_and_money(dtype, seed=seed):
        torch.manual_seed(seed)
        Z = functional.pad(torch.randn(400, 3), (0, 1))
        X = Z * torch.tensor([3, 2e5, 15, 0]) + torch.tensor([2015, 7e5, 45, 1])
        y = torch.bernoulli((Z @ torch.tensor([0.8, -0.6, 0.4, 0])).sigmoid())

        def fun(w, X=X):
            return functional.binary_cross_entropy_with_logits(X.to(w) @ w, y.to(w))

        basis = torch.linalg.qr(X.double()).Q
        least = newton_minimum(lambda w: fun(w, basis), [0] * 4)
        return Case(fun, torch.rand(4) - 0.5, loss=least, noises=10)

    CASES[f"years and money {seed}"] = years_and_money


@case
def curved_valley_in_which_float32_stalls(dtype):
    """The run stalls hundreds of noises above the minimum, and only the check sees that."""

    def fun(x):
        return 1 + 30 * (x[1] - x[0] ** 2) ** 2 + 3e-3 * (x[0] - 3) ** 2

    return Case(fun, [5, 25], {CONVERGED, Status.STALLED}, loss=1, noises=10)


# Plateaus.

for start in (40, 200):
    plain(
        f"start on a plateau at {start}",
        lambda x: ((-x[0]).exp() - 0.5) ** 2 + (x[1] - 1) ** 2,
        [start, 0],
        x=[math.log(2), 1],
    )


def decay(dtype, duration):
    t = duration * torch.linspace(0.1, 1, 30, dtype=dtype)
    return t, 80 * (-4 * t / duration).exp() + torch.randn_like(t)


for duration in (6e3, 1e7):

    def rate_of_zero(dtype, duration=duration):
        t, y = decay(dtype, duration)

        def fun(p):
            return (p[0] * (-p[1] * t.to(p)).exp() - y.to(p)).square().sum()

        return Case(fun, [y.max(), 0], loss=newton_minimum(fun, [80, 4 / duration]))

    CASES[f"rate of zero over {duration:g}"] = rate_of_zero


# The first step overshoots the well. Only the way back to the start leaves that plateau.
plain(
    "plateau between the start and zero",
    lambda x: 1 + (1 - (500 * (x - 5)).exp()).square().sum(),
    [5.003],
    x=5,
    loss=1,
)


@case
def dip_that_starts_as_a_peak(dtype):
    """The peak hides beyond the data, and bringing it back only raises the loss."""
    t = torch.linspace(0, 10, 40, dtype=dtype)

    def model(p):
        return p[0] * (-((t.to(p) - p[1]) ** 2) / 2).exp() + p[2]

    truth = t.new_tensor([-600, 9, 2000])
    y = model(truth) + 20 * torch.randn_like(t)

    def fun(p):
        return (model(p) - y.to(p)).square().sum()

    return Case(fun, [500, 12, y.mean()], loss=newton_minimum(fun, truth))


@case
def sigmoid_on_a_raw_income(dtype):
    income = 5e4 + 1e4 * torch.randn(200, dtype=dtype)
    y = torch.bernoulli(((income - 5e4) / 1e4).sigmoid())

    def fun(w):
        return functional.binary_cross_entropy((w[0] * income.to(w) + w[1]).sigmoid(), y.to(w))

    return Case(fun, [0.5, 0.2], loss=newton_minimum(fun, [0, 0]))


for background in (1e-2, 1e-6):

    def small_background(dtype, background=background):
        t = torch.linspace(0, 25, 128, dtype=dtype)
        counts = torch.poisson(3000 * (-t / 2.5).exp() + 5)

        def fun(p):
            mean = p[0] * (-t.to(p) / p[1]).exp() + p[2]
            return (mean - counts.to(p) * mean.log()).sum()

        return Case(fun, [2000, 1.5, background], loss=newton_minimum(fun, [3000, 2.5, 5]))

    CASES[f"background that starts at {background:g}"] = small_background


def empty_voxel(y):
    t = torch.linspace(0.01, 0.3, 12, dtype=y.dtype)
    return lambda p: (p[0] * (-t.to(p) / p[1]).exp() - y.to(p)).square().sum()


@case
def voxel_of_zeros(dtype):
    return Case(empty_voxel(torch.zeros(12, dtype=dtype)), [100, 0.08], bounds=(1e-6, None))


@case
def voxel_that_wants_no_amplitude(dtype):
    y = -torch.rand(12, dtype=dtype) - 0.5
    return Case(empty_voxel(y), [100, 0.08], loss=y.square().sum().item(), bounds=(1e-6, None))


@case
def voxel_that_wants_an_endless_lifetime(dtype):
    y = torch.linspace(0.2, 0.8, 12, dtype=dtype)
    least = (y - y.mean()).square().sum().item()
    return Case(empty_voxel(y), [1, 0.08], loss=least, bounds=(1e-6, None), noises=2)


for seed in range(3):

    def voxel_of_noise(dtype, seed=seed):
        """The first point is negative, or a lifetime that falls to zero would fit it alone."""
        torch.manual_seed(seed)
        y = torch.randn(12).to(dtype).index_fill(0, torch.tensor(0), -1)
        return Case(empty_voxel(y), [100, 0.08], bounds=(1e-6, None))

    CASES[f"voxel of noise {seed}"] = voxel_of_noise


@case
def voxel_that_only_its_first_point_fits(dtype):
    """The amplitude grows and the lifetime falls without limit, along a curved valley."""
    y = torch.tensor([1.6, -0.2, 0.5, -1, 1, -1, 1, -1, 0.5, -1, 1, -1], dtype=dtype)
    endings = {CONVERGED, UNBOUNDED, Status.STALLED, Status.MAX_ITER}
    infimum = y[1:].double().square().sum().item()
    return Case(empty_voxel(y), [100, 0.08], endings, loss=infimum, noises=10, bounds=(1e-6, None))


# Losses without a minimum, and some that only look so.

plain("unbounded valley", lambda x: x[0] ** 2 - x[1], [1, 2], UNBOUNDED)
plain("unbounded oblique valley", lambda x: (x[0] - 2 * x[1]) ** 2 - x.sum(), [1, 2], UNBOUNDED)


@case
def negative_minimum_far_out(dtype):
    counts = 1e10 * (1 + torch.rand(30, 3, dtype=dtype))

    def fun(mean):
        return (mean - counts.to(mean) * mean.log()).sum()

    return Case(fun, [1, 2, 3], loss=fun(counts.double().mean(0)).item())


def margins(dtype):
    X = torch.randn(50, 5, dtype=dtype)
    return X * (X @ torch.randn_like(X[0])).sign()[:, None]


@case
def separable_rows(dtype):
    X = margins(dtype)
    return Case(lambda w: functional.softplus(-X @ w).mean(), [0] * 5, UNBOUNDED)


@case
def separable_rows_with_a_tiny_penalty(dtype):
    X = margins(dtype)
    return Case(lambda w: functional.softplus(-X @ w).mean() + 1e-16 * w.dot(w), [0] * 5)


@case
def separable_rows_with_a_squared_hinge(dtype):
    X = margins(dtype)
    return Case(lambda w: (1 - X.to(w) @ w).relu().square().mean(), [0] * 5, loss=0)


plain("wall that levels off", lambda x: (-x).exp().sum() + 1e-3, [0.5], loss=1e-3)
plain("steep wall that levels off", lambda x: 1e30 * (-x).exp().sum() + 7e4, [0.5], loss=7e4)


@case
def steep_gumbel_fit(dtype):
    data = -12 - 0.35 * (-torch.rand(150, dtype=dtype).log()).log()

    def fun(w):
        z = w[1].exp() * (data.to(w) - w[0])
        return (z + (-z).exp() - w[1]).mean()

    return Case(fun, [0, 1], loss=newton_minimum(fun, [-12, 1.05]))


# The edge of the domain.

plain("minimum beyond the domain", lambda x: (x + 0 * x.sqrt()).sum(), [1], Status.NON_FINITE)
plain(
    "no finite neighbour",
    lambda x: x.sum() + torch.where(x == 0, 0, math.nan).sum(),
    [0],
    Status.NON_FINITE,
)
plain("infinite slope on a bound", lambda x: x.sqrt().sum(), [1], x=0, x_slack=0, bounds=(0, 10))


@case
def distribution_that_raises_near_the_origin(dtype):
    def fun(x):
        torch.distributions.Normal(0, x[0] - 2)
        return 1 + (x[0] - 3) ** 2 + x[1] ** 2

    return Case(fun, [3.2, 0], x=[3, 0])


@case
def factorisation_that_only_the_ending_breaks(dtype):
    eye = torch.eye(4, dtype=dtype)
    target = torch.linalg.cholesky(eye + 0.9 * (1 - eye)) * (1 + 1e-12)

    def fun(rho):
        return (torch.linalg.cholesky(eye + rho * (1 - eye)) - target).square().sum()

    return Case(fun, [0.99 if dtype == torch.float64 else 0.91], x=0.9)


@case
def search_that_leaves_the_domain(dtype):
    def fun(scale):
        return -torch.distributions.Normal(0, scale).log_prob(scale.new_tensor(1e-3)).sum()

    return Case(fun, [50], x=1e-3, raises_unless_batched=ValueError)


# Losses that are not smooth, and gradients that are not the loss's.

ANY_ENDING = {CONVERGED, Status.SEARCH_FAILED, Status.STALLED}
plain(
    "ridge that slopes gently",
    lambda x: 1 + (x[0] - x[1]).abs() + 0.01 * (x.sum() - 3) ** 2,
    [1, 1.000001],
    ANY_ENDING,
    loss=1,
    noises=4,
)
plain(
    "step in the loss",
    lambda x: 1 + (x - 2).square().sum() + 5 * (x[0] > 1),
    [0.0],
    Status.SEARCH_FAILED,
    x=1,
)
for name, (loss, gradient) in {
    "cached loss": (lambda x: 2.0, torch.ones_like),
    "forgotten penalty": (lambda x: bowl(x) + x.dot(x), torch.func.grad(bowl)),
    "biased gradient": (lambda x: 1 + x.dot(x), lambda x: 2 * x + 0.3),
    "reversed gradient": (bowl, lambda x: -torch.func.grad(bowl)(x)),
}.items():
    plain(name, with_gradient(loss, gradient), [0.5, -2, 3], Status.SEARCH_FAILED)
plain(
    "dropout", lambda x: 1 + (x - torch.rand_like(x)).square().sum(), [3, 4], Status.SEARCH_FAILED
)
