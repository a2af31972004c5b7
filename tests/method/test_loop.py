"""What a run reaches, how it ends, and what survives a fault."""

import math
from functools import partial
from itertools import product

import pytest
import torch

from examples.common.logistic import Logistic
from torch_sr1 import Status, minimize, minimize_batch
from torch_sr1.curvature.inverse_hessian import InverseHessian

from ..helpers import (
    DEVICE_FAULTS,
    NO_TOLERANCES,
    Job,
    assert_near,
    bowl,
    gradient_of,
    logistic,
    noisy_classes,
    rosenbrock,
    spd_matrix,
    vector,
)
from ..linear.fits import is_watched

ZEROS = torch.zeros(10, dtype=torch.float64)


@pytest.mark.parametrize("search", ["auto", "strong_wolfe"])
@pytest.mark.parametrize(
    "options",
    [{}, {"L": 2.0}, {"M": 1.0}, {"L": 2e3, "M": 0}, {"L": 2e3, "M": 1.0}, {"L": 2.0, "M": 1.0}],
    ids=str,
)
def test_rosenbrock_is_solved_even_with_L_1000_times_too_small(device, storage, options, search):
    job = Job(rosenbrock, ZEROS, device, line_search_fn=search, **options, **storage)
    assert job.solve().converged
    assert_near(job.x, 1)


def test_the_papers_correction_does_not_crawl_on_a_large_loss():
    A = spd_matrix(20, 100)
    result = minimize(lambda x: (x - 300) @ A @ (x - 300) / 2, A[0] * 0, L=100.0, M=1.0)
    assert result.evaluations < 300
    assert_near(result.x, 300)


def test_the_report_adds_up(correction):
    job = Job(**correction)
    report = job.solve()
    updates = report.rank_one_updates + report.rank_two_updates + report.skipped_updates
    assert (updates, report.evaluations) == (report.iterations, job.calls)
    assert min(report.rank_one_updates, report.rank_two_updates) > 0
    assert (report.loss, report.grad_norm) == (job.fun(job.x).item(), job.x.grad.abs().max().item())


def test_negative_curvature_is_skipped_and_counted():
    job = Job(lambda x: x.cos().sum(), vector(0.1), L=1.0, M=1.0, line_search_fn=None, max_iter=3)
    assert job.step().skipped_updates == 3
    assert job.H.item() == 1.0


@pytest.mark.parametrize("options", [{}, {"L": 0.01, "M": 1.0}, {"L": 1e4, "M": 1.0}], ids=str)
def test_a_nan_trial_shortens_the_step(device, options):
    job = Job(lambda x: (x - x.log()).sum(), vector(30, 0.01), device, **options)
    assert job.solve().converged
    assert_near(job.x, 1)
    assert job.H.isfinite().all()


def test_a_unit_step_is_shortened_to_stay_finite():
    job = Job(lambda x: (x - x.log()).sum(), vector(3), L=0.1, M=0, line_search_fn=None, max_iter=1)
    job.step()
    assert_near(job.x, 3 - (2 / 3) / 0.1 / 4)


def test_a_closure_may_answer_inf_outside_its_domain_without_backward(correction):
    job = Job(lambda x: (x - x.log()).sum(), vector(30, 0.01), **correction)
    job.opt.solve(lambda: job.closure() if job.x.min() > 0 else math.inf)
    assert_near(job.x, 1)


def test_a_minimum_beyond_the_domain_ends_as_non_finite(correction):
    job = Job(lambda x: (x + 0 * x.sqrt()).sum(), vector(1, 2), **correction)
    assert job.solve().status is Status.NON_FINITE
    assert job.x.min() >= 0
    assert job.x.grad.isfinite().all()
    assert job.H.isfinite().all()


