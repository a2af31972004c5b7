"""Quick counts that show when a gain of the method is lost. They need no data.

Each limit lies between what the method takes and what it takes without one of its parts.
"""

from functools import partial
from statistics import geometric_mean

import pytest
import torch

from benchmarks.ablation import VARIANTS
from benchmarks.fits import chain
from examples.common.burgers import tanh_network
from examples.common.logistic import Logistic, ten_digit_target
from examples.common.race import race

from ..helpers import noisy_classes, rosenbrock


def logistic_evaluations(method, decades):
    counts = []
    for seed in range(3):
        torch.manual_seed(seed)
        features, labels = noisy_classes(400, 60)
        problem = Logistic(features * torch.logspace(*decades, 60), labels)
        x, target = problem.zeros().requires_grad_(), ten_digit_target(problem.minimum())
        counts.append(race(method, [x], partial(problem.loss, x), 1000, target).evaluations)
    return geometric_mean(counts)


def network_loss(method):
    losses = []
    for seed in range(4):
        torch.manual_seed(seed)
        network, t = tanh_network(1, 10, 10, 1), torch.linspace(-1, 1, 60).double()[:, None]

        def loss(network=network, t=t):
            return (network(t) - (5 * t).sin()).square().mean()

        losses.append(race(method, network.parameters(), loss, 600).loss)
    return geometric_mean(losses)


def units_evaluations(method):
    units = torch.logspace(-6, 6, 4, dtype=torch.float64)
    x = (0.5 * units).requires_grad_()
    return race(method, [x], lambda: rosenbrock(x / units), 1000, 1e-12).evaluations


@pytest.mark.parametrize(
    ("cost", "limit", "parts"),
    [
        (
            partial(logistic_evaluations, decades=(0, 2)),
            140,
            ["first", "SR1", "scaling", "predict"],
        ),
        (network_loss, 1e-10, ["BFGS"]),
        (units_evaluations, 55, ["starting diagonal"]),
        (lambda method: chain(100).run(method).evaluations, 900, ["turning"]),
    ],
    ids=["logistic", "network", "units", "chained Rosenbrock"],
)
def test_the_method_stays_within_a_limit_that_it_misses_without_a_part(cost, limit, parts):
    assert cost(VARIANTS["nothing"]) <= limit
    for part in parts:
        (method,) = (method for name, method in VARIANTS.items() if name.startswith(part))
        assert cost(method) > limit, part
