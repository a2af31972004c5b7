"""Real frameworks, each trained to an optimum that is known independently."""

import pytest
import scipy.optimize
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_sr1 import SR1CS, estimate_smoothness

from .helpers import Job, assert_near, closure_for

# The frameworks warn about their own set-up.
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def regression():
    inputs = torch.randn(60, 5, dtype=torch.float64) * torch.arange(1, 6)
    targets = inputs.sum(1, keepdim=True) + torch.randn(60, 1)
    return inputs, targets, torch.linalg.lstsq(inputs, targets).solution.T


def regressor(*arguments, **options):
    lightning = pytest.importorskip("lightning")

    class Regressor(lightning.LightningModule):
        def __init__(self, options):
            super().__init__()
            torch.manual_seed(1)
            self.linear, self.options = nn.Linear(5, 1, bias=False), options

        def training_step(self, batch, index):
            return nn.functional.mse_loss(self.linear(batch[0]), batch[1])

        def configure_optimizers(self):
            return SR1CS(self.parameters(), max_iter=2, **self.options)

    return Regressor(*arguments, **options)


def fit(module, regression, epochs, checkpoint=None, precision="64-true", plugins=None):
    trainer = pytest.importorskip("lightning").Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        precision=precision,
        plugins=plugins,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = DataLoader(TensorDataset(*regression[:2]), batch_size=60)
    trainer.fit(module, loader, ckpt_path=checkpoint)
    return trainer


def test_lightning_trains_past_convergence(correction, regression):
    module = regressor(correction)
    report = fit(module, regression, 60).optimizers[0].report
    assert (report.converged, report.preconditioned) == (True, True)
    assert_near(module.linear.weight, regression[2])


def test_lightning_resumes_bit_for_bit(correction, regression, tmp_path):
    straight, resumed = regressor(correction), regressor(correction)
    fit(straight, regression, 3)
    fit(regressor(correction), regression, 2).save_checkpoint(tmp_path / "two.ckpt")
    resumed.double()
    fit(resumed, regression, 3, tmp_path / "two.ckpt")
    assert torch.equal(resumed.linear.weight, straight.linear.weight)


def test_lightnings_fp16_scaling_is_refused(regression):
    lightning = pytest.importorskip("lightning")
    scaler = torch.amp.GradScaler("cpu")
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    with pytest.raises(RuntimeError, match="SR1CS cannot be used with GradScaler"):
        fit(regressor({}), [t.float() for t in regression], 1, precision=None, plugins=plugin)


def test_skorch(correction, regression):
    inputs, targets, solution = regression
    net = pytest.importorskip("skorch").NeuralNetRegressor(
        nn.Linear(5, 1, bias=False, dtype=torch.float64),
        optimizer=SR1CS,
        lr=1.0,
        batch_size=-1,
        train_split=None,
        max_epochs=40,
        verbose=0,
        **{f"optimizer__{name}": value for name, value in correction.items()},
    )
    assert net.fit(inputs, targets).optimizer_.report.preconditioned
    assert_near(net.module_.weight, solution, 1e-6)


def gaussian_process(*arguments, **options):
    gpytorch = pytest.importorskip("gpytorch")

    class GaussianProcess(gpytorch.models.ExactGP):
        def __init__(self, x, y, **kernel):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(**kernel))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    return GaussianProcess(*arguments, **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.float32, 1e-2)])
def test_gpytorch_exact_gp(correction, dtype, tolerance):
    x = torch.linspace(0, 6, 50, dtype=torch.float64)
    y = x.sin() + 0.2 * torch.randn(50)

    def by_hand(logarithms):
        length, signal, noise = torch.tensor(logarithms).exp()
        covariance = signal * torch.exp(-(((x - x[:, None]) / length) ** 2) / 2)
        covariance += noise * torch.eye(50)
        return (y @ torch.linalg.solve(covariance, y) + covariance.logdet()).item()

    simplex = scipy.optimize.minimize(by_hand, [0.1, 0.1, -1], method="Nelder-Mead", tol=1e-10)
    x, y = x.to(dtype), y.to(dtype)
    model = gaussian_process(x, y).to(dtype)
    likelihood = pytest.importorskip("gpytorch").mlls.ExactMarginalLogLikelihood(
        model.likelihood, model
    )
    opt = SR1CS(model.parameters(), **correction)
    assert opt.solve(closure_for(lambda: -likelihood(model(x), y))).converged
    found = [model.kernel.base_kernel.lengthscale, model.kernel.outputscale, model.likelihood.noise]
    assert_near(torch.cat([value.flatten() for value in found]).log(), simplex.x, tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_gpytorch_with_ten_length_scales_needs_no_handler(seed):
    torch.manual_seed(seed)
    x = torch.randn(80, 10, dtype=torch.float64)
    y = x[:, 0].sin() + 0.3 * torch.randn(80)
    model = gaussian_process(x, y, ard_num_dims=10).double()
    likelihood = pytest.importorskip("gpytorch").mlls.ExactMarginalLogLikelihood(
        model.likelihood, model
    )
    closure = closure_for(lambda: -likelihood(model(x), y))
    L = estimate_smoothness(model.parameters(), closure)
    assert SR1CS(model.parameters(), L=L, M=1.0).solve(closure).converged
    assert model.kernel.base_kernel.lengthscale.argmin() == 0


@pytest.mark.parametrize("wrapper", ["Lightning", "Fabric"])
def test_a_wrapper_and_its_optimizer_stay_one(wrapper):
    lightning, job = pytest.importorskip("lightning"), Job(max_iter=3)
    inner, fresh = job.opt, job.H
    if wrapper == "Fabric":
        wrapped = lightning.Fabric(accelerator="cpu").setup_optimizers(inner)
    else:
        wrapped = lightning.pytorch.core.optimizer.LightningOptimizer(inner)
    report = wrapped.solve(job.closure, max_iter=5)
    assert inner.report is report
    saved, H = wrapped.state_dict(), inner.inverse_hessian()
    assert not torch.equal(H, fresh)

    inner.step(job.closure)
    assert wrapped.report.iterations == 3
    wrapped.reset()
    assert torch.equal(inner.inverse_hessian(), fresh)
    inner.param_groups[0]["max_iter"] = 9
    wrapped.load_state_dict(saved)
    assert torch.equal(inner.inverse_hessian(), H)
    assert (inner.param_groups[0]["max_iter"], inner.state[job.x]["n_iter"]) == (3, 5)
