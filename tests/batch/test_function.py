"""What `minimize_batch` takes as x0, data and `fun`, and that no row costs the others."""

import math
import weakref

import numpy as np
import pytest
import torch

from benchmarks.batch import curve_batch
from benchmarks.problems.curves import CURVES
from torch_sr1 import Status, minimize, minimize_batch

from ..helpers import assert_near
from .test_minimize_batch import rosenbrock

TIMES = torch.linspace(0, 1, 20, dtype=torch.float64)
DECAYS = np.exp(-np.outer([1.0, 2.0, 3.0], TIMES.numpy()))


def decay(k, y):
    return ((-k * TIMES.to(k)).exp() - y).square().sum(-1)


def normal(x, y):
    return -torch.distributions.Normal(x[:, :1], x[:, 1:]).log_prob(y).sum(1)


@pytest.mark.parametrize(
    "array",
    [DECAYS, DECAYS.astype(">f8"), np.asfortranarray(DECAYS), DECAYS[::-1].copy()[::-1]],
    ids=["plain", "big-endian", "Fortran", "reversed"],
)
def test_arrays_and_one_start_for_all_rows(array):
    x0 = np.ones((1, 1))
    assert_near(minimize_batch(decay, x0, array).x[:, 0], [1, 2, 3])
    assert_near(minimize(lambda k: decay(k, torch.tensor(DECAYS[1])), x0).x, 2)
    assert x0 == 1


def test_an_array_of_counts_joins_the_device_of_the_tensors(device):
    counts = np.array([[3], [60_000]], dtype=np.uint16)
    x0 = torch.zeros(1, 1, dtype=torch.float64).to(device)
    assert_near(minimize_batch(lambda x, y: (x - y).square().sum(1), x0, counts).x, [[3], [6e4]])


@pytest.mark.parametrize(
    ("x0", "data", "error", "cause"),
    [
        (np.ones(2), DECAYS, ValueError, r"repeat one start for all, pass x0\[None\]"),
        (np.ones((3, 1)), np.ma.masked_less(DECAYS, 0.1), TypeError, r"data\[0\] has masked"),
        (np.ones((3, 1)), np.array(list("abc")), TypeError, r"data\[0\] must hold numbers"),
        (np.ones((3, 1)), torch.eye(3).to_sparse(), TypeError, r"data\[0\] is sparse"),
    ],
)
def test_other_input_is_refused_by_name(x0, data, error, cause):
    with pytest.raises(error, match=cause):
        minimize_batch(decay, x0, data)


def test_rows_whose_trials_leave_the_domain_take_shorter_steps(device):
    y = torch.randn(30, 20, dtype=torch.float64) * torch.logspace(-2, 1, 30)[:, None]
    x0 = torch.tensor([[0.0, 5.0]], dtype=torch.float64)
    fits = minimize_batch(normal, x0.to(device), y.to(device), covariance=True)
    deviations = y.std(1, correction=0)
    assert fits.converged.all()
    assert_near(fits.x, torch.column_stack([y.mean(1), deviations]), 1e-6)
    assert_near(fits.covariance[:, 0, 0].cpu() * 20 / deviations**2, 1, 1e-5)


@pytest.mark.parametrize("max_memory", [2**31, 3100])
def test_rows_that_raise_at_their_start_are_non_finite_even_as_a_whole_chunk(max_memory):
    y = torch.randn(5, 20, dtype=torch.float64)
    y[[0, 1, 4], 0] = math.nan
    fits = minimize_batch(normal, y.new_tensor([[0, 1]]), y, max_memory=max_memory)
    assert [status is Status.NON_FINITE for status in fits.status] == [1, 1, 0, 0, 1]
    assert_near(fits.x[2:4, 0], y[2:4].mean(1))


@pytest.mark.parametrize(
    ("gap", "is_sound"),
    [
        (math.nan, lambda row: row % 2 == 1),
        (math.nan, lambda row: row == 411),
        (-999.0, lambda row: row % 3 > 0),
    ],
    ids=["every second row", "all rows but one", "a marker in an image's first column"],
)
def test_no_pattern_of_gaps_costs_the_other_rows(gap, is_sound):
    is_sound, counts = is_sound(torch.arange(600)), torch.randint(1, 9, (600, 1)).double()

    def fun(x, y):
        return -torch.distributions.Poisson(x.exp()).log_prob(y).sum(1)

    fits = minimize_batch(fun, 0 * counts, counts.where(is_sound[:, None], gap))
    assert torch.equal(fits.converged, is_sound)
    assert set(fits.status[~is_sound]) == {Status.NON_FINITE}
    assert_near(fits.x[is_sound], counts[is_sound].log(), 1e-6)


