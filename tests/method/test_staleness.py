"""An H from another objective is kept only if it is better than none."""

import pytest
import torch

from ..helpers import Job, spd_matrix
from ..test_checkpoint import assert_resumes_from_every_step


def after_a_fit(**options):
    """A job that has learnt a quadratic, and its matrix."""
    A = spd_matrix(30, 1e4)
    job = Job(lambda x: 1 + x @ A @ x / 2, torch.randn(30).double(), **options)
    assert job.solve().converged
    return job, A


def test_a_penalty_that_swamps_the_old_curvature_starts_a_new_H(correction):
    kept, A = after_a_fit(**correction, precondition=False)
    kept.fun = lambda x: 1 + x @ A @ x / 2 + 1e4 * (x - 1).square().sum()
    new = Job(kept.fun, kept.x, **correction, precondition=False)
    report = kept.solve()
    assert (report.converged, report.restarts) == (True, 1)
    assert report.evaluations <= new.solve().evaluations + 10


@pytest.mark.parametrize("change", [0, 0.3], ids=["a shift", "a nearby curvature"])
def test_an_H_that_still_helps_is_kept(correction, change):
    job, A = after_a_fit(**correction)
    job.fun = lambda x: 1 + (x - 0.01) @ A @ (x - 0.01) / 2 + change * x @ x
    report = job.solve()
    assert (report.converged, report.restarts) == (True, 0)


@pytest.mark.parametrize("options", [{"M": 0}, {"M": 1.0, "line_search_fn": None}])
def test_the_papers_own_method_keeps_its_H(options):
    job, A = after_a_fit()
    job.opt.param_groups[0].update(options)
    job.fun = lambda x: 1 + x @ A @ x / 2 + 1e4 * (x - 1).square().sum()
    assert job.solve(max_iter=8).restarts == 0


def test_a_run_resumes_bit_for_bit_while_its_H_is_judged():
    job, A = after_a_fit(max_iter=1)
    job.fun = lambda x: 1 + x @ A @ x / 2 + 1e4 * (x - 1).square().sum()
    assert_resumes_from_every_step(job, 8)


@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize("max_iter", [1, 5])
def test_a_young_H_is_kept_while_the_loss_drifts(n, max_iter):
    curvatures = torch.linspace(1, 1e3, n, dtype=torch.float64)
    job, restarts = Job(x0=torch.randn(n).double(), max_iter=max_iter), 0
    for step in range(30):
        job.fun = lambda x, step=step: 1 + (1 + 1e-3 * step) * curvatures @ x.square()
        restarts += job.step().restarts
    assert restarts <= 1


def test_a_young_H_that_has_become_worse_than_none_is_dropped():
    A = spd_matrix(30, 1e4)
    job = Job(lambda x: 1 + x @ A @ x / 2, torch.randn(30).double(), max_iter=25)
    grad_norm, end = job.step().grad_norm, job.x.detach().clone()
    job.fun = lambda x: 1 + grad_norm * (torch.linspace(0.5, 1, 30) * (x - end - 1).cosh()).sum()
    assert job.solve().restarts == 1


@pytest.mark.parametrize("form", ["vector", "matrix"])
@pytest.mark.parametrize("M", [None, 1.0])
def test_a_stale_H_starts_again_from_the_given_L(form, M):
    units, A = torch.logspace(-3, 3, 60, dtype=torch.float64), spd_matrix(60, 1e3)

    def under(ridge):
        hessian = (A + ridge * torch.eye(60)) * units * units[:, None]
        return lambda x: 1 + (x - ridge / units) @ hessian @ (x - ridge / units) / 2, hessian

    def L_of(hessian):
        return hessian if form == "matrix" else 3 * hessian.diagonal()

    fun, hessian = under(0)
    kept = Job(fun, 1 / units, L=L_of(hessian), M=M)
    assert kept.solve().converged
    kept.fun, hessian = under(1e3)
    kept.opt.param_groups[0]["L"] = L_of(hessian)
    new, report = Job(kept.fun, kept.x, L=L_of(hessian), M=M), kept.solve()
    assert (report.converged, report.restarts) == (True, 1)
    assert report.evaluations <= new.solve().evaluations + 15
