"""A convex linear model with a ridge ends by its duality gap, and no other model does."""

import pytest
import torch
from torch.nn import functional

from .fits import Fit, Model, changed, regression, table

CONVEX = {
    "logistic": (1, lambda z, t: functional.softplus(z * t.sign()).mean()),
    "squares": (3, lambda z, t: (z - t).square().mean()),
    "Huber": (1, lambda z, t: functional.huber_loss(z, 5 * t)),
    "Poisson": (1, lambda z, t: 3 + ((z / 4).exp() - t.abs().round() * z / 4).mean()),
    "five labels": (5, lambda z, t: functional.softplus(z * (t - 1).sign()).sum()),
    "softmax": (5, lambda z, t: functional.cross_entropy(z, t.argmax(1))),
    "smoothed and weighted": (
        5,
        lambda z, t: functional.cross_entropy(
            z, t.argmax(1), z.new_tensor([1, 2, 9, 1, 3]), label_smoothing=0.1
        ),
    ),
}
NOT_CONVEX = {
    "Cauchy": (1, lambda z, t: (z - t).square().log1p().mean()),
    "sigmoid and squares": (1, lambda z, t: (z.sigmoid() - (t > 0).to(z)).square().mean()),
    "mean and variance": (
        2,
        lambda z, t: (z[:, 1] / 9 + (z[:, 0] - t[:, 0]) ** 2 * (-z[:, 1] / 9).exp()).mean(),
    ),
}


def fit_of(outputs, of_scores, ridge, dtype, seed=0):
    """In either dtype, it has the numbers of float32."""
    fit = Fit(outputs, dtype=torch.float32, seed=seed)
    torch.manual_seed(seed)
    X, targets = (one.to(dtype) for one in table(dtype=torch.float32))
    layer = fit.model.to(dtype)

    def loss():
        return of_scores(layer(X), targets[:, :outputs]) + ridge * layer.weight.square().sum()

    return Model(layer.parameters(), loss)


@pytest.mark.parametrize("ridge", [1, 1e-3])
@pytest.mark.parametrize("name", CONVEX)
def test_the_bound_holds_against_the_minimum_in_float64(correction, name, ridge):
    single, double = (
        fit_of(*CONVEX[name], ridge, dtype) for dtype in (torch.float32, torch.float64)
    )
    report = single.solve(**correction)
    assert (report.converged, report.verified_by, report.check_evaluations <= 2) == (
        True,
        "bound",
        True,
    )
    assert "verified by the bound" in str(report)
    for p, value in zip(double.params, single.params, strict=True):
        p.data.copy_(value)
    gap = double.loss().item() - double.solve(precondition=False).loss
    assert gap <= report.predicted_decrease <= report.noise


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", NOT_CONVEX)
def test_rows_that_are_not_convex_get_the_check(name, seed):
    report = fit_of(*NOT_CONVEX[name], 1e-3, torch.float32, seed).solve()
    assert (report.preconditioned, report.verified_by) == (True, "check")


@pytest.mark.parametrize(
    ("penalty", "verified_by"),
    [
        (lambda f: 1e-3 * (f.W - 0.3).square().sum(), "bound"),
        (lambda f: (f.W.square() * torch.logspace(-4, -1, 12)).sum(), "bound"),
        (lambda f: 1e-3 * (f.W.square().sum() + f.b.square().sum()), "bound"),
        (lambda f: 0, "check"),
        (lambda f: 1e-3 * f.W[:, 1:].square().sum(), "check"),
        (lambda f: 1e-3 * (f.W.square() + 1e-2).sqrt().sum(), "check"),
        (lambda f: 1e-2 * (4 * f.W.square()).log1p().sum(), "check"),
        (lambda f: 1e-3 * f.W.square().sum() + 1e-3 * f.b.cos().sum(), "check"),
    ],
    ids=[
        "a centre",
        "for each weight",
        "the bias too",
        "none",
        "all but one",
        "smooth L1",
        "concave",
        "a concave bias",
    ],
)
def test_every_weight_needs_a_measured_ridge(penalty, verified_by):
    assert changed(penalty=penalty)().solve().verified_by == verified_by


@pytest.mark.parametrize("options", [{"bounds": (-0.2, 0.3)}, {"l1": 1e-3}], ids=str)
def test_bounds_and_l1_get_the_check(options):
    report = Fit().solve(**options)
    assert (report.preconditioned, report.verified_by) == (True, "check")


def test_a_mask_gets_the_check_which_names_it():
    fit = Fit()
    fit.W.register_hook(lambda gradient: gradient * (torch.arange(12) > 0))
    report = fit.solve()
    assert (report.preconditioned, report.verified_by, report.without_effect) == (True, "check", 1)


def test_a_ridge_does_not_outlive_its_objective():
    fit = Fit()
    optimizer = fit.optimizer()
    assert optimizer.solve(fit.closure).verified_by == "bound"
    fit.penalty = lambda: 0
    assert optimizer.solve(fit.closure).verified_by == "check"


def test_a_bias_without_a_best_value_gets_the_check():
    X, scores = table()
    labels = scores[:, :3].argmax(1)
    report = regression(X, labels + (labels == 2), ridge=1e-3).solve()  # No row has class 2.
    assert (report.converged, report.preconditioned, report.verified_by) == (True, True, "check")


def test_outputs_that_start_equal_are_not_left_on_the_saddle_between_them():
    """Two lines are mixed, and both experts begin as their mean."""
    X, W = (
        torch.randn(400, 30).double(),
        torch.zeros(2, 30, dtype=torch.float64, requires_grad=True),
    )
    X *= torch.logspace(-1, 0, 30)
    y = X.sum(1) + 3 * X[:, -1] * (torch.arange(400) % 2 * 2 - 1)

    def loss():
        return -(-(X @ W.T - y[:, None]).square() / 8).logsumexp(1).mean() + 1e-4 * W.square().sum()

    report = Model([W], loss).solve()
    assert (report.converged, (W[0, -1] - W[1, -1]).abs() > 1) == (True, True)


def test_a_tolerance_or_a_limit_verifies_nothing():
    optimizer = (fit := Fit()).optimizer(max_iter=6)
    optimizer.step(fit.closure)
    assert (optimizer.report.verified_by, Fit().solve(tolerance_grad=1e-4).verified_by) == (
        None,
        None,
    )
