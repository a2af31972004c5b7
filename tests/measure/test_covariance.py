"""Standard errors, against exact Hessians and statsmodels."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from benchmarks.problems.nist import MODELS, read_columns, read_model
from benchmarks.problems.units import LOSSES, UnscaledFit, designs
from torch_sr1 import SR1CS, minimize, minimize_batch
from torch_sr1.measure.covariance import MATRICES
from torch_sr1.measure.differences import GradientDifferences
from torch_sr1.problem.box import Box

from ..curvature.test_budget import Allocations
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
    sm = pytest.importorskip("statsmodels.api")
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
    with pytest.raises(ValueError, match="needs 560000000000 bytes"):
        minimize(pytest.fail, torch.zeros(100_000), covariance=True)
    with pytest.raises(ValueError, match="max_memory"):
        Job(x0=torch.zeros(100_000)).opt.covariance(pytest.fail)


def test_a_result_has_a_covariance_only_on_request_and_keeps_it_in_a_pickle():
    assert minimize(bowl, vector(0, 0)).covariance is None
    result = minimize(bowl, vector(0, 0), covariance=True)
    assert torch.equal(pickle.loads(pickle.dumps(result)).covariance, result.covariance)


def in_both_forms(loss, x0):
    """The fit and its covariance from `minimize` and from a batch, NaN entries included."""
    try:
        alone = minimize(loss, x0, covariance=True)
    except ValueError as error:
        alone = error.result
    batch = minimize_batch(
        lambda x: torch.stack([loss(row) for row in x]), x0[None], covariance=True
    )
    return (alone.x, alone.covariance), (batch.x[0], batch.covariance[0])


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    ("centre", "width", "dtype"),
    [(6563, 0.5, torch.float32), (6563, 0.05, torch.float32), (1.7e9, 0.01, torch.float64)],
)
def test_a_peak_far_from_zero(centre, width, dtype, noise):
    t = centre + width * torch.linspace(-5, 5, 80, dtype=dtype)

    def peak(p):
        return p[0] * (-(((t.to(p) - p[1]) / p[2]) ** 2) / 2).exp() + p[3]

    truth = t.new_tensor([10, centre, width, 1])
    y = peak(truth) + noise * torch.randn_like(t)

    def loss(p):
        return (peak(p) - y).square().sum()

    for x, covariance in in_both_forms(loss, truth):
        assert_exact(covariance, loss, x, LIMIT[dtype])


def test_diffusion_tensors_in_float32():
    x, y, z = functional.normalize(torch.randn(64, 3)).T
    A = functional.pad(-1000 * torch.stack([x * x, y * y, z * z, x * y, x * z, y * z]), (1, 0))
    start = torch.tensor([[300, 1e-3, 1e-3, 1e-3, 0, 0, 0]])
    signal = 300 * ((start[:, 1:] + 1e-4 * torch.randn(1000, 6)) @ A).exp()

    def loss(p, signal):
        return (p[:, :1] * (p[:, 1:] @ A).exp() - signal).square().sum(1)

    fits = minimize_batch(loss, start, signal + 15 * torch.randn_like(signal), covariance=True)
    assert fits.covariance.isfinite().all()


def test_counts_whose_loss_has_a_large_offset_in_float32():
    t = torch.linspace(0, 25, 128)
    counts = torch.poisson(1e5 * (-t / 2.5).exp() + 1)

    def loss(p):
        mean = p[0] * (-t.to(p) / p[1]).exp() + p[2]
        return (mean - counts * mean.log()).sum()

    for x, covariance in in_both_forms(loss, torch.tensor([1e5, 2.5, 1])):
        assert_exact(covariance, loss, x, LIMIT[torch.float32])


@DTYPES
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    "amplitude",
    [lambda a, b: a * b.exp(), lambda a, b: a * a + b * b, lambda a, b: a + 0.01 * b],
    ids=["a exp(b)", "circle", "small share"],
)
def test_redundant_parameters_get_nan_and_the_others_their_errors(dtype, noise, amplitude):
    t = torch.linspace(0, 4, 50, dtype=dtype)
    y = 6 * (-0.8 * t).exp() + noise * torch.randn_like(t)

    def loss(height, rate):
        return (height * (-rate * t.to(rate)).exp() - y).square().sum()

    reduced = minimize(lambda p: loss(*p), vector(6, 0.8), covariance=True)
    for _ in range(3):
        start = 1 + torch.rand(3, dtype=dtype)
        for _, covariance in in_both_forms(lambda p: loss(amplitude(p[0], p[1]), p[2]), start):
            assert covariance[:2].isnan().all() and covariance[:, :2].isnan().all()
            assert_near(covariance[2, 2] / reduced.covariance[1, 1], 1, 1e-3)


@pytest.mark.parametrize("start", [(0.5, 0.5, 1e-40), (0.75, 0.25, 1e-40)])
def test_a_redundant_pair_is_undetermined_at_a_loss_of_zero(start):
    job = Job(lambda p: (p[0] + p[1] - 1) ** 2 + p[2] ** 2, torch.tensor(start))
    with pytest.raises(ValueError, match="singular") as caught:
        job.opt.covariance(job.closure)
    variances = caught.value.covariance.diagonal()
    assert variances.tolist() == pytest.approx([math.nan, math.nan, 0.5], nan_ok=True)


def test_a_redundant_pair_is_undetermined_short_of_the_minimum_too():
    job = Job(lambda x: 1 + (x.prod() - 1) ** 2, vector(1, 0.999))
    with pytest.raises(ValueError, match=r"at \[0\], \[1\]\."):
        job.opt.covariance(job.closure)


@DTYPES
def test_a_singular_hessian_does_not_cost_the_fit(device, dtype):
    def loss(x):
        return 1 + (x[0] + x[1] - 1) ** 2 + 2 * (x[2] - 3) ** 2 + (x[3] + 1) ** 2

    with pytest.raises(ValueError, match=r"`covariance`.*`result`") as caught:
        minimize(loss, torch.zeros(4, dtype=dtype).to(device), bounds=(0, 9), covariance=True)
    assert ("float64" in str(caught.value)) == (dtype == torch.float32)
    result, covariance = caught.value.result, caught.value.covariance.cpu()
    assert result.converged and result.covariance is caught.value.covariance
    assert_near(result.x[2], 3, 1e-3)
    assert covariance[:2].isnan().all() and covariance[:, :2].isnan().all()
    assert_near(covariance[2:, 2:], [[0.25, 0], [0, 0]], 1e-3)


def test_a_float32_loss_that_arrives_as_a_float():
    t = torch.linspace(0, 1, 50)
    y = 2 * (-1.5 * t).exp() + 0.3 + 0.01 * torch.randn(50)

    def loss(w):
        return (w[0] * (-w[1] * t.to(w)).exp() + w[2] - y).square().sum()

    job = Job(lambda w: loss(w.float()), minimize(loss, vector(1, 1, 1)).x)
    assert_exact(job.opt.covariance(lambda: job.closure().item()), loss, job.x, 2e-3)


@pytest.mark.parametrize("raises", [False, True])
def test_a_minimum_beside_the_edge_of_its_domain(raises):
    def loss(x):
        return 5e4 + (x[0] - 5) ** 2 + (x[0] + x[1] - 5.3) ** 2

    def closure():
        if job.x[1] <= 0 and raises:
            raise ValueError("outside")
        return job.closure() if job.x[1] > 0 else math.inf

    job = Job(loss, torch.tensor([5, 0.3]))
    assert_exact(job.opt.covariance(closure), loss, job.x, 2e-3)


@pytest.mark.parametrize("index", range(4))
def test_a_valley_beside_a_bound_in_float32(index):
    t = torch.linspace(0, 4, 50)
    y = 6 * (-0.8 * t).exp() + 2 * (-3 * t).exp() + 0.02 * torch.randn(50)

    def loss(p):
        return (p[::2] @ (-p[1::2, None] * t.to(p)).exp() - y).square().sum()

    x = minimize(loss, torch.tensor([6, 0.8, 2, 3])).x
    job = Job(loss, x, bounds=(0.9999 * x * torch.eye(4)[index], None))
    assert_exact(job.opt.covariance(job.closure), loss, x, 2e-3)


@pytest.mark.parametrize("name", ["Misra1b", "Misra1c", "MGH17", "Kirby2", "Thurber", "Gauss1"])
@pytest.mark.parametrize("shares", [(1e-5, 1), (1, 1e-5), (1e-4, 1e-4)], ids=str)
def test_float32_errors_beside_bounds_are_right_or_undetermined(data, name, shares):
    path = data / "nist" / f"{name}.dat"
    x, (t, y) = read_model(path)[1].float(), (column.float() for column in read_columns(path))

    def loss(p):
        return (MODELS[name](p, t.to(p)) - y.to(p)).square().sum()

    job = Job(loss, x, bounds=(x - shares[0] * x.abs(), x + shares[1] * x.abs()))
    try:
        covariance = job.opt.covariance(job.closure)
    except ValueError as error:
        covariance = error.covariance
    hessian = torch.autograd.functional.hessian(loss, x.double())
    units = hessian.diagonal().rsqrt()
    exact = (hessian * units * units[:, None]).inverse().diagonal().sqrt() * units
    errors = (covariance.diagonal().sqrt() / exact - 1).abs()
    assert not (errors > 0.01).any()
    assert name != "Gauss1" or errors.isfinite().all()


def test_max_memory_counts_the_peak():
    n = 150
    job = Job(lambda x: 1 + bowl(x), torch.ones(n, dtype=torch.float64))
    with Allocations() as seen:
        job.opt.covariance(job.closure)
    # The eigensolver's workspace, of two matrices, is not seen here, but comes beside only four.
    assert MATRICES - 3 < seen.peak / (8 * n * n) <= MATRICES


def test_a_column_with_a_small_share_in_a_dependence_is_undetermined_too():
    a, b, c, y = torch.randn(4, 100, dtype=torch.float64)
    X = torch.column_stack([a, b, a + 0.01 * b, c])
    for _, covariance in in_both_forms(lambda w: (X @ w - y).square().sum(), 0 * X[0]):
        assert covariance.diagonal().isnan().tolist() == [True, True, True, False]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_move_that_fits_on_one_side_is_taken_whole(sign):
    x, moves = vector(0, 0)[None], []

    def at(move, wanted):
        moves.extend(move[wanted])
        return move, 3 * move

    box = Box(x + vector(-1e-9, -5), x + 5)
    around = GradientDifferences(x, x[0, :1], x, box, 1e-16, at, lambda mask: bool(mask.any()))
    assert_near(around.along(x + sign, torch.tensor([True])).product, 3 * sign)
    assert_near(torch.stack(moves), [[1, 1], [2, 2]])


def test_an_exact_fit_is_probed_within_the_width_of_its_peak():
    seen = []

    def loss(x):
        seen.append(abs(x.item() - 1e5))
        return 1 - (-(x - 1e5).square()).exp().sum()

    job = Job(loss, torch.tensor([1e5]))
    assert_near(job.opt.covariance(job.closure), 0.5, 2e-2)  # The peak is only 128 roundings wide.
    assert max(seen[-4:]) < 1
