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
    kept, A = after_a_fit(**correction)
    kept.fun = lambda x: 1 + x @ A @ x / 2 + 1e4 * (x - 1).square().sum()
    new = Job(kept.fun, kept.x, **correction)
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
