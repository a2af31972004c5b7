"""The paper's call: Algorithm 2 within the theorem's premise, and faster than LBFGS outside it."""

import math
from functools import partial

import pytest
import torch

from benchmarks.fits import chain
from benchmarks.logistic import Case
from benchmarks.peers import with_papers_correction
from examples.common.logistic import Logistic, ten_digit_target
from examples.common.race import lbfgs, race, sr1cs
from torch_sr1 import SR1CS, estimate_smoothness, minimize
from torch_sr1.method.search.prediction import Prediction

from ..helpers import Job, assert_near, bowl, closure_for, gradient_of, spd_matrix, vector
from ..test_checkpoint import assert_resumes_from_every_step
from .test_paper import algorithm_2, local_gradient_norm


def past_of(job):
    return job.opt.state_dict()["state"]["sr1cs"]["solver"]["corrections"]


class Wavy:
    """Its Hessian is A + diag(cos(x + 1)) / 4, with a Lipschitz constant of 1/4."""

    def __init__(self, n, kappa, device):
        self.mu, self.L, self.M = 0.75, 0.75 * kappa, 0.25 / 0.75**1.5
        self.A = spd_matrix(n, self.L - 0.25, device)

    def loss(self, x):
        return x @ self.A @ x / 2 + (math.cos(1) - (x + 1).cos() - math.sin(1) * x).sum() / 4

    def gradient(self, x):
        return gradient_of(self.loss, x)

    def hessian(self, x):
        return self.A + (x + 1).cos().diag() / 4


@pytest.mark.parametrize("kappa", [2, 10, 300, 1e4])
@pytest.mark.parametrize("start", ["random", "softest"])
@pytest.mark.parametrize("norm", ["hessian", "secant"])
def test_within_the_premise_the_iterates_are_those_of_algorithm_2(device, kappa, start, norm):
    """The paper's norm is the Hessian's."""
    problem = Wavy(12, kappa, device)
    x0 = torch.linalg.eigh(problem.A.cpu()).eigenvectors[:, 0]
    x0 = 1e-6 * (x0 + torch.randn_like(x0) * (1 if start == "random" else 1e-4)).to(device)

    def share_of_the_region(x):
        norm = local_gradient_norm(problem.hessian(x), problem.gradient(x))
        return problem.M * norm * 4 * kappa / math.log(1.5)

    x0 = x0 * 0.98 / share_of_the_region(x0)
    assert 0.9 < share_of_the_region(x0) <= 1
    expected, _ = algorithm_2(problem, x0, problem.L, problem.M, norm, steps=4)
    job = Job(problem.loss, x0, device, L=problem.L, M=problem.M, local_norm=norm)
    assert_near(torch.stack(job.iterates(4)), expected, 1e-6 * x0.norm().item())
    assert (job.calls, past_of(job)["premise_may_hold"]) == (9 if norm == "hessian" else 5, True)


@pytest.mark.parametrize(("share", "may_hold"), [(0.95, True), (1.05, False)])
def test_one_step_along_the_softest_direction_shows_where_the_region_ends(share, may_hold):
    job = Job(lambda x: x @ x / 2, vector(share * math.log(1.5) / 400), L=100.0, M=1.0, max_iter=1)
    job.step()
    assert past_of(job)["premise_may_hold"] == may_hold


def test_a_step_longer_than_1_does_not_refute_a_premise_that_holds():
    x0, options = vector(0.95 * math.log(1.5) / 400), {"line_search_fn": "strong_wolfe"}
    job = Job(lambda x: x @ x / 2, x0, L=100.0, M=1.0, max_iter=1, **options)
    job.step()
    assert (job.x.abs() < x0 / 2, past_of(job)["premise_may_hold"]) == (True, True)


@pytest.mark.parametrize("L", [1.0, 7.0], ids=["shortened", "kept"])
def test_a_step_that_shows_G_below_J_refutes_the_premise(L):
    job = Job(lambda x: vector(10, 5, 3) @ x**2 / 2, 1e-4 * vector(1, 1, 1), L=L, M=1.0, max_iter=1)
    job.step()
    assert not past_of(job)["premise_may_hold"]


def test_a_step_that_the_domain_shortens_refutes_the_premise():
    def fun(x):
        return (x @ x / 2).where(x[0] > 0.6e-4, torch.nan)

    job = Job(fun, vector(1e-4), L=2.0, M=1.0, max_iter=1)
    job.step()
    assert not past_of(job)["premise_may_hold"]


def test_a_summed_loss_costs_what_its_mean_does():
    X = torch.randn(500, 20) * torch.logspace(-1, 0, 20)
    y = (X[:, :5] + 0.1 * torch.randn(500, 5)).argmax(1)

    def evaluations(scale):
        def loss(W):
            return scale * (torch.nn.functional.cross_entropy(X @ W, y) + W.square().sum() / 1e4)

        options = {"L": float(scale), "M": 1.0, "tolerance_grad": 1e-5 * scale}
        return minimize(loss, torch.zeros(20, 5), **options).evaluations

    assert evaluations(2**9) == evaluations(2**20) <= 1.1 * evaluations(1)


