"""The counters that call for the check."""

import pytest

from torch_sr1.method.noise import Noise, Start
from torch_sr1.method.stopping.stall import WINDOW, Stall
from torch_sr1.problem.objective import Point

NOISE = Noise(Start(1.0, 1.0, 1.0), eps=2.0**-52)


def point(loss, grad_norm=1.0):
    return Point(None, None, loss, grad_norm, 1.0)


@pytest.mark.parametrize("eager", [True, False])
def test_a_falling_gradient_is_progress_only_without_the_default_tolerance(eager):
    stall = Stall.starting_at(point(1.0))
    for count in range(1, 20):
        stall.record_step(point(1.0, 3.0**-count), -1e-18, 1, True, NOISE, eager)
    assert stall.is_stalled == eager


def test_a_rescaled_step_is_compared_with_the_last_window_alone():
    stall = Stall.starting_at(point(1.0))
    for count in range(1, 2 * WINDOW + 1):
        stall.record_step(point(1 / count), -1.0, 1, True, NOISE, True)
    assert stall.window_loss == 1 / (WINDOW + 1)
