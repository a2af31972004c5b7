"""Standard errors, against exact Hessians and statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch import nn
from torch.nn import functional

from benchmarks.problems.nist import read_model
from benchmarks.problems.units import LOSSES, UnscaledFit, designs
from torch_sr1 import SR1CS, minimize

from ..helpers import Job, assert_near, bowl, closure_for, noisy_classes, spd_matrix, vector
from ..test_checkpoint import assert_same

LIMIT = {torch.float32: 2e-3, torch.float64: 1e-7}
DTYPES = pytest.mark.parametrize("dtype", LIMIT, ids=["32", "64"])


def assert_exact(covariance, loss, x, tolerance, free=slice(None)):
    hessian = torch.autograd.functional.hessian(loss, x.detach().cpu().double())[free][:, free]
    units = hessian.diagonal().rsqrt()
    exact = (hessian * units * units[:, None]).inverse() * units * units[:, None]
    errors = exact.diagonal().sqrt()
    relative = (covariance.cpu()[free][:, free] - exact) / errors / errors[:, None]
    assert_near(relative, 0, 2 * tolerance)  # A variance has twice its root's error.


@pytest.mark.parametrize(
    "design",
    [d for d in designs(seed=5, sizes=(4, 30)) if d.zero_start and d.decades == 8],
    ids=lambda design: str(design[:4]),
)
def test_standard_errors_on_unscaled_columns(design):
    fit = UnscaledFit(design)
    X = functional.pad(fit.features, (0, 1), value=1.0)

    def loss(w):
        return LOSSES[design.kind](X.to(w) @ w, fit.targets.to(w)).mean()

    job = Job(loss, minimize(loss, 0 * X[0].double()).x.to(design.dtype))
    assert_exact(job.opt.covariance(job.closure), loss, job.x, LIMIT[design.dtype])
    assert job.calls <= 7 * design.n


@pytest.mark.parametrize("name", ["Misra1a", "Thurber", "MGH10", "Bennett5"])
def test_curve_fits_in_curved_valleys(data, name):
    (fit, _), certified = read_model(data / "nist" / f"{name}.dat")
    job = Job(fit.loss, certified)
    # Bennett5's condition number is 1e9 in any units.
    tolerance = 1e-5 if name == "Bennett5" else 1e-7
    assert_exact(job.opt.covariance(job.closure), fit.loss, certified, tolerance)


def test_the_three_scalings_in_the_docs_give_statsmodels_errors():
    X, y = noisy_classes(300, 4)
    logit, ols = sm.Logit(y.numpy() > 0, X.numpy()).fit(disp=0), sm.OLS(y.numpy(), X.numpy()).fit()
    summed, mean, squares = (
        minimize(loss, 0 * X[0], covariance=True)
        for loss in (
            lambda w: functional.softplus(-y * (X @ w)).sum(),
            lambda w: functional.softplus(-y * (X @ w)).mean(),
            lambda w: (X @ w - y).square().sum(),
        )
    )
    np.testing.assert_allclose(summed.covariance.diag().sqrt(), logit.bse, rtol=1e-7)
    np.testing.assert_allclose((mean.covariance / 300).diag().sqrt(), logit.bse, rtol=1e-7)
    scaled = squares.covariance * 2 * squares.loss / (300 - 4)
    np.testing.assert_allclose(scaled.diag().sqrt(), ols.bse, rtol=1e-7)


@DTYPES
@pytest.mark.parametrize("centre", [(0, 0, 0), (1, 0, 1e3)], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_an_exact_fit_and_a_maximum(device, dtype, centre, sign):
    A, centre = spd_matrix(3, 100), vector(*centre)

    def loss(x):
        return (x - centre.to(x)) @ A.to(x) @ (x - centre.to(x))

    job = Job(lambda x: sign * loss(x), centre.to(dtype), device, maximize=sign < 0)
    assert_exact(job.opt.covariance(job.closure), loss, job.x, LIMIT[dtype])


@DTYPES
def test_no_call_leaves_the_box_and_what_is_held_gets_zero_rows(dtype):
    lower, upper = vector(1, 1 - 1e-6, -9, 0.9999, -9), vector(2, 2, 1 + 1e-6, 1.0001, 9)

    def loss(x):
        return bowl(x) + x.exp().sum()

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return loss(x)

    x, l1 = vector(1, 1, 1, 1, 0).to(dtype), vector(0, 0, 1, 0, 1)
    job = Job(guarded, x, bounds=(lower, upper), l1=l1)
    covariance = job.opt.covariance(job.closure)
    assert not covariance[[0, 4]].any() and not covariance[:, [0, 4]].any()
    assert_exact(covariance, loss, x, LIMIT[dtype], free=slice(1, 4))
    assert not minimize(bowl, x, bounds=(0, 0.5), covariance=True).covariance.any()


@pytest.mark.parametrize("failing_call", [1, 9, 50, None])
def test_everything_is_left_as_it_was(failing_call):
    job = Job(lambda x: bowl(x) + 1, max_iter=5)
    report, saved, x, gradient = job.step(), job.opt.state_dict(), job.x.clone(), job.x.grad
    values, job.calls = gradient.clone(), 0

    def closure():
        loss = job.closure()
        if job.calls == failing_call:
            raise KeyboardInterrupt
        return loss

    if failing_call:
        with pytest.raises(KeyboardInterrupt):
            job.opt.covariance(closure)
    else:
        job.opt.covariance(closure)
    assert_same(job.opt.state_dict(), saved)
    assert (job.opt.report, job.x.grad is gradient) == (report, True)
    assert torch.equal(job.x, x)
    assert torch.equal(gradient, values)


@DTYPES
@pytest.mark.parametrize(
    ("model", "named"),
    [
        (lambda x, t: (x[0] + x[1]) * t + x[2], r"\[0\], \[1\]\."),
        (lambda x, t: x[0] * x[2] * t + x[1], r"\[0\], \[2\]\."),
        (lambda x, t: x[0] * t + x[1] + 0 * x[2], r"\[2\]\."),
    ],
    ids=["repeated", "product", "no effect"],
)
def test_what_the_data_leaves_undetermined_is_named(dtype, model, named):
    t = torch.linspace(0, 1, 20, dtype=dtype)
    y = 2 * t + 0.1 * torch.randn(20)
    with pytest.raises(ValueError, match=f"singular or indefinite.*parameter 0 at {named}"):
        minimize(lambda x: (model(x, t) - y).square().sum(), t.new_ones(3), covariance=True)


def test_a_saddle_and_a_level_without_events_are_named():
    job = Job(lambda x: x @ x + 3 * x[0] * x[1], vector(0, 0, 0))
    with pytest.raises(ValueError, match=r"at \[0\], \[1\]\."):
        job.opt.covariance(job.closure)
    (X, y), model = noisy_classes(100, 3), nn.Linear(3, 1).double()
    X[:, 2] = (y > 0) & (torch.arange(100) < 10)
    optimizer = SR1CS(model.named_parameters())
    optimizer.solve(closure := closure_for(lambda: functional.softplus(-y * model(X)[:, 0]).mean()))
    with pytest.raises(ValueError, match=r"Undetermined: parameter 'weight' at \[0, 2\]\."):
        optimizer.covariance(closure)


def test_a_matrix_beyond_max_memory_is_refused_before_any_call():
    with pytest.raises(ValueError, match="needs 80000000000 bytes"):
        minimize(pytest.fail, torch.zeros(100_000), covariance=True)
    with pytest.raises(ValueError, match="max_memory"):
        Job(x0=torch.zeros(100_000)).opt.covariance(pytest.fail)


def test_a_result_has_a_covariance_only_on_request_and_keeps_it_in_a_pickle():
    assert minimize(bowl, vector(0, 0)).covariance is None
    result = minimize(bowl, vector(0, 0), covariance=True)
    assert torch.equal(pickle.loads(pickle.dumps(result)).covariance, result.covariance)