def test_a_nan_under_bce_loss_costs_only_its_row():
    X, y = torch.ones(8, 4), torch.tensor([1.0, 1, 1, 0]).expand(8, 4)
    X[5, 0] = math.nan
    loss = torch.nn.BCELoss(reduction="none")
    fits = minimize_batch(lambda w, X, y: loss((w * X).sigmoid(), y).sum(1), X[:1, :1], X, y)
    assert [row for row in range(8) if fits.status[row] is Status.NON_FINITE] == [5]
    assert_near(fits.x[:5], math.log(3), 1e-3)


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (lambda x: float("a fault"), ValueError),
        (lambda x: x[:, 2], IndexError),
        (lambda x: (x[:, 0] * TIMES).sum()[None], RuntimeError),  # One row alone broadcasts.
    ],
)
def test_a_fault_of_fun_gets_out_soon_with_its_own_traceback(fault, error):
    calls = []

    def faulty(x):
        calls.append(1)
        return fault(x)

    with pytest.raises(error) as caught:
        minimize_batch(faulty, torch.zeros(50_000, 2))
    assert caught.traceback[-2].name == "faulty"
    assert len(calls) < 300


def test_data_that_fun_closes_over_is_a_fault_once_a_row_drops_out():
    targets = torch.rand(6, 3)

    def fun(x):
        return torch.nn.functional.binary_cross_entropy_with_logits(
            x, targets, reduction="none"
        ).sum(1)

    with pytest.raises(ValueError, match="Target size"):
        minimize_batch(fun, 3 * torch.randn(6, 3))


def test_a_loss_that_does_not_depend_on_x_is_refused():
    layer = torch.nn.Linear(2, 1)
    with pytest.raises(RuntimeError, match="do not depend on x"):
        minimize_batch(lambda x: layer(x.detach())[:, 0], torch.zeros(3, 2))


def test_a_float32_loss_is_judged_as_float32_when_it_arrives_as_float64():
    y = torch.from_numpy(DECAYS).repeat(10, 1).float() + 0.1 * torch.randn(30, 20)
    x0 = torch.ones(1, 1, dtype=torch.float64)
    exact = minimize_batch(decay, x0, y, covariance=True)
    cast = minimize_batch(lambda k, y: decay(k.float(), y).double(), x0, y, covariance=True)
    assert cast.converged.all()
    assert cast.evaluations.max() <= exact.evaluations.max() + 5
    assert_near(cast.covariance / exact.covariance, 1, 2e-3)


def test_autocast_does_not_keep_every_point_alive():
    A, seen, alive = torch.randn(8, 5), [], []

    def fun(x, y):
        seen.append(weakref.ref(x))
        alive.append(sum(reference() is not None for reference in seen))
        return (torch.nn.functional.linear(x, A) - y).square().sum(1)

    with torch.autocast("cpu"):
        minimize_batch(fun, torch.zeros(20, 5), torch.randn(20, 8), max_iter=5)
    assert max(alive) <= 3


def test_a_check_at_the_last_iteration_adds_none():
    x0 = torch.randn(20, 20, dtype=torch.float64)
    assert minimize_batch(rosenbrock, x0, max_iter=64).iterations.max() == 64


def test_lines_far_from_zero_take_about_as_many_rounds_as_near_it():
    def peak(p, x):
        return p[:, :1] * (-(((x - p[:, 1:2]) / p[:, 2:3]) ** 2) / 2).exp() + p[:, 3:]

    def rounds(centre):
        torch.manual_seed(0)
        x, guess = centre + torch.linspace(-10, 10, 60), torch.tensor([[10, centre, 2, 1]])
        y = peak(guess + 0.3 * torch.randn(200, 4), x) + 0.3 * torch.randn(200, 60)
        fits = minimize_batch(lambda p, y: (peak(p, x) - y).square().sum(1), guess, y)
        assert fits.converged.all()
        return fits.evaluations.float().quantile(0.95)

    assert rounds(6563.0) <= 1.4 * rounds(0.0)


def test_a_large_batch_comes_in_blocks_and_no_peak_strays():
    batch, sizes = curve_batch(CURVES["Gaussian peak"], 6000), []
    fits = batch._replace(fun=lambda x, y: sizes.append(len(x)) or batch.fun(x, y)).solve()
    assert max(sizes) < 6000 or torch.get_num_threads() > 2
    assert_near(batch.fun(fits.x, *batch.data), fits.loss, 1e-12)
    assert fits.loss.max() < 0.05
    assert fits.evaluations.max() < 80


def test_a_coarsely_rounded_parameter_leaves_the_others_their_digits():
    def fun(x, y):
        return 1 + (x[:, 0] - 1e6) ** 2 + 1e-2 * (x[:, 1:] - y).square().sum(1)

    y = torch.randn(20, 2)
    fits = minimize_batch(fun, torch.tensor([[1e6 + 3, 0, 0]]), y)
    assert fits.converged.all()
    assert_near(fits.x[:, 1:], y, 0.05)
