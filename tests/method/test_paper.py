"""The paper's algorithms and theorems, through the public class."""

import math

import pytest
import torch

from torch_sr1.method.search.prediction import Prediction

from ..helpers import NO_TOLERANCES, Job, assert_near, gradient_of, logistic, spd_matrix

UNIT_STEPS = {"line_search_fn": None, **NO_TOLERANCES}


def algorithm_2(problem, x, L, M, local_norm, steps):
    """As printed in the paper, with G and dense solves."""
    L = torch.as_tensor(L, dtype=x.dtype, device=x.device)
    G, r_last, iterates = L * torch.eye(len(x)).to(x) if L.ndim < 2 else L, 0.0, [x]
    for _ in range(steps):
        u = -torch.linalg.solve(G, problem.gradient(x))
        Ju = problem.gradient(x + u) - problem.gradient(x)
        r = (u @ (problem.hessian(x) @ u if local_norm == "hessian" else Ju)).sqrt()
        G = (1 + M * r_last / 2) * (1 + M * r / 2) * G
        excess = G @ u - Ju
        G = G - torch.outer(excess, excess) / (u @ excess)
        x, r_last = x + u, r
        iterates.append(x)
    return torch.stack(iterates), G


def quadratic(n, condition, device):
    A, b = spd_matrix(n, condition, device), torch.randn(n, dtype=torch.float64).to(device)
    return A, b, lambda x: x @ A @ x / 2 - b @ x


def local_gradient_norm(hessian, gradient):
    return (gradient @ torch.linalg.solve(hessian, gradient)).sqrt().item()


@pytest.mark.parametrize("n", [8, 150], ids=["dense", "unfolded"])
@pytest.mark.parametrize("M", [0.0, 1.0, 10.0])
@pytest.mark.parametrize(("local_norm", "tolerance"), [("secant", 1e-9), ("hessian", 1e-6)])
def test_iterates_are_those_of_algorithm_2(device, n, M, local_norm, tolerance):
    problem = logistic(10 * n, n, device)
    L = 1.5 * problem.smoothness()
    expected, G = algorithm_2(problem, problem.zeros(), L, M, local_norm, steps=8)
    job = Job(problem.loss, problem.zeros(), device, L=L, M=M, local_norm=local_norm, **UNIT_STEPS)
    assert_near(torch.stack(job.iterates(8)), expected, tolerance)
    assert_near(job.H @ G, torch.eye(n), 1000 * tolerance)
    assert job.calls == 1 + 8 * (2 if local_norm == "hessian" and M else 1)


@pytest.mark.parametrize("n", [8, 150])
@pytest.mark.parametrize("form", ["vector", "matrix", "array"])
def test_iterates_are_those_of_algorithm_2_from_any_G0(device, n, form):
    problem = logistic(10 * n, n, device)
    G0 = 1.2 * problem.smoothness_matrix()
    G0 = G0.abs().sum(1) if form == "vector" else G0
    expected, G = algorithm_2(problem, problem.zeros(), G0, 1.0, "secant", steps=8)
    L = G0.cpu().numpy() if form == "array" else G0
    job = Job(problem.loss, problem.zeros(), device, L=L, M=1.0, **UNIT_STEPS)
    assert_near(job.H.inverse(), G0.diag() if form == "vector" else G0, 1e-12)
    assert_near(torch.stack(job.iterates(8)), expected, 1e-9)
    assert_near(job.H @ G, torch.eye(n), 1e-6)


def test_the_safeguard_keeps_the_papers_iterates_near_the_optimum(device):
    problem = logistic(device=device)
    x0 = problem.zeros()
    for _ in range(3):
        x0 = x0 + problem.newton_step(x0)
    L = problem.smoothness()
    expected, _ = algorithm_2(problem, x0, L, 1.0, "secant", steps=5)
    job = Job(problem.loss, x0, device, L=L, M=1.0)
    assert_near(torch.stack(job.iterates(5)), expected, 1e-11)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@pytest.mark.parametrize(("excess", "extra_steps"), [(1.0, 0), (2.0, 1)])
