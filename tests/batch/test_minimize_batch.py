"""`minimize_batch`, through the public call."""

import math
import pickle

import pytest
import torch
from torch.nn import functional

from benchmarks.batch import Batch, bootstrap, curve_batch
from benchmarks.problems import flat, units
from benchmarks.problems.curves import CURVES
from torch_sr1 import Status, minimize, minimize_batch

from ..helpers import assert_near, vector
from ..simulated_device import NAME, counts

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
CURVE = CURVES["dose-response"]


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def linear_model(kind):
    return lambda w, X, y: units.LOSSES[kind]((X @ w[..., None])[..., 0], y).mean(1)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("is_bounded", [False, True])
def test_curve_fits_end_where_minimize_does(name, is_bounded):
    assert curve_batch(CURVES[name], 8, is_bounded).judge().tolist() == [8, 8, 8, 0]


def test_bootstrap_fits_end_where_minimize_does():
    assert bootstrap(resamples=6).judge().tolist() == [6, 6, 6, 0]


@DTYPES
def test_the_result_has_the_form_of_x0_and_nothing_given_is_changed(device, dtype):
    x0, centres = torch.randn(2, 5, 2, 3, dtype=dtype).to(device)
    before, seen = torch.stack([x0, centres]), []

    def fun(x, centre):
        seen.append(len(x))
        return (x - centre).cosh().sum((1, 2))

    result = minimize_batch(fun, x0, centres, bounds=(-9, 9), covariance=True)
    assert (result.x.dtype, result.x.device, result.converged.all()) == (dtype, x0.device, True)
    assert_near(result.x, centres, 1e-3 if dtype == torch.float32 else 1e-7)
    assert_near(result.loss, 6, 1e-5)
    assert_near(result.covariance, torch.eye(6), 1e-3)
    assert torch.equal(torch.stack([x0, centres]), before)
    assert sum(seen) == result.evaluations.sum() > result.iterations.sum() > 0
    assert 0 < min(seen) < 5


@DTYPES
@pytest.mark.parametrize("kind", units.LOSSES)
def test_converged_holds_in_any_units(dtype, kind):
    designs = [d for d in units.designs(3, (8,)) if (d.kind, d.dtype) == (kind, dtype)]
    fits = [units.UnscaledFit(design) for design in designs]
    X = torch.stack([functional.pad(fit.features, (0, 1), value=1.0) for fit in fits])
    y, fun = torch.stack([fit.targets for fit in fits]), linear_model(kind)
    result = minimize_batch(fun, 0 * X[:, 0], X, y)
    assert result.converged.all()
    losses = fun(result.x.double(), X.double(), y.double())
    assert_near(losses, [fit.minimum() for fit in fits], units.TOLERANCE[dtype])


@DTYPES
def test_flat_directions_do_no_harm(dtype):
    fits = [
        flat.FlatFit(flat.Design("absent classes", "logistic", dtype, 200, s)) for s in range(4)
    ]
    X = torch.stack([fit.features for fit in fits])
    x, y = 0 * X[:, 0], torch.stack([fit.targets for fit in fits]).to(dtype)
    for _ in range(2):
        result = minimize_batch(linear_model("logistic"), x, X, y)
        x = result.x
        assert result.converged.all()
        assert_near(result.loss, [f.infimum for f in fits], 3 * torch.finfo(dtype).eps ** (2 / 3))
        assert x.abs().max() < 300


@DTYPES
def test_exact_fits_and_losses_with_few_digits_converge_from_any_start(dtype):
    x0 = torch.randn(20, 3, dtype=dtype) / 3
    for fun in (rosenbrock, lambda x: (x - 1).cosh().log().sum(1), lambda x: ((x - 1) ** 4).sum(1)):
        result = minimize_batch(fun, x0)
        assert result.converged.all()
        assert_near(result.x, 1, 1e-3)


def test_kinks_and_wrong_gradients_are_not_converged_above_the_minimum():
    X = torch.randn(30, 40, 3, dtype=torch.float64)

    def median(w, X, y):
        return ((X @ w[..., None])[..., 0] - y).abs().mean(1)

    def biased(x):
        return 1 + (x * x).sum(1) + 1e-3 * (x - x.detach()).sum(1)

    assert not minimize_batch(
        median, 0 * X[:, 0], X, X[..., 0] + torch.randn(30, 40)
    ).converged.any()
    # A row's only probe may happen to lie across so small a bias.
    assert list(minimize_batch(biased, X[:, 0]).status).count(Status.SEARCH_FAILED) >= 29


@DTYPES
def test_a_bad_row_gets_its_own_status_and_changes_no_other(dtype):
    X = torch.randn(7, 30, 3, dtype=dtype)
    y, x0 = (X[..., 0] + 2 * torch.randn(7, 30) > 0).to(dtype), 0 * X[:, 0]
    tilt = torch.zeros_like(x0)

    def fun(w, X, y, tilt):
        return linear_model("logistic")(w, X, y) + (tilt * w).sum(1)

    sound = minimize_batch(fun, x0, X, y, tilt)
    X[0, 0, 0], x0[1, 1], y[2], tilt[3] = math.nan, math.inf, X[2, :, 0] > 0, 100
    result = minimize_batch(fun, x0, X, y, tilt, covariance=True)
    assert list(result.status[:4]) == [Status.NON_FINITE] * 2 + [Status.UNBOUNDED] * 2
    assert result.converged.tolist() == [False] * 4 + [True] * 3
    assert torch.equal(result.x[:2], x0[:2])
    assert result.covariance.isnan().any(2).any(1).tolist()[::4] == [True, False]
    assert_near(result.x[4:], sound.x[4:], 1e-3 if dtype == torch.float32 else 1e-8)
    assert (
        str(result)
        == "3 of 7 problems converged\n  3 PRECISION_LIMIT\n  2 NON_FINITE\n  2 UNBOUNDED"
    )


