"""A loss is judged by the digits that it has, whatever dtype it arrives in."""

import pytest
import torch

from examples.common.logistic import Logistic

from ..helpers import Job, assert_near, noisy_classes, vector
from ..test_checkpoint import through_a_file


def disguised(convert, **options):
    problem = Logistic(*(tensor.float() for tensor in noisy_classes(300, 10)))
    job = Job(lambda x: problem.loss(x.float()), problem.zeros().double(), **options)
    return job, lambda job=job: convert(job.closure())


@pytest.mark.parametrize("convert", [torch.Tensor.item, torch.Tensor.double])
def test_a_float32_loss_over_float64_parameters_converges(correction, convert):
    job, closure = disguised(convert, **correction)
    for _ in range(2):  # The second run starts with the check.
        job.opt.reset()
        report = job.opt.solve(closure)
        assert report.converged
        assert report.noise == pytest.approx(2.0 ** (-23 * 2 / 3) * report.loss)


def test_what_the_losses_have_shown_outlives_a_step_and_a_checkpoint():
    job, closure = disguised(torch.Tensor.item, max_eval=2)
    for _ in range(100):
        job.opt.step(closure)
        job.opt.load_state_dict(through_a_file(job.opt.state_dict()))
    assert job.opt.report.converged


@pytest.mark.parametrize("offset", [0.0, 4.0, 1234567.0])
def test_a_round_float64_loss_is_not_taken_for_float32(offset):
    job = Job(lambda x: (x - 1).square().sum() + offset, vector(0, 3), L=4.0, M=0, max_iter=1)
    assert job.step(30).converged
    assert job.opt.report.noise <= 4e-11 * offset + 1e-29
    assert_near(job.x, 1, 1e-12)


def test_a_float64_loss_that_cancels_to_few_digits_stays_float64():
    job = Job(lambda x: ((x - 1) ** 4).sum() + 1e6 - 1e6, vector(0.1, 3.3))
    assert job.solve().converged
    assert not job.opt._session.state.digits.are_float32