@pytest.mark.parametrize("spoil", [lambda x: math.nan, lambda x: (x - x.detach()).sqrt().sum()])
def test_a_non_finite_first_evaluation_raises_and_changes_nothing(correction, spoil):
    job, twin = Job(max_iter=5, **correction), Job(max_iter=5, **correction)
    job.step()
    job.fun = lambda x: rosenbrock(x) + spoil(x)
    with pytest.raises(ValueError, match="first evaluation is non-finite"):
        job.step()
    job.fun = rosenbrock
    job.step()
    twin.step(2)
    assert torch.equal(job.x, twin.x)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", [1, 2, 3, 8, 15])
def test_an_exception_leaves_the_last_accepted_point(device, correction, error, failing_call):
    path = Job(device=device, **correction).iterates(30)

    def failing(x):
        if job.calls == failing_call:
            raise error
        return rosenbrock(x)

    job, done = Job(failing, device=device, **correction), []
    with pytest.raises(error):
        job.solve(callback=done.append)
    assert torch.equal(job.x, path[len(done)])
    job.solve(max_iter=30 - len(done))
    assert torch.equal(job.x, path[30])


@pytest.mark.parametrize("failing_call", [2, 3])
@pytest.mark.parametrize("error", [KeyboardInterrupt, StopIteration])
def test_an_exception_inside_the_check_costs_only_the_check(failing_call, error):
    def failing(x):
        if job.calls == failing_call:
            raise error
        return bowl(x) + 1

    job = Job(failing, vector(1, 1))
    with pytest.raises(error):
        job.solve()
    assert job.x.tolist() == [1, 1]
    assert job.solve().converged


def test_an_interrupt_inside_the_update_does_not_leave_a_broken_H(monkeypatch):
    def interrupted(H, *_):
        H.scale = math.nan
        raise KeyboardInterrupt

    job = Job(bowl, max_iter=3)
    job.step()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(InverseHessian, "update", interrupted)
        job.step()
    assert job.H.isfinite().all()
    assert job.solve().converged
    assert_near(job.x, 1)


@pytest.mark.parametrize("cap", [1, 2, 3, 7])
@pytest.mark.parametrize(
    "options", [{}, {"L": 1.0, "M": 1.0}, {"L": 1.0, "M": 1.0, "local_norm": "hessian"}], ids=str
)
def test_max_eval_is_a_hard_cap_and_grad_belongs_to_the_parameters(device, cap, options):
    job = Job(device=device, max_eval=cap, **options)
    first = job.fun(job.x).item()
    for _ in range(10):
        job.calls = 0
        report = job.step()
        assert report.status is Status.MAX_EVAL
        assert report.evaluations == job.calls <= cap
        assert report.loss == job.fun(job.x).item()
        assert_near(job.x.grad, gradient_of(job.fun, job.x), 1e-10)
    assert (report.loss < first / 2) == (cap >= (3 if "local_norm" in options else 2))


def test_one_iteration_still_searches():
    job = Job(L=1e-3, M=1.0, max_iter=1)
    first = job.fun(job.x).item()
    report = job.step()
    assert (report.status, report.iterations) == (Status.MAX_ITER, 1)
    assert report.evaluations > 2
    assert report.loss < first


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_iterates_do_not_depend_on_how_steps_are_cut(device, correction, storage, dtype):
    x0 = ZEROS.to(dtype)
    whole, cut = (Job(rosenbrock, x0, device, max_iter=k, **correction, **storage) for k in (24, 3))
    whole.step()
    cut.step(8)
    assert torch.equal(whole.x, cut.x)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1.0, 1e6, 1e12])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-7)])
@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_the_scale_of_the_loss_does_not_matter(device, scale, dtype, tolerance, offset):
    job = Job(lambda x: scale * (rosenbrock(x) + offset), ZEROS.to(dtype), device)
    report = job.solve()
    assert report.converged
    assert report.evaluations < 200
    assert_near(job.x, 1, tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x.sum(),
        lambda x: -x.dot(x),
        lambda x: x[0] ** 2 - x[1],
        lambda x: (x[0] - 2 * x[1]) ** 2 - x.sum(),
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: -x.exp().sum(),
        lambda x: (x**3).sum() - 20 * x[0] ** 3,
    ],
    ids=["linear", "concave", "valley", "slanted valley", "saddle", "exponential", "cubic"],
)
def test_an_unbounded_loss_is_named(fun, dtype):
    job = Job(fun, vector(1, 2).to(dtype))
    report = job.solve()
    assert (report.status, report.converged) == (Status.UNBOUNDED, False)
    assert math.isfinite(report.loss)
    assert job.x.isfinite().all()
    assert job.H.isfinite().all()


