import math

import pytest

from torch_sr1.method.search.line_search import LineSearch, Rounding, Trial, Wolfe


def search(phi, slope, t, noise=0.0):
    wolfe = Wolfe(0.9)
    line = LineSearch(Trial(0.0, phi(0), slope(0)), wolfe, wolfe, Rounding(noise, noise))
    while t is not None:
        t = line.propose(Trial(t, phi(t), slope(t)))
    return line


@pytest.mark.parametrize("t", [1e-12, 1e-3, 0.7, 30.0, 1e12])
@pytest.mark.parametrize(
    ("phi", "slope"),
    [
        (lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1)),
        (lambda t: t**4 - t, lambda t: 4 * t**3 - 1),
        (lambda t: math.hypot(0.1, t - 2), lambda t: (t - 2) / math.hypot(0.1, t - 2)),
    ],
)
def test_a_strong_wolfe_point_is_found_from_any_first_trial(phi, slope, t):
    line = search(phi, slope, t, noise=1e-14)
    assert line.satisfied
    assert phi(line.best.t) <= phi(0) + 1e-4 * line.best.t * slope(0)
    assert abs(slope(line.best.t)) <= 0.9 * abs(slope(0))


def test_one_interpolation_finds_the_minimum_of_a_parabola():
    line = search(lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), 3.0)
    assert [trial.t for trial in line.trials] == pytest.approx([3.0, 1.0])


def test_slopes_decide_where_rounding_hides_the_decrease():
    def flat(t):
        return 1.0 + 1e-16 * (t > 0)

    line = search(flat, lambda t: 1e-20 * (t - 1), 5.0, noise=1e-15)
    assert line.satisfied
    assert line.best.t == pytest.approx(1.0)


def test_an_equal_loss_one_period_away_is_no_decrease():
    line = search(lambda t: -math.sin(t), lambda t: -math.cos(t), 2 * math.pi, noise=1e-12)
    assert line.best.loss < -0.4
