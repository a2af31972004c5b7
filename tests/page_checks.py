"""What must hold at the end of each script in the docs.

`test_docs.py` calls the function that has the script's name, with the script's variables.
"""

import numpy as np
import pytest
import torch

from torch_sr1 import SR1CS, Status

from .helpers import assert_near


def readme_page(optimizer, report, model, closure, L, **_):
    assert report.converged and optimizer.report.converged
    assert report.preconditioned and optimizer.report.preconditioned
    assert report.loss == pytest.approx(optimizer.report.loss, abs=report.noise)
    # A report covers one step, and the loop's last has nothing left to update.
    model.reset_parameters()
    assert SR1CS(model.parameters(), L=L, M=1.0).solve(closure).rank_one_updates > 0


def troubleshooting_page(fit, masked, known, voxels, inside, **_):
    assert fit.converged and masked.converged
    assert_near(torch.stack([fit.x, masked.x]), [5, 0.002], 1e-3)
    assert known.x.isfinite().all()
    assert known.covariance.diagonal().isnan().tolist() == [True, True, False]
    assert voxels.converged.all() and len(voxels.x) == inside.sum() < len(inside)


def from_lbfgs_page(optimizer, epoch, **_):
    assert optimizer.report.converged
    assert epoch < 9


def paper_page(optimizer, X, gamma, **_):
    hessian_at_zero = X.T @ X / (4 * len(X)) + gamma * torch.eye(3)
    assert_near(optimizer.inverse_hessian().float() @ hessian_at_zero, torch.eye(3), 1e-5)


def reference_page(report, result, boxed, lasso, model, optimizer, resumed, fits, by_scipy, **_):
    assert report.converged
    assert_near(result.x @ result.x, 4 * torch.eye(2), 1e-4)
    assert boxed.x.tolist() == [1, 1]
    assert lasso.report.converged
    assert model.weight.count_nonzero() == 1
    assert torch.equal(resumed.inverse_hessian(), optimizer.inverse_hessian())
    assert fits.converged.all()
    assert by_scipy.success
    assert by_scipy.x == pytest.approx([0.5, 0.25])


def logistic_regression_page(
    model, errors, sparse, path, separable, with_rare, optimizer, closure, **others
):
    _softmax_recipes(**others)
    assert path[0].abs().max() < 1e-6 < path[1].abs().max()
    assert path[-1].count_nonzero() == 13
    assert model.weight[0].tolist() == pytest.approx([-1.40, -0.381, -145], rel=4e-3)
    assert errors.tolist() == pytest.approx([0.154, 0.0571, 19.0, 4.46], rel=4e-3)
    assert sparse.weight.count_nonzero() == 8
    assert separable.status is Status.UNBOUNDED
    assert optimizer.report.converged
    *determined, rare = with_rare.weight[0].tolist()
    assert determined == pytest.approx([-1.39, -0.379, -144], rel=4e-3)
    assert 15 < rare < 60
    # Where that weight stops depends on the start and on rounding.
    for _ in range(20):
        with pytest.raises(ValueError, match=r"Undetermined: parameter 0 at \[0, 3\]\."):
            optimizer.covariance(closure)
        with_rare.reset_parameters()
        (optimizer := SR1CS(with_rare.parameters())).solve(closure)


def _softmax_recipes(best, stopped, loss_on, **_):
    assert (stopped.status, stopped.iterations) == (Status.CALLBACK, best["at"] + 3)
    assert best["at"] < 20
    assert loss_on(slice(500, None)) == best["loss"]


def linear_models_page(sweep, held_out, chunked, text, ratings, **_):
    assert min(held_out, key=held_out.get) == 1e-2, held_out
    for report in (*sweep.values(), chunked, text, ratings):
        assert (report.converged, report.preconditioned) == (True, True)
    assert chunked.loss == pytest.approx(sweep[1e-4].loss, abs=chunked.noise)
    assert (text.preconditioner, text.verified_by) == ("a diagonal", "bound")


def frameworks_page(inputs, targets, net, network, optimizer, resumed, **_):
    assert_near(net.module_.weight, 1, 1e-4)
    assert torch.nn.functional.mse_loss(network.eval()(inputs), targets) < 1e-3
    assert torch.equal(resumed.inverse_hessian(), optimizer.inverse_hessian())


def lightning_ddp(trainer, **_):
    assert trainer.world_size == 2
    assert trainer.optimizers[0].report.loss < 1e-10


def botorch_fit(x, y, mll, **_):
    from botorch import fit_gpytorch_mll  # It takes seconds, which the other scripts are spared.

    model = type(mll.model)(x, y)
    stock = fit_gpytorch_mll(type(mll)(model.likelihood, model))
    ours, theirs = (each.train()(each.model(x), model.train_targets) for each in (mll, stock))
    assert ours >= theirs - 1e-9
    # The data has no noise.
    assert mll.likelihood.noise == mll.likelihood.noise_covar.raw_noise_constraint.lower_bound


def scikit_learn_fit(x, kernel, regressor, **_):
    stock = type(regressor)(kernel).fit(x, np.sin(x))
    assert regressor.log_marginal_likelihood() >= stock.log_marginal_likelihood() - 1e-8
    assert regressor.kernel_.theta[-1] == kernel.bounds[-1, 0]


def deepxde_inverse(rate, **_):
    assert rate.item() == pytest.approx(2, abs=1e-3)


def sparse_rows(X, y, result, **_):
    w = result.x.requires_grad_()
    dense_loss = torch.nn.functional.softplus(-y * (X @ w)).mean() + 1e-4 * w @ w
    assert result.converged
    assert_near(torch.autograd.grad(dense_loss, w)[0], 0, 1e-7)
