"""Where there is no preconditioner, the run is the plain one, and the report says why."""

import pytest
import torch
from torch import nn

from torch_sr1 import minimize

from ..helpers import rosenbrock
from .fits import Fit, Model, assert_runs_as_without, changed, is_watched, logistic, table


def failing_in_torch_when_watched(fit):
    return fit.model(fit.X @ fit.X if is_watched() else fit.X)


def in_chunks_that_change(fit):
    sizes = 2 + fit.calls % 20
    return torch.cat([fit.model(rows) for rows in fit.X.chunk(sizes)])


NOT_LINEAR = {
    "weights that are transformed": (lambda f: f.X @ f.W.tanh().T + f.b, "No product or lookup"),
    "inputs that depend on the bias": (lambda f: (f.X + f.b).tanh() @ f.W.T, "multiplies"),
    "a scale in the bias's place": (lambda f: f.X @ f.W.T * f.b.exp(), "multiplies"),
    "another loss when watched": (lambda f: f.model(f.X) * (1 + is_watched()), "was watched"),
    "an error of torch's when watched": (failing_in_torch_when_watched, "was watched"),
    "vmap": (lambda f: torch.vmap(lambda w: f.X @ w)(f.W).T + f.b, "vmap"),
    "parts that overlap": (lambda f: f.model(f.X) + f.X[:, 3:] @ f.W[:, 3:].T, "overlap"),
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_where_it_does_not_apply_it_costs_one_call(correction, name):
    forward, reason = NOT_LINEAR[name]
    assert assert_runs_as_without(changed(forward=forward), reason=reason, **correction) == 1


def test_chunks_that_change_are_refused():
    report = changed(forward=in_chunks_that_change)().solve()
    assert (report.converged, "from call to call" in report.refusal) == (True, True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("order", "strength"), [(1, 1), (2, 1), (1, 1e-2)])
def test_a_penalty_that_ties_weights_together_keeps_the_old_H(correction, order, strength, seed):
    """A second call is spent if the first two make it look like a ridge for each weight."""
    make = changed(penalty=lambda f: strength * f.W.diff(order).square().sum())
    assert_runs_as_without(lambda: make(seed=seed), 60, "ties weights", 2, **correction)


def products_of_parameters(name):
    torch.manual_seed(0)
    X, scores = table()
    one, other = torch.randint(20, (2, 600))
    U, V = (torch.randn(20, 2, dtype=X.dtype, requires_grad=True) for _ in range(2))
    network = nn.Sequential(nn.Linear(12, 3), nn.Tanh(), nn.Linear(3, 1)).double()
    params, forward = {
        "a network": (network.parameters(), lambda: network(X)),
        "a factorisation": ([U, V], lambda: (U[one] * V[other]).sum(1)),
        "one table twice": ([U], lambda: (U[one] * U[other]).sum(1)),
        "by einsum": ([U, V], lambda: torch.einsum("ik,jk->ij", U, V)[one, other]),
        "a low rank": ([U, V], lambda: X @ (U[:12] @ V[0])),
        "two-parameter IRT": ([U, V], lambda: V[other, 0].exp() * (U[one, 0] - V[other, 1])),
    }[name]
    params = list(params)
    ridge = 1e-3

    def loss():
        return logistic(forward(), scores[:, 0] > 0) + ridge * sum(p.square().sum() for p in params)

    return Model(params, loss)


@pytest.mark.parametrize(
    "name",
    [
        "a network",
        "a factorisation",
        "one table twice",
        "by einsum",
        "a low rank",
        "two-parameter IRT",
    ],
)
def test_a_product_of_parameters_is_left_alone(correction, name):
    assert_runs_as_without(lambda: products_of_parameters(name), 30, "multiplies", **correction)


def test_a_linear_part_of_a_larger_model_is_left_alone():
    def make():
        fit, bends = Fit(), torch.full((40,), 0.1, dtype=torch.float64, requires_grad=True)
        more = torch.randn(600, 40, dtype=torch.float64)
        fit.forward = lambda: fit.model(fit.X)[:, 0] + more @ bends.sin()
        return Model([fit.W, fit.b, bends], fit.loss)

    assert_runs_as_without(make, reason="outside the linear model")


def test_a_model_that_is_refused_again_and_again_is_watched_ever_more_seldom():
    calls = []
    for flag in (True, False):
        fit = changed(forward=NOT_LINEAR["weights that are transformed"][0])()
        optimizer = fit.optimizer(precondition=flag, max_iter=6)
        for ridge in torch.logspace(0, -3, 20):
            fit.penalty = lambda fit=fit, ridge=ridge: ridge * fit.W.square().sum()
            optimizer.step(fit.closure)
        calls.append(fit.calls)
    assert calls[1] + 2 <= calls[0] <= calls[1] + 5


def test_a_refusal_ends_with_its_objective():
    fit = changed(forward=NOT_LINEAR["weights that are transformed"][0])(columns=40)
    optimizer = fit.optimizer()
    assert "No product" in optimizer.solve(fit.closure, max_iter=10).refusal
    fit.forward = lambda: fit.model(fit.X)
    report = optimizer.solve(fit.closure)
    assert (report.preconditioner, report.refusal) == ("whole blocks", None)
    assert report.evaluations < 30
    fit.forward = lambda: fit.X @ fit.W.tanh().T + fit.b
    assert "not preconditioned. No product" in str(optimizer.solve(fit.closure))


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"max_iter": 2}, "too few steps"), ({"max_eval": 3}, "Raise it to 4")],
)
def test_the_report_names_a_limit_that_is_in_the_way(options, reason):
    optimizer = (fit := Fit()).optimizer(**options)
    optimizer.step(fit.closure)
    assert reason in optimizer.report.refusal


def test_complex_parameters_are_not_watched():
    result = minimize(lambda z: rosenbrock(z.real) + z.imag.square().sum(), torch.ones(3) * 1j)
    assert "complex" in result.refusal


def test_a_lasso_that_holds_most_weights_at_zero_is_not_worth_it():
    X, scores = table(100, 500)
    result = minimize(lambda w: (X @ w - scores[:, 0]).square().mean(), 0 * X[0], l1=0.5)
    assert (result.converged, "cost more time" in result.refusal) == (True, True)


STAGES = [
    "torch_sr1.linear.design.Dense.transposed_times",
    "torch_sr1.linear.moments.row_curvatures",
    "torch_sr1.linear.build.rest_of",
    "torch.linalg.cholesky_ex",
]


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("stage", STAGES)
def test_a_build_that_runs_out_of_memory_is_given_up(monkeypatch, stage):
    monkeypatch.setattr(stage, raising(torch.OutOfMemoryError()))
    assert_runs_as_without(Fit, reason="too little memory")


@pytest.mark.parametrize("stage", [*STAGES, "torch_sr1.linear.watch.Watch._note"])
def test_a_bug_of_ours_raises_even_through_a_closure_that_catches_errors(monkeypatch, stage):
    monkeypatch.setattr(stage, raising(RuntimeError("a bug")))
    fit = Fit()

    def closure():
        try:
            return fit.closure()
        except RuntimeError:
            return torch.inf

    with pytest.raises(RuntimeError, match="a bug"):
        fit.optimizer().solve(closure)


def test_an_error_of_the_users_hook_gets_out_of_a_repeated_call():
    fit = Fit()
    fit.W.register_hook(lambda _: raising(RuntimeError("stop"))() if fit.calls == 2 else None)
    with pytest.raises(RuntimeError, match="stop"):
        fit.solve()