@pytest.mark.parametrize("fun", [torch.sum, lambda x: -x.dot(x)], ids=["linear", "concave"])
def test_the_papers_method_names_a_straight_unbounded_descent(fun):
    assert Job(fun, vector(1, 2), L=1.0, M=1.0).solve().status is Status.UNBOUNDED


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 2 * bowl(x).detach() - bowl(x),
        lambda x: bowl(x).detach() + bowl(x + 1) - bowl(x + 1).detach(),
        lambda x: bowl(x) + torch.rand(()).item(),
    ],
    ids=["reversed gradient", "shifted gradient", "random loss"],
)
def test_a_failed_search_is_not_convergence(correction, fun):
    report = Job(fun, ZEROS - 1, **correction).solve()
    assert (report.status, report.converged) == (Status.SEARCH_FAILED, False)


@pytest.mark.parametrize(
    ("fun", "start", "minimum", "tolerance"),
    [
        (lambda x: (x.exp() - x).sum(), (100, 1), 0, 1e-7),
        (lambda x: x.cosh().log().sum(), (3, -2), 0, 1e-7),
        (lambda x: (x**4).sum(), (3, -2), 0, 1e-4),
        (lambda x: x.dot(x), (3, -2), 0, 1e-12),
        (lambda x: (x - 1e12).square().sum(), (0, 0), 1e12, 1e-2),
        (lambda x: (x * 1e12 - 1).square().sum(), (0, 0), 1e-12, 1e-20),
        (lambda x: rosenbrock(x) + 1e6 - 1e6, (-1.2, 1), 1, 1e-6),
    ],
    ids=["wall", "rounded loss", "singular", "origin", "far", "near", "cancellation"],
)
def test_awkward_losses_converge(fun, start, minimum, tolerance):
    result = minimize(fun, vector(*start))
    assert result.converged
    assert result.evaluations < 400
    assert_near(result.x, minimum, tolerance)


def test_under_a_huge_offset_the_slopes_find_the_minimum():
    """The loss has four digits left, so rounding decides how many more a run's last step gives."""
    starts = vector(-1.2, 1) + 0.01 * torch.randn(40, 2)
    results = [minimize(lambda x: rosenbrock(x) + 1e12, start) for start in starts]
    assert all(result.evaluations < 400 for result in results)
    assert all(result.converged for result in results)
    errors = torch.stack([(result.x - 1).abs().max() for result in results])
    assert (errors.median() < 5e-3, (errors < 1e-4).sum() >= 4) == (True, True)


def test_a_start_at_the_minimum_is_convergence(correction):
    assert Job(bowl, ZEROS + 1, **correction).step().iterations == 0
    problem = logistic()
    solved = minimize(problem.loss, problem.zeros(), **NO_TOLERANCES).x
    job = Job(problem.loss, solved, **correction)
    assert job.solve().converged
    assert_near(job.x, solved, 1e-12)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"tolerance_grad": 1e-3}, Status.GRADIENT_TOLERANCE),
        ({"tolerance_change": 1e-5}, Status.CHANGE_TOLERANCE),
    ],
)
def test_a_tolerance_ends_the_run_until_it_is_lowered(options, status):
    problem = logistic()
    job = Job(problem.loss, problem.zeros(), **options)
    report = job.solve()
    assert report.status is status
    assert 1e-8 < report.grad_norm <= options.get("tolerance_grad", 1e-2)
    assert (job.step().status, job.opt.report.evaluations) == (status, 1)
    job.opt.param_groups[0].update(NO_TOLERANCES)
    assert job.solve().status is Status.PRECISION_LIMIT
    assert job.opt.report.grad_norm < 1e-15