@pytest.mark.parametrize("n", [12, 140])
@pytest.mark.parametrize("form", ["number", "vector", "matrix"])
def test_outside_it_H_takes_the_factor_and_only_the_inverse_of_L_is_added(
    monkeypatch, device, n, form
):
    monkeypatch.setattr(Prediction, "step", lambda *_: None)  # So that u and y can be seen.
    metric = {"vector": torch.linspace(1, 3, n).double().diag(), "matrix": spd_matrix(n, 3)}
    metric = 1e6 * metric.get(form, torch.eye(n).double()).to(device)
    L = {"number": 1e6, "vector": metric.diagonal(), "matrix": metric}[form]
    job = Job(bowl, torch.linspace(3, 8, n).double(), device, L=L, M=1.0, max_iter=1)
    last_r, product, lowerings, M = 0.0, 1.0, 0, None
    for _ in range(15):
        x, H, held = job.x.detach().clone(), job.H, past_of(job) if last_r else {"L": None}
        job.step()
        u, y = job.x.detach() - x, job.x.grad - gradient_of(bowl, x)
        r = u.dot(y).sqrt().item()
        M = M or job.opt.report.loss**-0.5
        tau = 1 / ((1 + M * last_r / 2) * (1 + M * r / 2))
        unit = 1e6 if form == "number" else 1.0
        if past_of(job)["L"] != (held["L"] or pytest.approx(unit)):
            before = unit * held["product"] / held["L"] if last_r else 1.0
            H = H + (u @ metric @ u / r**2 / tau - before) * metric.inverse()
            lowerings += 1
        # The terms of SR1 and of BFGS lie in the plane of u and Hy.
        across = torch.linalg.qr(torch.stack([u, H @ y], 1).cpu(), mode="complete").Q[:, 2:]
        assert_near((job.H - tau * H).cpu() @ across, 0, 1e-7 * job.H.abs().max().item())
        assert_near(job.H @ y, u, 1e-7 * u.norm().item())
        last_r, product = r, product * tau
    assert 1 < lowerings < 20
    assert product < 0.9


def test_a_pair_without_positive_curvature_is_skipped_and_refutes_the_premise():
    job = Job(lambda x: x.cos().sum(), vector(0.001), L=1.0, M=1.0, max_iter=1)
    assert (job.step().skipped_updates, job.H.item()) == (1, 1.0)
    assert not past_of(job)["premise_may_hold"]


@pytest.mark.parametrize("search", ["auto", "strong_wolfe"])
def test_without_M_nothing_is_lowered_and_no_update_is_BFGS(search):
    job = Job(L=1e6, M=0, line_search_fn=search)
    assert job.solve(max_iter=40).rank_two_updates == 0
    assert past_of(job)["L"] is None


@pytest.mark.parametrize(
    "options",
    [{"L": 1e4}, {"L": 1e4, "history_size": 2}, {"L": 1e4 * spd_matrix(10, 3)}, {}],
    ids=["number", "limited", "matrix", "no L"],
)
def test_a_run_resumes_bit_for_bit_on_either_side_of_the_switch(options):
    job = Job(bowl, 1 + 1e-6 * torch.randn(10).double(), M=1.0, max_iter=1, **options)
    assert_resumes_from_every_step(job, 3)
    assert past_of(job)["premise_may_hold"] == ("L" in options)
    job.x.data += 3
    assert_resumes_from_every_step(job, 20)
    assert not past_of(job)["premise_may_hold"]


def test_lowering_a_matrix_moves_no_parameter_that_has_no_gradient():
    used, unused = (torch.full((3,), 5.0, dtype=torch.float64).requires_grad_() for _ in range(2))
    optimizer = SR1CS([used, unused], L=1e6 * spd_matrix(6, 3), M=1.0)
    assert optimizer.solve(closure_for(lambda: bowl(used))).converged
    assert unused.tolist() == [5] * 3


@pytest.mark.parametrize("state_dtype", [torch.float32, torch.float64])
def test_an_M_meant_for_a_far_smaller_loss_does_not_make_the_run_crawl(state_dtype):
    X = torch.randn(400, 20, dtype=torch.float64) + torch.randn(400, 1) + 3 * torch.rand(20)
    y = 3e4 * (X[:, :5].sum(1) + torch.randn(400))
    L = 2 * torch.linalg.matrix_norm(X, 2).item() ** 2 / 400
    options = {"L": L, "M": 1.0, "state_dtype": state_dtype, "max_eval": 200}
    result = minimize(lambda w: (X @ w - y).square().mean(), 0 * X[0], **options)
    assert result.converged
    assert_near(result.x / 3e4, torch.linalg.lstsq(X, y).solution / 3e4, 1e-2)


@pytest.mark.parametrize("factor", [0.01, 1, 1e6])
def test_sparse_logistic_regression_takes_fewer_evaluations_than_LBFGS(factor):
    X = (torch.rand(1500, 100) < torch.logspace(-2.5, -0.3, 100)).double()
    problem = Logistic(X, (X @ torch.randn(100).double() + torch.randn(1500)).sign())
    target, counts = ten_digit_target(problem.minimum()), []
    for method in (sr1cs(L=factor * problem.smoothness(), M=1.0), lbfgs()):
        x = problem.zeros().requires_grad_()
        counts.append(race(method, [x], partial(problem.loss, x), 1000, target).evaluations)
    assert counts[0] < counts[1]


def test_chained_rosenbrock_is_finished():
    assert chain(100).run(with_papers_correction).evaluations <= 800


@pytest.mark.parametrize(
    ("name", "limit", "with_matrix"), [("mushrooms", 60, 120), ("a9a", 190, 40)]
)
def test_the_papers_data_sets(data, name, limit, with_matrix):
    case = Case(data, name)
    x, L = case.problem.zeros().requires_grad_(), case.problem.smoothness()
    assert case.run(sr1cs(L=L, M=1.0)).evaluations <= limit
    assert case.run_with_matrix(M=1.0).evaluations <= with_matrix
    estimate = race(estimate_smoothness, [x], partial(case.problem.loss, x), 15)
    assert L <= estimate.result <= 1.11 * L
