"""L as a vector or a matrix."""

import math

import pytest
import torch

from torch_sr1 import SR1CS, minimize

from ..helpers import Job, assert_near, bowl, closure_for, spd_matrix, vector
from ..test_checkpoint import through_a_file


def test_a_vector_works_at_any_n_and_in_any_units(correction):
    curvatures = torch.logspace(-12, 12, 50_000, dtype=torch.float64)
    units = curvatures.sqrt()
    options = correction | {"L": 2 * curvatures / len(units), "history_size": 3}
    result = minimize(lambda x: (units * x - 1).cosh().mean(), 0 * units, **options)
    assert result.converged
    assert result.evaluations < 40
    assert_near(result.x * units, 1)


def test_groups_share_a_matrix_and_a_checkpoint_keeps_it():
    def make(**options):
        params = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (2, 3)]
        opt = SR1CS([{"params": [p]} for p in params], **options)
        return opt, closure_for(lambda: bowl(torch.cat(params)))

    L = 50 * spd_matrix(5, 3)
    (opt, closure), (resumed, its_closure) = make(L=L.numpy(), M=1.0), make()
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    assert_near(resumed.inverse_hessian(), L.inverse(), 1e-14)
    assert resumed.solve(its_closure) == opt.solve(closure)
    assert opt.report.converged


@pytest.mark.parametrize(
    ("L", "options", "cause"),
    [
        (torch.ones(3), {}, r"shape \(3,\).* hold 2 numbers"),
        (torch.ones(2, 3), {}, r"shape \(2, 3\)"),
        (torch.ones(2, 2, 2), {}, "vector or matrix"),
        (torch.ones(2, dtype=torch.complex64), {}, "real vector"),
        (vector(1, 0), {}, "positive definite"),
        (vector(1, math.nan), {}, "finite"),
        ([[2, 1], [0, 2]], {}, "symmetric"),
        ([[1, 2], [2, 1]], {}, "positive definite; this matrix is not"),
        (torch.eye(200), {"max_memory": 100_000}, "too large for max_memory"),
        (torch.eye(200), {"history_size": 5}, "too large for history_size"),
    ],
)
def test_an_L_that_cannot_work_is_refused_with_the_reason(L, options, cause):
    with pytest.raises(ValueError, match=cause):
        Job(x0=torch.zeros(200 if options else 2), L=L, **options)
