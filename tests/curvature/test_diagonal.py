import pytest
import torch

from torch_sr1 import minimize
from torch_sr1.curvature.diagonal import relative_diagonal, starting_diagonal

from ..helpers import assert_near, rosenbrock, vector


def test_units_that_the_gradient_confirms_are_used():
    x = vector(500, 1e-4, 2)
    ratios = starting_diagonal(x, vector(3, -1, 2) / x) / x**2
    assert_near(ratios / ratios[0], 1)


@pytest.mark.parametrize("x", [(0, 0, 0), (1, 1, 1), (1e-20, 1, 1), (0, 5, 0)])
def test_sizes_that_the_gradient_does_not_share_are_ignored(x):
    assert_near(starting_diagonal(vector(*x), vector(2, 2, 2)), 1)


@pytest.mark.parametrize("n", [15, 120])
def test_random_weights_beside_rare_or_unscaled_columns_get_no_diagonal(n):
    x, gradient = torch.rand(300, n) - 0.5, torch.randn(300, n) * torch.logspace(-4, 0, n)
    diagonals = torch.vmap(starting_diagonal)(x, gradient)
    assert (diagonals.amax(1) > 100 * diagonals.amin(1)).sum() <= 1


def test_a_zero_entry_is_free_to_move():
    assert relative_diagonal(vector(0, 3, 1)).tolist() == [9, 9, 1]


@pytest.mark.parametrize("decades", [3, 6, 9])
def test_parameters_in_very_different_units_are_solved(decades):
    units = torch.logspace(-decades, decades, 4, dtype=torch.float64)
    result = minimize(lambda x: rosenbrock(x / units), 0.5 * units)
    assert result.converged
    assert result.evaluations < 120
    assert_near(result.x / units, 1)


@pytest.mark.parametrize("atoms", [2, 3, 7])
@pytest.mark.parametrize("shift", [(3, 3, 3), (30, 30, 30), (100, 0, -30)])
def test_the_first_trial_does_not_depend_on_the_origin(atoms, shift):
    def first_move(start):
        seen = []

        def morse(x):
            seen.append((x.detach() - start).norm().item())
            return (1 - (-2 * (torch.pdist(x) - 1.1)).exp()).square().sum()

        minimize(morse, start, max_iter=1, precondition=False)
        return seen[1]

    for _ in range(20):
        molecule = 2 * torch.rand(atoms, 3, dtype=torch.float64)
        assert 0.5 < first_move(molecule + vector(*shift)) / first_move(molecule) < 2
