import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_sr1.curvature.budget import Plan
from torch_sr1.curvature.inverse_hessian import InverseHessian

from ..helpers import Job, assert_near, rosenbrock, vector

N = 12
PLANS = [Plan(0, 2), Plan(6, 4), Plan(70, 32), Plan(400, 0)]


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), taus=st.lists(st.floats(0.2, 5), min_size=1, max_size=90))
def test_folded_and_unfolded_storage_are_the_same_matrix(seed, taus):
    torch.manual_seed(seed)
    stores = [InverseHessian(N, plan, vector(), 0.5) for plan in PLANS]
    expected = 0.5 * torch.eye(N, dtype=torch.float64)
    for tau in taus:
        size = expected.abs().max().sqrt() / N
        signs = [1.0, -1.0][: torch.randint(3, ())]
        terms = [(size * torch.randn(N, dtype=torch.float64), sign) for sign in signs]
        expected = tau * expected + sum(sign * torch.outer(v, v) for v, sign in terms)
        for H in stores:
            H.update(tau, terms)
    probe, tolerance = torch.randn(N, dtype=torch.float64), 1e-12 * expected.abs().max().item()
    for H in stores:
        assert_near(H.to_dense(), expected, tolerance)
        assert_near(H @ probe, expected @ probe, N * tolerance)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([2, 9, 130]),
    options=st.sampled_from([{}, {"L": 1.0, "M": 1.0}, {"L": 1e3, "M": 0.0}, {"M": 1.0}]),
    search=st.sampled_from(["auto", "strong_wolfe"]),
    history=st.sampled_from([None, 1, 4]),
)
def test_H_stays_symmetric_and_definite_under_a_line_search(seed, n, options, search, history):
    torch.manual_seed(seed)
    x0 = torch.randn(n, dtype=torch.float64)
    job = Job(rosenbrock, x0, max_iter=2, line_search_fn=search, history_size=history, **options)
    for _ in range(15):
        job.step()
        H = job.H
        assert torch.equal(H, H.T)
        assert torch.linalg.eigvalsh(H)[0] > 0


def test_compression_keeps_the_eigenvalues_farthest_from_the_median(device):
    eigenvalues = vector(1e-4, 50, 0.2, 0.25, 0.3, device=device)
    basis, _ = torch.linalg.qr(torch.randn(N, 5, dtype=torch.float64).to(device))
    H = InverseHessian(N, Plan(4, 0), basis)
    for value, v in zip(eigenvalues - 1, basis.T, strict=True):
        H.update(1.0, [(value.abs().sqrt() * v, value.sign().item())])
    kept = basis[:, :2] * (eigenvalues[:2] - 0.25) @ basis[:, :2].T
    assert_near(H.to_dense(), kept + 0.25 * torch.eye(N).to(kept), 1e-12)


def test_compression_survives_dependent_and_zero_terms():
    v = torch.ones(N, dtype=torch.float64)
    H = InverseHessian(N, Plan(4, 0), v)
    for factor in (1, 1, 0, 2, 1):
        H.update(1.0, [(factor * v, 1.0)])
    assert_near(H.to_dense(), torch.eye(N) + 7, 1e-10)


def test_a_scale_that_grows_for_ever_does_not_overflow():
    # Each update multiplies H by 4 and takes the growth back out.
    H = InverseHessian(2, Plan(0, 2), vector())
    for _ in range(700):
        H.update(4.0, [(v, -1.0) for v in torch.linalg.cholesky(4 * H.to_dense() - torch.eye(2)).T])
    assert H.scale < 1e6
    assert_near(H.to_dense(), torch.eye(2), 1e-6)


@pytest.mark.parametrize("error", [NotImplementedError, torch.linalg.LinAlgError])
def test_compression_falls_back_where_the_devices_eigh_fails(monkeypatch, error):
    expected, eigh, calls = Job(history_size=2).step(), torch.linalg.eigh, itertools.count()

    def missing_at_first(matrix):
        if next(calls) % 2 == 0:
            raise error
        return eigh(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", missing_at_first)
    assert Job(history_size=2).step() == expected
    assert next(calls) > 0
