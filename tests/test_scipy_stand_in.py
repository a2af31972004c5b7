"""Code written for L-BFGS-B runs on `scipy_method` with no other change."""

import pickle
import re
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import rosen, rosen_der

from torch_sr1 import scipy_method

solve = partial(scipy.optimize.minimize, method=scipy_method)
X0 = np.array([-1.0, 1.0, 0.0])
ROWS = np.random.default_rng(0).normal(size=(200, 10))
LABELS = np.sign(ROWS.sum(1) + 2 * np.random.default_rng(1).normal(size=200))


def squares(w):
    return ((ROWS @ w - LABELS) ** 2).mean()


def in_torch(x, dtype=torch.float64):
    w = torch.tensor(x, dtype=dtype, requires_grad=True)
    margins = torch.tensor(ROWS * LABELS[:, None], dtype=dtype) @ w
    (loss := torch.nn.functional.softplus(-margins).mean()).backward()
    return loss.detach().numpy(), w.grad.numpy()


@pytest.mark.parametrize("handed_over_as", [np.float32, np.float64])
def test_a_float32_objective_succeeds(handed_over_as):
    def fun(x):
        return [part.astype(handed_over_as) for part in in_torch(x, torch.float32)]

    result = solve(fun, np.zeros(10), jac=True)
    assert result.success
    assert result.fun == pytest.approx(solve(in_torch, np.zeros(10), jac=True).fun, rel=1e-6)


def test_fun_gets_the_dtype_of_x0():
    dtypes = set()
    result = solve(lambda x: dtypes.add(x.dtype) or rosen(x), X0.astype(np.float32), jac=rosen_der)
    assert (result.success, result.x.dtype, dtypes) == (True, float, {np.dtype(np.float32)})


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(lambda x: np.nan, rosen_der), (lambda x: np.inf, None), (rosen, lambda x: x * np.nan)],
)
def test_a_non_finite_start_is_a_failed_result(fun, jac):
    result = solve(fun, X0, jac=jac)
    assert (result.success, result.status, result.nit, result.nfev) == (False, 2, 0, 1)
    assert "first evaluation is non-finite" in result.message
    np.testing.assert_array_equal(result.x, X0)


def test_basinhopping_goes_on_after_a_start_outside_the_domain():
    options = {"method": scipy_method, "jac": True}
    with np.errstate(invalid="ignore"):
        result = scipy.optimize.basinhopping(
            lambda x: (x - np.log(x), 1 - 1 / x), [1.5], 15, 1.0, 3.0, options, seed=0
        )
    assert result.minimization_failures > 0
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.parametrize("maxfun", [5, 20, 1000])
def test_no_result_is_worse_than_its_start(maxfun):
    result = solve(lambda x: (x - 1) ** 2, [2.0], jac=lambda x: -2 * x, options={"maxfun": maxfun})
    assert result.fun == (result.x[0] - 1) ** 2 <= 1


@pytest.mark.parametrize(
    ("fun", "x0", "bounds"),
    [
        (rosen, [-1.2, 1], None),
        (rosen, np.zeros(6), [(-1, 0.5)] * 6),
        (squares, np.zeros(10), None),
        (lambda w: 1e8 * squares(w), np.zeros(10), [(0.1, None)] * 10),
        (lambda x: ((x - 1) ** 4).sum(), [0, 3, 2.5], None),
        (lambda x: ((x - 1) ** 2).sum(), np.ones(4), None),
        (lambda x: ((x - 1) ** 2).sum(), np.zeros(3), [(0, 1e-9), (0, 0), (-1, 0.2)]),
    ],
)
def test_differences_stay_in_the_bounds_and_take_at_most_three_times_lbfgsbs_calls(fun, x0, bounds):
    points = []
    ours = solve(lambda x: points.append(x) or fun(x), x0, bounds=bounds)
    theirs = solve(fun, x0, bounds=bounds, method="L-BFGS-B")
    assert ours.success
    assert len(points) == ours.nfev <= 3 * theirs.nfev
    assert ours.fun == fun(ours.x) <= theirs.fun * (1 + 1e-9) + 1e-9
    for column, (low, high) in zip(np.array(points).T, bounds or [], strict=False):
        assert low <= column.min() <= column.max() <= (np.inf if high is None else high)


@pytest.mark.parametrize(
    "fun",
    [
        lambda w: 1e-12 * squares(w),
        lambda w: np.float32(squares(w)),
        lambda w: round(squares(w), 7),
    ],
    ids=["tiny", "float32", "rounded"],
)
def test_differences_do_not_succeed_at_a_start_that_only_looks_flat(fun):
    assert squares(solve(fun, np.zeros(10)).x) < solve(squares, np.zeros(10)).fun * (1 + 1e-4)


