"""One basis for all classes, and the factors behind each form."""

import pytest
import torch
from torch.nn import functional

from torch_sr1.linear.factor import Blockwise, blocks_of, common_mean
from torch_sr1.linear.refusal import Form
from torch_sr1.linear.rows import Facts, row_curvatures

from ..helpers import assert_near
from .fits import Model, regression, with_and_without


def probe(classes=60, rows=1800, columns=96, device="cpu", ridge=1e-4):
    """Correlated, uncentred features of unit length."""
    torch.manual_seed(0)
    labels = torch.arange(rows) % classes
    X = (torch.randn(classes, columns)[labels] / 2 + torch.randn(rows, columns)) / torch.arange(
        1, columns + 1
    ) ** 0.6
    X = functional.normalize(X @ torch.linalg.qr(torch.randn(columns, columns)).Q + 0.3)
    return regression(X.to(device), labels.to(device), ridge)


def test_a_probe_gains_and_ends_by_the_bound(device, correction):
    on, off = with_and_without(lambda: probe(device=device), **correction)
    assert (on.preconditioner, on.verified_by) == ("one basis for all outputs", "bound")
    assert on.evaluations < 0.4 * off.evaluations


def test_classes_with_too_little_probability_do_not_make_the_step_overshoot():
    fit = probe()
    fit.params[1].data[::2] = -12
    report = fit.solve()
    assert report.evaluations <= probe().solve().evaluations + 8


def test_every_fit_of_a_sweep_ends_by_its_own_bound():
    data = probe(ridge=0)
    optimizer, calls = data.optimizer(), 0
    for ridge in torch.logspace(-2, -5, 6):
        fit = Model(
            data.params, lambda ridge=ridge: data.loss() + ridge * data.params[0].square().sum()
        )
        report = optimizer.solve(fit.closure)
        assert (report.converged, report.verified_by) == (True, "bound")
        calls += report.evaluations
    assert calls < 200


def test_the_basis_is_kept_when_H_outgrows_its_budget():
    fit = probe(ridge=1e-7, rows=600)
    optimizer = fit.optimizer(history_size=8)
    report = optimizer.solve(fit.closure)
    H = optimizer.state_dict()["state"]["sr1cs"]["solver"]["H"]
    assert (report.converged, H["compressions"] > 0, H["blocks"]["basis"].shape) == (
        True,
        True,
        (96, 96),
    )


def test_a_softmax_gets_its_exact_curvature_under_weights_and_smoothing():
    z, labels, weights = (
        torch.randn(2, 50, 6).double(),
        torch.arange(50) % 6,
        torch.rand(6).double(),
    )

    def loss(scores):
        return functional.cross_entropy(scores, labels, weights, label_smoothing=0.2)

    found = row_curvatures(*map(torch.func.grad(loss), z), z[1] - z[0], z[1].clone)
    exact = torch.autograd.functional.hessian(loss, z[1]).view(300, 300).diagonal()
    torch.testing.assert_close(found.h.flatten(), exact, rtol=1e-2, atol=0)
    facts = Facts(*found.facts.tolist())
    assert (facts.are_a_softmax, facts.are_convex) == (True, True)


@pytest.mark.parametrize(
    ("form", "outputs", "on_bias"),
    [(Form.WHOLE, 1, 0), (Form.WHOLE, 1, 3), (Form.BASIS, 1, 3), (Form.BASIS, 3, 0)],
)
def test_factors_invert_a_hessian_that_has_their_form(form, outputs, on_bias):
    """The outputs have the same rows, with weights that differ by a factor."""
    X, weights = (
        torch.randn(200, 6).double() * torch.logspace(-1, 2, 6) + 3,
        torch.rand(200).double(),
    )
    h = weights[:, None] * torch.tensor([1.0, 4, 0.2])[:outputs]
    totals, means = h.sum(0), h.T @ X / h.sum(0)[:, None]
    centred = X - common_mean(means, totals[:, None])
    sampled = (centred.T * h.sum(1) @ centred)[None]
    penalty = torch.tensor([1, 2, 3, 4, 5, 6, on_bias]).double().expand(outputs, -1)
    hessian = Blockwise(totals, totals, means, sampled, 0 * means, penalty, 0 * X[0], False, 1e-16)
    blocks = blocks_of(hessian, form, torch.arange(7 * outputs).view(outputs, 7))
    A = functional.pad(X, (0, 1), value=1)
    exact = torch.block_diag(*(A.T * column @ A + penalty[0].diag() for column in h.T))
    sizes = torch.linalg.eigvals(blocks.times(exact)).real
    assert_near(sizes, 1, 1e-3)