@pytest.mark.parametrize("state_dtype", [None, torch.float32])
def test_float32_stops_by_itself_at_the_limit_of_precision(device, state_dtype):
    features, labels = noisy_classes(400, 20)
    features = (features * torch.logspace(-1, 2, 20)).float()
    exact = Logistic(features.double(), labels)
    single = Logistic(features.to(device), labels.float().to(device))
    result = minimize(single.loss, single.zeros(), state_dtype=state_dtype, **NO_TOLERANCES)
    assert result.status is Status.PRECISION_LIMIT
    assert result.evaluations < 500
    assert exact.loss(result.x.cpu().double()) - exact.minimum() < 1e-10


@pytest.mark.parametrize("steps_before", [1, 30], ids=["midway", "converged"])
@pytest.mark.parametrize("change", ["objective", "weights"])
@pytest.mark.parametrize("reorders", [False, True], ids=["one order", "sums reordered"])
def test_H_is_kept_when_the_objective_changes(device, correction, steps_before, change, reorders):
    A, visited = spd_matrix(6, 30, device), []

    def quadratic(x, centre=1, lowest=1):
        visited.append(x.detach().clone())
        order = (torch.randperm(6) if reorders else torch.arange(6)).to(device)
        return (x - centre)[order] @ A[order][:, order] @ (x - centre)[order] + lowest

    job = Job(quadratic, ZEROS[:6], device, max_iter=3, **correction)
    assert job.step(steps_before).converged == (steps_before == 30)
    centre = 2 if change == "objective" else 1
    if change == "objective":
        job.fun = partial(quadratic, centre=centre, lowest=0)
    else:
        job.x.data += 0.5
    H, x = job.H, job.x.detach().clone()
    gradient = 2 * A @ (x - centre)

    # One trial, since rounding decides whether it rises and a second direction follows.
    job.opt.param_groups[0].update(max_iter=1, max_eval=2)
    job.step()
    u = visited[-1] - x
    assert torch.cosine_similarity(u, -H @ gradient, dim=0).item() == pytest.approx(1)
    if job.opt.report.rank_one_updates + job.opt.report.rank_two_updates:
        assert_near(job.H @ (2 * A @ u), u, 1e-9)
    job.opt.param_groups[0]["max_eval"] = None
    assert job.solve().converged
    assert_near(job.x, centre)


def test_a_check_that_finds_nothing_leaves_H_and_the_point():
    job, before = Job(lambda x: bowl(x) + 1), []
    report = job.solve(callback=lambda seen: before.append((seen, job.x.clone(), job.H)))
    last, x, H = before[-1]
    assert (report.converged, report.restarts) == (True, 0)
    assert report.evaluations > last.evaluations
    assert torch.equal(job.x, x)
    assert torch.equal(job.H, H)


@pytest.mark.parametrize("n", [3, 10, 20, 50])
def test_an_exact_fit_from_a_warm_start_keeps_its_H(n):
    A, target = spd_matrix(n, 5), torch.randn(n, dtype=torch.float64)
    job = Job(lambda x: (A @ x - target).square().sum() / 2, torch.linalg.solve(A, target) + 1e-4)
    report = job.solve()
    assert (report.converged, report.restarts) == (True, 0)


def test_a_restart_frees_a_parameter_that_H_cannot_move():
    units = vector(1e-9, 1e9)
    job = Job(lambda x: rosenbrock(x / units) + 1, 0.5 * units, L=1e20)
    report = job.solve()
    assert report.restarts > 0
    assert_near(job.x / units, 1, 1e-6)


