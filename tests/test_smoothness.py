import math

import pytest
import torch
from torch import nn

from examples.common.logistic import Logistic
from torch_sr1 import estimate_smoothness

from .helpers import Job, closure_for, logistic, rosenbrock, spd_matrix, vector


def assert_bounds(L, top):
    assert top <= L <= 1.11 * top


@pytest.mark.parametrize("n", [1, 5, 300])
@pytest.mark.parametrize("scale", [1e-9, 1.0, -1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_quadratics(device, n, scale, dtype):
    A = scale * spd_matrix(n, 100, device).to(dtype)
    job = Job(lambda x: (x - 1) @ A @ (x - 1) / 2, torch.zeros(n, dtype=dtype), device)
    assert_bounds(estimate_smoothness([job.x], job.closure), torch.linalg.eigvalsh(A).abs().max())
    assert job.calls <= 61


def test_logistic_regression_at_zero_gives_its_global_constant():
    problem = logistic(200, 40)
    job = Job(problem.loss, problem.zeros())
    assert_bounds(estimate_smoothness(job.opt.param_groups, job.closure), problem.smoothness())


def test_it_stops_once_the_value_has_settled():
    X = (torch.rand(500, 100) < 0.2).double()
    problem = Logistic(X, torch.randn(500).sign())
    job = Job(problem.loss, problem.zeros())
    assert_bounds(estimate_smoothness([job.x], job.closure), problem.smoothness())
    assert job.calls <= 10


@pytest.mark.parametrize("outlier", [1.15, 1.5, -1.15])
def test_a_lone_eigenvalue_above_a_wide_bulk_is_not_missed(outlier):
    curvatures = torch.linspace(0, 1, 100_000, dtype=torch.float64)
    curvatures[7] = outlier
    job = Job(lambda x: curvatures @ x**2 / 2, 0 * curvatures)
    assert_bounds(estimate_smoothness([job.x], job.closure), abs(outlier))


def test_the_value_is_local():
    for x0 in (vector(0, 0, 0), vector(3, -2, 1)):
        job = Job(rosenbrock, x0)
        top = torch.linalg.eigvalsh(torch.autograd.functional.hessian(rosenbrock, x0)).abs().max()
        assert_bounds(estimate_smoothness([job.x], job.closure), top)


@pytest.mark.parametrize("failing_call", [None, 4])
def test_parameters_gradients_and_the_generator_are_left_as_they_were(failing_call):
    model, inputs, calls = nn.Linear(3, 2), torch.randn(9, 3), []
    model.weight.grad = gradient = torch.ones(2, 3)
    weight, generator = model.weight.clone(), torch.get_rng_state()

    def loss():
        calls.append(1)
        if len(calls) == failing_call:
            raise KeyboardInterrupt
        return model(inputs).square().mean()

    try:
        estimate_smoothness(model.named_parameters(), closure_for(loss))
    except KeyboardInterrupt:
        assert failing_call
    assert torch.equal(model.weight, weight)
    assert model.weight.grad is gradient
    assert (gradient == 1).all()
    assert model.bias.grad is None
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (torch.sum, "Hessian is zero"),
        (lambda x: x.sum() * (1 if x == 1e-12 else math.nan), "edge"),
    ],
)
def test_a_point_without_a_usable_curvature_is_named(fun, cause):
    job = Job(fun, vector(1e-12))
    with pytest.raises(ValueError, match=cause):
        estimate_smoothness([job.x], job.closure)


def test_an_exhausted_iterator_is_named():
    with pytest.raises(ValueError, match="only once"):
        estimate_smoothness(iter([]), lambda: 0.0)


def poisson_glm(w):
    X = torch.stack([torch.ones(64), torch.linspace(3, 3600, 64)], 1).to(w)
    return ((X @ w).exp() - (0.13 * X[:, 1]).round() * (X @ w)).mean()


def exponential_fit(p):
    t = torch.linspace(0, 5000, 50).to(p)
    return (p[0] * (-p[1] * t).exp() - 900 * (-1.1e-3 * t).exp()).square().mean()


def timestamp_logit(w):
    X = torch.stack([torch.linspace(1.7e9, 1.73e9, 50), torch.ones(50)], 1).to(w)
    return torch.nn.functional.softplus(X @ w).mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (poisson_glm, (0, 0)),
        (exponential_fit, (1000, 1e-3)),
        (timestamp_logit, (0, 0)),
        (lambda x: (x / 1e7 - 1).cosh().sum(), (0, 0)),
        (lambda x: (x - 1e4).cosh().sum(), (1e4 + 1, 1e4)),
        (lambda x: -x.log().sum(), (1e-9, 1)),
    ],
    ids=["Poisson", "exponential", "timestamp", "huge unit", "far", "near an edge"],
)
def test_the_difference_step_suits_the_problem(dtype, fun, x0):
    job = Job(fun, vector(*x0).to(dtype))
    hessian = torch.autograd.functional.hessian(fun, job.x.detach().double())
    top = torch.linalg.eigvalsh(hessian).abs().max()
    assert top <= estimate_smoothness([job.x], job.closure) <= 1.2 * top
    assert job.calls <= 61