def test_quadratics_end_in_n_or_n_plus_one_steps(device, n, excess, extra_steps):
    A, b, fun = quadratic(n, 10, device)
    L = excess * torch.linalg.eigvalsh(A)[-1].item()
    job = Job(fun, torch.zeros_like(b), device, L=L, M=0, **UNIT_STEPS)
    job.solve(max_iter=n + extra_steps)
    assert_near(job.x, torch.linalg.solve(A, b), 1e-7)


def test_lemma_1_each_update_stays_between_A_and_G(device):
    A, b, fun = quadratic(5, 20, device)
    job = Job(fun, torch.zeros_like(b), device, L=22, M=0, max_iter=1, **UNIT_STEPS)
    for _ in range(5):
        G = job.H.inverse()
        job.step()
        G_next = job.H.inverse()
        assert torch.linalg.eigvalsh(G_next - A)[0] > -1e-7
        assert torch.linalg.eigvalsh(G - G_next)[0] > -1e-7
    assert_near(G_next, A, 1e-6)


def test_the_secant_equation_holds_after_every_update(monkeypatch, device, correction):
    monkeypatch.setattr(Prediction, "step", lambda *_: None)  # So that u and y can be seen.
    job, checked = Job(device=device, max_iter=1, **correction), 0
    for _ in range(40):
        before = job.x.detach().clone()
        if not job.step().skipped_updates:
            u, y = job.x.detach() - before, job.x.grad - gradient_of(job.fun, before)
            # The measured rule takes a multiple of y, which the losses give it.
            multiple = 1 if correction else u.dot(u) / u.dot(job.H @ y)
            assert 0.599 < multiple < 4.001
            assert_near(multiple * job.H @ y, u, 1e-9 * u.norm().item())
            checked += 1
    assert checked > 30


def test_superlinear_bounds_on_a_quadratic(device):
    n, kappa = 8, 3.0
    A, b, fun = quadratic(n, kappa, device)
    job = Job(fun, torch.zeros_like(b), device, L=kappa, M=0, **UNIT_STEPS)
    norms = [local_gradient_norm(A, A @ x - b) for x in job.iterates(n)]
    gaps = kappa - torch.linalg.eigvalsh(A)[:-1]
    by_trace = gaps.sum().item()
    for k in range(1, n + 1):
        by_determinant = math.expm1(n / k * math.log(kappa)) ** (k / 2) * math.sqrt(kappa)
        by_trace *= 1 - 1 / ((n - k + 1) * (gaps.max() / gaps.min()).item())
        assert norms[k] <= min(by_determinant, by_trace) * norms[0]


@pytest.mark.parametrize("local_norm", ["secant", "hessian"])
def test_superlinear_bound_on_a_strongly_self_concordant_function(device, local_norm):
    # The Hessian is A + diag(cos(x + 1)) / 4, so mu = 3/4 and L = 9/4, and it is 1/4-Lipschitz.
    n, mu, L = 2, 0.75, 2.25
    M, kappa = 0.25 / mu**1.5, L / mu
    A = spd_matrix(n, 2, device)

    def fun(x):
        return x @ A @ x / 2 - (torch.cos(x + 1) + math.sin(1) * x).sum() / 4

    def norm(x):
        return local_gradient_norm(A + torch.cos(x + 1).diag() / 4, gradient_of(fun, x))

    x0 = A.new_tensor([0.04, -0.03])
    assert M * norm(x0) <= math.log(1.5) / (4 * kappa)
    job = Job(fun, x0, device, L=L, M=M, local_norm=local_norm, **UNIT_STEPS)
    iterates = job.iterates(30)
    for k in range(1, 31):
        rate = math.expm1(2 * n * math.log(math.e * kappa) / k) ** (k / 2) * math.sqrt(3 * kappa)
        reached = norm(iterates[min(k, len(iterates) - 1)])
        assert reached <= min(rate, (1 - 1 / (2 * kappa)) ** k) * norm(x0)
    assert rate < 1e-6