@DTYPES
def test_bounds_differ_by_row_and_fun_is_never_called_outside(dtype):
    lower = torch.rand(12, 4, dtype=dtype) * 2 - 1
    upper = lower + torch.rand_like(lower) * (torch.rand_like(lower) < 0.8) * 2

    def fun(x, lower, upper):
        assert ((lower <= x) & (x <= upper)).all()
        return (x - 0.3).cosh().sum(1) + x.sum(1) ** 2

    result = minimize_batch(fun, 0 * lower, lower, upper, bounds=(lower, upper), covariance=True)
    assert result.converged.all()
    for row, box in enumerate(zip(lower, upper, strict=True)):
        alone = minimize(lambda x, b=box: fun(x[None], *b)[0], box[0], bounds=box, covariance=True)
        assert_near(result.x[row], alone.x, 1e-3 if dtype == torch.float32 else 1e-7)
        assert_near(result.covariance[row], alone.covariance, 1e-3)


def test_a_singular_rows_covariance_is_nan():
    result = minimize_batch(
        lambda x, on: (x.sum(1) - 1) ** 2 + on * x[:, 0] ** 2 + 1,
        torch.zeros(2, 2, dtype=torch.float64),
        vector(0, 1),
        covariance=True,
    )
    assert result.covariance[0].isnan().all()
    assert_near(result.covariance[1], [[0.5, -0.5], [-0.5, 1]])


def test_limits_and_tolerances():
    x0 = torch.zeros(3, 4, dtype=torch.float64)
    limited = minimize_batch(rosenbrock, x0, max_iter=5)
    assert (set(limited.status), limited.iterations.tolist()) == ({Status.MAX_ITER}, [5] * 3)
    loose = minimize_batch(rosenbrock, x0, tolerance_grad=1e-2)
    assert (set(loose.status), loose.converged.all()) == ({Status.GRADIENT_TOLERANCE}, True)
    assert (loose.loss > 1e-12).all()


def test_chunks_change_nothing_and_the_bar_counts_every_row(capsys):
    x0, measured = CURVE.draw(25)
    whole, sizes = minimize_batch(CURVE.loss, x0, measured, bounds=(x0 / 2, None)), []
    chunked = minimize_batch(
        lambda x, y: sizes.append(len(x)) or CURVE.loss(x, y),
        x0,
        measured,
        bounds=(x0 / 2, None),
        max_memory=41_000,
        progress=True,
    )
    assert max(sizes) == 10
    assert_near(chunked.x, whole.x, 1e-6)
    assert "25/25" in capsys.readouterr().err


def test_an_empty_batch_and_a_pickle():
    with torch.inference_mode():
        result = minimize_batch(pytest.fail, torch.zeros(0, 3), bounds=(0, 1), covariance=True)
    result = pickle.loads(pickle.dumps(result))
    assert (result.x.shape, result.covariance.shape, len(result.status)) == ((0, 3), (0, 3, 3), 0)
    with pytest.raises(ValueError, match="format version 3"):
        result.__setstate__(result.__getstate__() | {"format_version": 3})


@pytest.mark.parametrize(
    ("fun", "x0", "data", "options", "error", "cause"),
    [
        (torch.sum, torch.zeros(3, 2), [], {}, ValueError, r"one loss for each.*shape \(\)"),
        (lambda x: x.detach()[:, 0], torch.zeros(3, 2), [], {}, TypeError, "detach"),
        (None, torch.zeros(3, 2), [torch.zeros(4)], {}, ValueError, r"data\[0\].*3 starts"),
        (None, torch.zeros(3, 2), [[1, 2, 3]], {}, TypeError, r"data\[0\] must be a tensor"),
        (None, torch.zeros(3, 10**4), [], {}, ValueError, "one problem of 10000 parameters needs"),
        (None, torch.zeros(3, 2).long(), [], {}, TypeError, "floating-point"),
        (None, torch.zeros(()), [], {}, ValueError, "a row of numbers"),
        (None, torch.zeros(3, 2), [], {"bounds": (torch.ones(3), 2)}, ValueError, "broadcast"),
        (None, torch.zeros(3, 2), [], {"max_iter": 0}, ValueError, "max_iter"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fun, x0, data, options, error, cause):
    with pytest.raises(error, match=cause):
        minimize_batch(fun, x0, *data, **options)


@pytest.mark.skipif(not NAME, reason="torch cannot simulate a device here")
def test_the_hosts_work_does_not_grow_with_the_batch():
    def cost(rows):
        batch, calls = Batch(rosenbrock, torch.zeros(rows, 2, dtype=torch.float64).to(NAME)), []
        counts.clear()
        batch._replace(fun=lambda x: calls.append(1) or rosenbrock(x)).solve()
        return counts["kernels"], counts["waits"] / len(calls)

    assert cost(2) == cost(500)
    assert cost(2)[1] < 3
