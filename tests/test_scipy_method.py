import dataclasses
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

from torch_sr1 import SR1CS, Status, scipy_method

solve = partial(scipy.optimize.minimize, method=scipy_method)
X0 = [-1, 1, 0]


@pytest.mark.parametrize("together", [False, True])
def test_args_and_either_kind_of_jac(together):
    calls = []

    def fun(x, shift):
        calls.append(1)
        x -= shift  # SciPy's methods allow this too.
        return (np.array([rosen(x)]), list(rosen_der(x))) if together else rosen(x)

    result = solve(fun, X0, args=2.0, jac=together or (lambda x, shift: rosen_der(x - shift)))
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert 0 < result.nit < result.njev == result.nfev
    assert len(calls) <= result.nfev
    np.testing.assert_allclose(result.x, 3)
    assert result.fun == rosen(result.x - 2)
    np.testing.assert_array_equal(result.jac, rosen_der(result.x - 2))


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None), (0.3, 0.3)],
        np.array([[-2, 0.5]] * 3),
        Bounds([0, 0, 0.6], [1, 0.7, np.inf]),
        Bounds(-1, 0.5),
    ],
)
def test_bounds_give_what_slsqp_finds(bounds):
    theirs = solve(rosen, [0, 0, 0], jac=rosen_der, bounds=bounds, method="SLSQP", tol=1e-14)
    ours = solve(rosen, [0, 0, 0], jac=rosen_der, bounds=bounds)
    assert ours.success
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_both_callback_signatures_and_stop_iteration():
    points, results = [], []

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    assert solve(rosen, X0, jac=rosen_der, callback=points.append).nit == len(points)
    stopped = solve(rosen, X0, jac=rosen_der, callback=stop_at_three)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    np.testing.assert_array_equal([result.x for result in results], points[:3])
    assert stopped.fun == results[-1].fun == rosen(points[2])


@pytest.mark.parametrize("maxiter", [0, 4])
def test_maxiter(maxiter):
    result = solve(rosen, X0, jac=rosen_der, options={"maxiter": maxiter})
    assert (result.success, result.status, result.nit) == (False, 1, maxiter)
    assert "iteration limit" in result.message


def test_tol_and_options():
    run = partial(solve, rosen, X0, jac=rosen_der)
    assert 1e-9 < np.abs(run(tol=1e-2).jac).max() <= 1e-2
    assert run(options={"gtol": 1e-2}).nfev == run(tol=1e-2).nfev
    assert run(options={"max_eval": 7, "L": 1000, "M": 1}).nfev == 7
    with pytest.warns(OptimizeWarning, match="xatol"):
        assert run(options={"xatol": 1e-3}).success


@pytest.mark.parametrize(
    "arguments",
    [
        *({"constraints": empty} for empty in ({}, [], None, np.array([]))),
        *({"options": {"gtol": gtol}} for gtol in (-1, -np.inf, np.nan, np.float32(-1))),
    ],
)
def test_empty_constraints_and_a_gtol_that_cannot_be_met_change_nothing(arguments):
    result, plain = (solve(rosen, X0, jac=rosen_der, **given) for given in (arguments, {}))
    assert (result.success, result.x.tolist()) == (True, plain.x.tolist())


@pytest.mark.parametrize("arguments", [{"tol": np.inf}, {"options": {"gtol": np.inf}}])
def test_an_infinite_gtol_is_met_at_the_start(arguments):
    result = solve(rosen, X0, jac=rosen_der, **arguments)
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"jac": lambda x: x[:2]}, "gradient has 2 entries"),
        ({"constraints": {"type": "eq", "fun": sum}}, "not constraints"),
        ({"constraints": [scipy.optimize.LinearConstraint(np.ones(3), 0, 1)]}, "not constraints"),
        ({"bounds": [(0, 1), (0, 1)]}, "each of 3 variables"),
        ({"bounds": (0, 1)}, "each of 3 variables"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        solve(rosen, X0, **{"jac": rosen_der} | arguments)


def test_the_package_imports_without_scipy():
    program = "import sys; sys.modules['scipy'] = None; import torch_sr1"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("option", [{"maximize": True}, {"l1": 1.0}, {"process_group": object()}])
def test_an_option_that_would_change_what_fun_means_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"does not take the option {next(iter(option))}"):
        scipy.optimize.minimize(rosen, [0, 0], method=scipy_method, options=option)


def test_max_iter_is_maxiter():
    options = {"max_iter": 3, "maximize": False}
    assert scipy.optimize.minimize(rosen, [0, 0], method=scipy_method, options=options).nit == 3


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_torchs_default_device_plays_no_part(jac):
    with torch.device("meta"):
        result = scipy.optimize.minimize(
            rosen, [0, 0], jac=jac, bounds=[(-2, 2)] * 2, method=scipy_method
        )
        vector = np.array([1j, 2])[::-1]
        assert result.hess_inv @ vector == pytest.approx(result.hess_inv.todense() @ vector)
    assert result.x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("name", ["eps", "finite_diff_rel_step"])
@pytest.mark.parametrize("step", [1e-4, 3e-3, 0.1, 0.5, 1.0, 3.0])
def test_a_coarse_step_gives_no_false_success(name, step):
    for fun in (rosen, lambda x: 1 + np.sum((x - 1) ** 2)):
        result = scipy.optimize.minimize(fun, [-1.2, 1], method=scipy_method, options={name: step})
        assert (result.success, result.fun - fun(np.ones(2)) < 1e-6) == (True, True)


@pytest.mark.parametrize(("maxiter", "status"), [(1000, 0), (1, 1)])
def test_a_check_that_passes_on_coarse_differences_is_not_believed(monkeypatch, maxiter, status):
    """It can pass where they vanish. That is rare, so the first run is made to claim it."""
    solve = SR1CS.solve

    def passes_early(optimizer, closure, _, callback):
        monkeypatch.setattr(SR1CS, "solve", solve)
        report = solve(optimizer, closure, 1, callback=callback)
        return dataclasses.replace(report, status=Status.PRECISION_LIMIT)

    monkeypatch.setattr(SR1CS, "solve", passes_early)
    options = {"eps": 1e-3, "maxiter": maxiter}
    result = scipy.optimize.minimize(rosen, [-1.2, 1], method=scipy_method, options=options)
    assert (result.status, result.fun < 1e-6) == (status, status == 0)
