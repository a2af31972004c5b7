"""Where H restarts from a preconditioner, and what that gains."""

import warnings

import pytest
import torch
from scipy.sparse import csr_array
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from examples.common.sparse import SparseRows
from torch_sr1 import SR1CS, minimize

from ..helpers import assert_near, closure_for
from .fits import Fit, table, with_and_without

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


@DTYPES
@pytest.mark.parametrize(("outputs", "columns"), [(1, 12), (1, 150), (5, 12), (5, 40)])
def test_both_calls_take_far_fewer_evaluations(device, correction, dtype, outputs, columns):
    on, off = with_and_without(lambda: Fit(outputs, columns, dtype, device), **correction)
    assert on.evaluations < 0.6 * off.evaluations
    assert (on.restarts, "preconditioned" in str(on), "precond" in str(off)) == (0, True, False)


def sparse(X, layout):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return X.to_sparse(layout=layout)


def added_in_place(f):
    z = f.X @ f.W.T
    z += f.b
    return z


def beside_a_validation(f):
    z = f.model(f.X)
    with torch.no_grad():
        f.model(f.X[:7])
    f.model(f.X[:9])  # It gets no gradient.
    return z


FORMS = {
    "keywords": lambda f: functional.linear(input=f.X, weight=f.W, bias=f.b),
    "X @ W.T": lambda f: f.X @ f.W.T + f.b,
    "W @ X.T": lambda f: (f.W @ f.X.T).T + f.b,
    "addmm": lambda f: torch.addmm(f.b, f.X, f.W.t()),
    "mm": lambda f: f.X.mm(f.W.T) + f.b,
    "three dimensions": lambda f: f.model(f.X.view(20, 30, -1)),
    "COO": lambda f: torch.sparse.mm(f.X.to_sparse(), f.W.T) + f.b,
    "CSR": lambda f: sparse(f.X, torch.sparse_csr) @ f.W.T + f.b,
    "added in place": added_in_place,
    "beside a validation": beside_a_validation,
    "checkpointed": lambda f: checkpoint(f.model, f.X, use_reentrant=False),
}
ONE_OUTPUT = {
    "X @ w": lambda f: f.X @ f.W[0] + f.b,
    "w @ X.T": lambda f: f.W[0] @ f.X.T + f.b,
    "mv": lambda f: torch.mv(f.X, f.W.flatten()) + f.b,
    "a custom function": lambda f: f.rows @ f.W[0] + f.b,
}


@pytest.mark.parametrize(
    ("form", "outputs"),
    [*((form, 3) for form in FORMS), *((form, 1) for form in FORMS | ONE_OUTPUT)],
)
def test_every_way_to_write_the_map_gains_alike(form, outputs):
    fit = Fit(outputs)
    fit.rows = SparseRows(csr_array(fit.X.numpy()), fit.X)
    fit.forward = lambda: (FORMS | ONE_OUTPUT)[form](fit)
    report, plain = fit.solve(), Fit(outputs).solve()
    assert (report.converged, report.preconditioned) == (True, True)
    assert report.evaluations <= plain.evaluations + 3


@pytest.mark.parametrize(
    ("shape", "forward"),
    [
        ((13,), lambda X, p: X @ p[:-1] + p[-1]),
        ((13,), lambda X, p: X @ p[1:] + p[0]),
        ((12,), lambda X, p: X @ p),
        ((13, 3), lambda X, p: X @ p[:-1] + p[-1]),
        ((3, 13), lambda X, p: X @ p[:, 1:].T + p[:, 0]),
        ((36,), lambda X, p: X @ p.view(12, 3)),
    ],
)
def test_minimize_finds_the_weights_within_its_one_tensor(shape, forward):
    X, scores = table()

    def squares(p):
        z = forward(X, p).view(len(X), -1)
        return (z - scores[:, : z.shape[1]]).square().mean() + 1e-3 * p.square().sum()

    result = minimize(squares, X.new_zeros(shape))
    assert (result.converged, result.preconditioned) == (True, True)
    assert result.evaluations < 20


def test_a_bias_that_the_closure_does_not_use_stays():
    fit = Fit()
    fit.forward, before = lambda: fit.X @ fit.W.T, fit.b.item()
    assert fit.solve().preconditioned
    assert (fit.b.item(), fit.calls < 25) == (before, True)


