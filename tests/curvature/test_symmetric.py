"""The triangle of panels, and the terms' shared products, against plain matrices."""

import pytest
import torch

from torch_sr1.curvature.budget import plan_storage
from torch_sr1.curvature.symmetric import Symmetric, vectors_in
from torch_sr1.curvature.terms import Terms

from ..helpers import Job, assert_near, rosenbrock
from ..test_checkpoint import through_a_file
from .test_budget import Allocations


@pytest.fixture(params=[1, 2, 5], autouse=True)
def threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)


@pytest.mark.parametrize("n", [7, 512, 513, 771, 1024])
def test_every_operation_agrees_with_a_whole_matrix(device, n):
    rows, vector = torch.randn(5, n).double().to(device), torch.randn(n).double().to(device)
    whole, triangle = vector.exp().diag() + rows.T @ rows, Symmetric(n, vector.exp())
    triangle.add_products(rows, rows)
    triangle.rescale(3.0)
    part, indices = slice(n // 3, n // 2 + 1), torch.arange(1, n, 3, device=device)
    triangle.decouple(part)
    diagonal = whole.mul_(3).diagonal().clone()
    whole[part], whole[:, part] = 0, 0
    whole.diagonal().copy_(diagonal)

    copies = [Symmetric(n, vector) for _ in range(3)]
    copies[0].copy_from(triangle.panels)
    copies[1].copy_from([whole])
    copies[2].copy_from([whole[i : i + 100, : i + 100] for i in range(0, n, 100)])
    for matrix in (triangle, *copies):
        assert_near(matrix @ vector, whole @ vector, 1e-10)
        assert_near(matrix.diagonal(), diagonal, 1e-12)
        assert_near(matrix.block(indices), whole[indices][:, indices], 1e-12)


@pytest.mark.parametrize("n", [1000, 9001])
def test_the_product_of_the_terms(device, n):
    rows, vector = torch.randn(150, n).double().to(device), torch.randn(n).double().to(device)
    terms, out, signs = Terms(n, 150, rows), vector.clone(), rows[:, 0].sign()
    for row, sign in zip(rows, signs.tolist(), strict=True):
        terms.append(row, 1.0, sign)
    terms.add_product(vector, out)
    assert_near(out, vector + rows.T @ (signs * (rows @ vector)), 1e-9)


def test_the_triangle_takes_no_more_than_is_planned():
    with Allocations() as seen:
        Symmetric(2001, torch.ones((), dtype=torch.float64))
    assert 0.9 < seen.peak / (8 * 2001 * vectors_in(2001)) <= 1


def test_22000_parameters_have_an_exact_H_by_default():
    assert plan_storage(22_000, 8, None, 2**31).batch == 32


@pytest.mark.parametrize("bounds", [None, (None, 0.5)])
def test_a_run_on_panels_resumes_bit_for_bit(bounds):
    options = {"max_iter": 40, "history_size": 225, "bounds": bounds}
    job = Job(rosenbrock, torch.linspace(-1, 0.5, 515).double(), **options)
    job.step()
    state = through_a_file(job.opt.state_dict())
    assert len(state["state"]["sr1cs"]["solver"]["H"]["dense"]) == 3
    resumed = Job(rosenbrock, job.x)
    resumed.opt.load_state_dict(state)
    assert resumed.step() == job.step()
    assert torch.equal(resumed.H, job.H)