@pytest.mark.parametrize("form", ["default", "paper", "batch"])
def test_the_first_step_does_not_leap_onto_a_plateau(form):
    """A diffusion tensor starts at zero, and a long step would make every exp() underflow."""
    x, y, z = torch.nn.functional.normalize(torch.randn(60, 3)).T
    products = torch.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], 1)
    exposures = 1000 * torch.cat([0 * products[:1], products])
    signals = 200 * (-(3e-4 + 7e-4 * torch.rand(20, 3)) @ exposures[:, :3].T).exp()
    signals += 20 * torch.randn_like(signals)
    starts = torch.nn.functional.pad(signals[:, :1], (0, 6))

    def squares(p, signal):
        return (p[..., :1] * (-p[..., 1:] @ exposures.T).exp() - signal).square().sum(-1)

    if form == "batch":
        losses = minimize_batch(squares, starts, signals).loss.tolist()
    else:
        options = {"L": 1e9, "M": 1.0} if form == "paper" else {}
        fits = zip(starts, signals, strict=True)
        losses = [minimize(partial(squares, signal=s), p, **options).loss for p, s in fits]
    assert max(losses) < 2 * 61 * 20**2


def refusing_beyond(limit, error=RuntimeError):
    def fun(x):
        if x.abs().max() > limit:
            raise error("beyond the domain")
        return 1 + (x - 0.1).square().sum()

    return fun


@pytest.mark.parametrize("error", [RuntimeError, ValueError, OverflowError, AssertionError])
@pytest.mark.parametrize("search", ["auto", None])
def test_an_error_at_a_far_trial_is_a_step_too_long(device, error, search):
    job = Job(refusing_beyond(1.5, error), vector(0, 0), device, L=1e-3, line_search_fn=search)
    assert job.solve().converged
    assert_near(job.x, 0.1)


@pytest.mark.parametrize(
    ("limit", "start", "error"),
    [(0.5, 0, RuntimeError), (100.5, -100, RuntimeError), (1.5, 0, KeyError)],
    ids=["within 1", "within its own size", "no domain error"],
)
def test_any_other_error_at_a_trial_gets_out_and_loses_nothing(limit, start, error):
    def fun(x):
        if limit > 100 and x.max() > -90:
            raise error("beyond the domain")
        return refusing_beyond(limit, error)(x)

    job = Job(fun, vector(start), L=1e-3 if start == 0 else 4.0)
    with pytest.raises(error, match="beyond the domain"):
        job.solve()
    assert job.x.item() == start
    job.fun = refusing_beyond(math.inf)
    assert job.solve().converged


@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize(
    "options",
    [{}, {"history_size": 3}, {"L": 10.0, "M": 1.0}, {"M": 1.0, "L": "matrix"}, {"l1": 1e-3}],
    ids=str,
)
def test_a_weight_that_is_pruned_between_steps_stays_pruned(device, n, options):
    problem = logistic(300, n, device)
    if options.get("L") == "matrix":
        options = options | {"L": 1e4 * problem.smoothness_matrix()}
    job = Job(problem.loss, problem.zeros(), device, max_iter=1 if "L" in options else 9, **options)
    job.step()
    kept = torch.arange(n, device=device) % 3 > 0
    job.x.data *= kept
    job.x.register_hook(lambda gradient: gradient * kept)
    assert job.solve().converged
    assert not job.x.detach().cpu()[::3].any()


@pytest.mark.parametrize(
    ("form", "fault"),
    [
        *product(["far trial", "batch"], DEVICE_FAULTS),
        *product(["watched call"], DEVICE_FAULTS[1:]),
    ],
    ids=repr,
)
def test_a_fault_of_the_device_gets_out_at_once(fault, form):
    calls = []

    def fun(x):
        calls.append(is_watched())
        if calls[-1] if form == "watched call" else len(calls) == 2:
            raise fault
        return rosenbrock(x[0])[None]

    with pytest.raises(type(fault)):
        if form == "batch":
            minimize_batch(fun, ZEROS[None])
        else:
            minimize(fun, ZEROS[None], L=1e-6 if form == "far trial" else None)
    assert sum(calls) == 1 if form == "watched call" else len(calls) == 2