@pytest.mark.parametrize(("outputs", "columns"), [(1, 12), (1, 200), (4, 40)])
def test_on_least_squares_the_new_H_is_the_inverse_hessian(outputs, columns):
    fit, (_, targets) = Fit(outputs, columns), table()
    fit.loss = lambda: (fit.forward() - targets[:, :outputs]).square().sum() + fit.W.square().sum()
    optimizer = fit.optimizer()
    optimizer.solve(fit.closure, callback=lambda report: report.preconditioned)
    H, X = optimizer.inverse_hessian(), functional.pad(fit.X, (0, 1), value=1)
    block = 2 * X.T @ X + 2 * torch.diag(1 - torch.eye(columns + 1)[-1])
    first = [*range(columns), outputs * columns]
    errors = (torch.linalg.eigvals(H[first][:, first] @ block).real - 1).abs()
    assert (errors.median() < 0.01, errors.max() < 0.5) == (True, True)
    assert_near(H, H.T, 0)


def test_a_ridge_on_the_biases_too_is_part_of_the_blocks():
    fit, (_, targets) = Fit(5), table()
    fit.X += 10
    fit.loss = lambda: (
        (fit.forward() - targets).square().mean() + sum(p.square().sum() for p in (fit.W, fit.b))
    )
    assert fit.solve().evaluations < 18


def test_a_softmax_curves_only_by_its_ridge_when_all_scores_shift():
    fit = Fit(5, 40)
    optimizer = fit.optimizer()
    optimizer.solve(fit.closure, callback=lambda report: report.preconditioned)
    shift = torch.cat([torch.randn(40).double().repeat(5), torch.zeros(5)])
    assert_near(optimizer.inverse_hessian() @ shift / 600, shift, 1e-6)


def test_a_maximum_gains_as_a_minimum_does():
    fit = Fit(3)
    report = fit.optimizer(maximize=True).solve(closure_for(lambda: -fit.loss()))
    assert report.evaluations == Fit(3).solve().evaluations


@pytest.mark.parametrize("options", [{"bounds": (-0.2, 0.3)}, {"l1": 1e-3}], ids=str)
@pytest.mark.parametrize("columns", [30, 150])
def test_bounds_and_l1_gain_too(options, columns):
    on, off = with_and_without(lambda: Fit(columns=columns), **options)
    assert on.evaluations < 0.7 * off.evaluations


def test_under_autocast_the_rows_are_seen_in_bfloat16():
    fit = Fit(3, dtype=torch.float32)
    optimizer = fit.optimizer(max_iter=12)
    with torch.autocast("cpu"):
        optimizer.step(fit.closure)
    assert optimizer.report.preconditioned
    assert fit.loss() < 1.01 * Fit(3).solve().loss


def test_a_sweep_of_the_penalty_builds_a_preconditioner_again():
    fit = Fit(5, 40)
    optimizer = fit.optimizer()
    for ridge in (1, 1e-2, 1e-4):
        fit.penalty = lambda ridge=ridge: ridge * fit.W.square().sum()
        report = optimizer.solve(fit.closure)
        assert (report.converged, report.evaluations < 70) == (True, True)


def test_rows_that_show_no_curvature_at_first_are_tried_again():
    """Every residual is in the straight part of Huber's loss until the penalty has been lowered."""
    X, scores = table(columns=40)
    w, ridges = X.new_zeros(40).requires_grad_(), [1.0]
    targets = 1e3 * scores[:, 0].sign()

    def loss():
        return functional.huber_loss(X @ w, targets) + ridges[0] * (w.square() + w**4).sum()

    optimizer = SR1CS([w])
    first = optimizer.solve(closure_for(loss))
    assert (first.iterations > 4, first.preconditioned) == (True, False)
    assert "No row has shown any curvature" in first.refusal
    ridges[0] = 0.0
    assert optimizer.solve(closure_for(loss), max_iter=50).preconditioned


def test_many_rows_are_sampled():
    on, off = with_and_without(lambda: Fit(rows=20_000))
    assert on.evaluations < 0.6 * off.evaluations