def test_the_difference_step_may_be_given():
    for options, step in [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 4e-3)]:
        result = solve(lambda x: x @ x, [4.0], options=options | {"maxiter": 0})
        np.testing.assert_allclose(result.jac, 8 + step)


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    ("option", "words"), [("maxiter", "ITERATIONS REACHED"), ("maxfun", "F,G EVALUATIONS EXCEEDS")]
)
def test_limits_have_the_words_that_callers_match_and_may_be_infinite(jac, option, words):
    result = solve(rosen, X0, jac=jac, options={option: 8})
    assert (result.status, result.fun) == (1, rosen(result.x))
    assert re.search(f"TOTAL NO. OF {words} LIMIT", result.message)
    assert option == "maxiter" or result.nfev == 8
    assert solve(rosen, X0, jac=jac, options={option: np.inf}).success


def test_ftol_is_relative_as_in_lbfgsb():
    def fun(x):
        return 1e6 * (rosen(x) + 1)

    losses = []
    result = solve(
        fun,
        X0,
        jac=lambda x: 1e6 * rosen_der(x),
        callback=lambda x: losses.append(fun(x)),
        options={"ftol": 1e-4},
    )
    changes = -np.diff(losses) / losses[:-1]
    assert (result.success, "ftol" in result.message) == (True, True)
    assert changes[-1] <= 1e-4 < changes[changes != 0][:-1].min()


def test_what_callers_always_pass_draws_no_warning():
    options = {"ftol": 0, "maxls": 50, "eps": 1e-8, "iprint": -1, "disp": None}
    assert solve(rosen, X0, jac=rosen_der, hess=scipy.optimize.rosen_hess, options=options).success


@pytest.mark.parametrize("options", [{}, {"maxcor": 2}])
def test_hess_inv_is_an_operator_that_pickles(options):
    result = solve(lambda x: (x @ (x * [1, 4]) / 2, x * [1, 4]), [1, 1], jac=True, options=options)
    operator = pickle.loads(pickle.dumps(result)).hess_inv
    np.testing.assert_allclose(operator.todense(), np.diag([1, 0.25]), atol=0.2)
    np.testing.assert_allclose(operator.T @ np.eye(2), operator.todense(), atol=1e-12)


def test_the_callback_may_use_autograd_even_in_inference_mode():
    with torch.inference_mode():
        assert solve(in_torch, np.zeros(10), jac=True, callback=in_torch).success


def test_a_callback_that_is_falsy_is_called():
    class History(list):
        __call__ = list.append

    assert solve(rosen, X0, jac=rosen_der, callback=(seen := History())).nit == len(seen)


@pytest.mark.parametrize(
    ("dtype", "options"), [(torch.float32, {}), (torch.float64, {"maxiter": 5})]
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore")
def test_botorch_fits_at_the_first_attempt(dtype, options, seed):
    pytest.importorskip("botorch")
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def fitted(**arguments):
        torch.manual_seed(seed)
        x = torch.rand(60, 3, dtype=dtype)
        y = (3 * x).sin().sum(1, keepdim=True) + 0.1 * seed * torch.randn(60, 1)
        model = SingleTaskGP(x, y)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs=arguments).train()
        return -mll(model(x), model.train_targets).item()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss = fitted(method=scipy_method, options=options)
    assert not [w for w in caught if w.category.__name__ == "OptimizationWarning"]
    assert options or loss <= fitted() + 2e-3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_gaussian_process_restarts_from_anywhere():
    from sklearn.gaussian_process import GaussianProcessRegressor

    starts = []

    def optimizer(objective, theta, bounds):
        starts.append(objective(theta)[0])
        result = solve(objective, theta, jac=True, bounds=bounds)
        return result.x, result.fun

    from sklearn.gaussian_process.kernels import RBF

    x = np.linspace(0, 6, 30)[:, None]
    options = {"optimizer": optimizer, "n_restarts_optimizer": 8, "random_state": 0}
    model = GaussianProcessRegressor(1.0 * RBF(0.3), alpha=1e-13, **options).fit(x, np.sin(x))
    assert np.inf in starts
    assert np.isfinite(model.log_marginal_likelihood())


def test_ftol_does_not_end_a_run_at_a_trial_that_rose():
    curvatures, seen = np.logspace(0, 2, 10), []

    def fun(x):
        return curvatures @ x**2 / 2, curvatures * x

    arguments = {"jac": True, "method": scipy_method, "callback": seen.append}
    result = scipy.optimize.minimize(
        fun, np.ones(10), options={"ftol": 1e-12, "L": 10.0}, **arguments
    )
    assert fun(seen[0])[0] < fun(np.ones(10))[0]  # The first iteration has moved x.
    assert result.fun < 1e-9
