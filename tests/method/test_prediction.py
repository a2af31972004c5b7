"""Going on from a line's predicted minimum, and what the user sees of that."""

from itertools import pairwise

import pytest
import torch

from benchmarks.everyday import compare, over_lbfgs
from benchmarks.problems.everyday import without_files
from torch_sr1 import Status, minimize
from torch_sr1.method.search.prediction import Prediction

from ..helpers import Job, assert_near, bowl, logistic, rosenbrock, spd_matrix, vector
from ..test_checkpoint import assert_resumes_from_every_step

FORMS = {
    "default": {},
    "paper": {"L": 1000.0, "M": 1.0},
    "strong Wolfe": {"line_search_fn": "strong_wolfe"},
    "limited": {"history_size": 3},
    "bounds": {"bounds": (-0.5, 0.9)},
    "l1": {"l1": 0.01},
}


def predicted(job):
    return job.opt.state_dict()["state"]["sr1cs"]["solver"]["predicted"]


def count_predictions(job, steps):
    return sum(bool(job.step() and predicted(job)) for _ in range(steps))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_quadratic_takes_about_as_many_evaluations_as_conjugate_gradients(scale):
    A = scale * spd_matrix(12, 100)
    result = minimize(
        lambda x: x @ A @ x / 2, 1 + 0 * A[0], tolerance_grad=1e-9 * scale, precondition=False
    )
    assert (result.converged, result.evaluations <= 12 + 5) == (True, True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
@pytest.mark.parametrize("form", FORMS)
def test_the_user_sees_only_evaluated_points_and_no_rise(device, form, dtype):
    evaluated, gradients, losses, options = {}, {}, [], FORMS[form]

    def fun(x):
        key, x = tuple(x.tolist()), x.clone()
        evaluated[key] = (loss := 1 + rosenbrock(x)).item()
        x.register_hook(lambda gradient: gradients.setdefault(key, gradient.clone()))
        return loss

    def look(report):
        penalty = options.get("l1", 0) * job.x.abs().sum().item()
        assert report.loss == pytest.approx(evaluated[tuple(job.x.tolist())] + penalty, rel=1e-7)
        assert torch.equal(job.x.grad, gradients[tuple(job.x.tolist())])
        losses.append(report.loss)
        predictions.append(job.opt._session.state.predicted is not None)

    job, predictions = Job(fun, torch.linspace(-0.5, 0.5, 4, dtype=dtype), device, **options), []
    assert job.solve(callback=look).converged
    assert sum(predictions) > len(predictions) / 4
    noise = torch.finfo(dtype).eps ** (2 / 3)
    assert all(later <= earlier * (1 + noise) for earlier, later in pairwise(losses))


@pytest.mark.parametrize("form", FORMS)
def test_steps_of_any_length_and_checkpoints_change_no_iterate(form):
    whole, split = Job(max_iter=12, **FORMS[form]), Job(max_iter=1, **FORMS[form])
    whole.step()
    assert count_predictions(split, 12) > 0
    assert torch.equal(whole.x, split.x)
    assert_resumes_from_every_step(split, 6)


@pytest.mark.parametrize(
    "options",
    [
        {"line_search_fn": None},
        {"L": 1.0, "M": 0},
        {"L": 1.0, "M": 1.0, "line_search_fn": None},
        {"L": 1.0, "M": 1.0, "local_norm": "hessian"},
        {"L": 1.0, "M": 1e-6},
    ],
    ids=["unit steps", "M = 0", "the paper's steps", "Hessian's norm", "within the premise"],
)
def test_the_papers_own_iterates_are_never_predicted(options):
    A = spd_matrix(8, 10) / 11
    assert count_predictions(Job(lambda x: x @ A @ x / 2, A[0], max_iter=1, **options), 5) == 0


def test_a_prediction_that_hits_the_minimum_is_evaluated_next():
    result = minimize(lambda x: 1 + 2 * x @ x, vector(1), L=1.0, precondition=False)
    assert (result.status, result.x.item()) == (Status.PRECISION_LIMIT, 0)
    assert (result.evaluations - result.check_evaluations, result.restarts) == (3, 0)


def test_after_a_false_prediction_the_run_goes_back_to_an_evaluated_point():
    """The first trial shows a parabola with its minimum at 0, where the loss is not defined."""
    seen = []

    def fun(x):
        seen.append(x.item())
        return (x @ x).where(x[0] > 0.2, torch.nan)

    minimize(fun, vector(1), L=8.0, max_iter=2, precondition=False)
    assert seen[:3] == [1, 0.75, 0]
    assert any(0.2 < x < 0.75 for x in seen[3:7])


def test_a_new_objective_drops_the_prediction():
    job = Job(logistic().loss, torch.zeros(6).double(), max_iter=3)
    assert count_predictions(job, 1) == 1
    job.fun = bowl
    assert job.solve().converged
    assert_near(job.x, 1)


def test_everyday_regressions_reach_the_loss_of_LBFGS_sooner():
    small = [fit for fit in without_files() if fit.features.numel() < 20_000]
    results = [compare(fit, torch.float32, repeats=1) for fit in small]
    for label in ("SR1CS", "SR1CS(L=number, M=1.0)"):
        assert over_lbfgs(results, label, "to_match") < 1
        assert over_lbfgs(results, label, "evaluations") < 0.85
    for label in ("SR1CS(precondition=False)", "SR1CS(L=number, M=1.0, precondition=False)"):
        assert over_lbfgs(results, label, "to_match") < 1
        assert over_lbfgs(results, label, "evaluations") < 1.35


def raw_least_squares(dtype):
    X = (torch.randn(200, 10) * torch.logspace(-1, 2, 10) + 1).to(dtype)
    y = X.sum(1) + torch.randn(200, dtype=dtype)
    return lambda w: (X @ w - y).square().mean(), torch.randn(10, dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
@pytest.mark.parametrize("form", FORMS)
def test_every_step_moves_the_parameters_until_the_run_ends(form, dtype):
    job = Job(*raw_least_squares(dtype), max_iter=1, **FORMS[form])
    for _ in range(3000):
        before = job.x.detach().clone()
        if job.step().status is not Status.MAX_ITER:
            break
        assert not torch.equal(job.x, before)
    assert job.opt.report.converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_callback_sees_no_point_twice(correction, dtype):
    points = Job(*raw_least_squares(dtype), **correction).iterates(300)
    assert not any(torch.equal(*pair) for pair in pairwise(points))


def test_predictions_that_never_lead_to_a_lower_point_end(monkeypatch):
    def rises(line, first):
        step = predict(line, first)
        return step and step._replace(evaluated=line.accepted)

    predict, A = Prediction.step, spd_matrix(300, 1e6)
    monkeypatch.setattr(Prediction, "step", rises)
    report = Job(lambda x: x @ A @ x, A[0], L=1e6, max_iter=1, max_eval=200).step()
    assert report.check_evaluations > 0
