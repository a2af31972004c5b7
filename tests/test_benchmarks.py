"""The benchmark problems are the published ones, and the counted figures hold. Nothing is timed."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks import l1, linear, termination
from benchmarks.ablation import VARIANTS, WITHOUT_THE_CHECK
from benchmarks.bounds import mgh
from benchmarks.fits import chain
from benchmarks.logistic import Case
from benchmarks.peers import lbfgsb
from benchmarks.problems import linear as problems
from benchmarks.problems import resampled_burgers
from benchmarks.problems.bounded import LOGISTIC_BOXES
from benchmarks.problems.mgh import mgh_fits
from benchmarks.problems.networks import poisson
from benchmarks.problems.nist import MODELS, nist_fits, read_model
from examples.common.logistic import ten_digit_target
from examples.common.race import COLOURS, draw, lbfgs, panels, race, save, sr1cs
from torch_sr1 import SR1CS

from .helpers import NO_TOLERANCES, bowl, rosenbrock


@pytest.mark.parametrize("name", MODELS)
def test_nist_models_give_the_certified_sum_of_squares(data, name):
    (fit, _), certified = read_model(data / "nist" / f"{name}.dat")
    assert fit.loss(certified).item() == pytest.approx(fit.target, rel=1e-7, abs=1e-19)


def test_nist_fits_are_solved(data):
    assert sum(fit.run(sr1cs()).reached for fit in nist_fits(data / "nist")) >= 51


def test_mgh_functions_are_solved():
    assert sum(fit.run(sr1cs()).reached for fit in mgh_fits()) >= 52


@pytest.mark.parametrize(
    ("name", "measured", "paper"),
    [("mushrooms", 60, 60), ("a9a", 190, 190), ("w8a", 140, 116), ("madelon", 520, 550)],
)
def test_logistic_regression_within_its_evaluations(data, name, measured, paper):
    case = Case(data, name)
    assert case.run(sr1cs(precondition=False), measured).reached
    assert case.run(sr1cs(L=case.problem.smoothness(), M=1.0, precondition=False), paper).reached


@pytest.mark.parametrize(("name", "limit"), list(zip(l1.DATA_SETS, (30, 45, 54, 54), strict=True)))
def test_preconditioned_logistic_regression_within_its_evaluations(data, name, limit):
    case = Case(data, name)
    L, case.problem = case.problem.smoothness(), case.dense_problem()
    assert case.run(sr1cs(), limit).reached
    assert case.run(sr1cs(L=L, M=1.0), limit).reached


@pytest.mark.parametrize(("name", "gains"), [("mushrooms", False), ("a9a", True), ("w8a", True)])
def test_beside_a_fast_sparse_product_only_a_long_run_pays_for_a_build(data, name, gains):
    case = Case(data, name)
    on, off = (case.run(sr1cs(precondition=flag)).evaluations for flag in (True, False))
    assert on < 0.6 * off if gains else on == off + 1


@pytest.mark.parametrize("name", ["mushrooms", "a9a", "australian", "german.numer"])
def test_float32_logistic_regression_ends_by_itself(data, name):
    trace, gap = Case(data, name).run_in_float32(sr1cs(**NO_TOLERANCES))
    assert not trace.out_of_budget
    assert gap <= 1e-8


def test_the_poisson_network_trains_to_a_tiny_residual():
    assert race(sr1cs(), *poisson(seed=5), budget=2000).loss < 2e-9


@pytest.mark.parametrize("method", [sr1cs(), lbfgs()], ids=["SR1CS", "LBFGS"])
def test_a_race_counts_closure_calls_and_leaves_the_best_point(method):
    x, calls = torch.zeros(5, dtype=torch.float64, requires_grad=True), []
    trace = race(method, [x], lambda: calls.append(1) or rosenbrock(x), budget=9)
    assert (trace.evaluations, len(calls), trace.out_of_budget) == (9, 9, True)
    assert rosenbrock(x).item() == trace.loss


@pytest.mark.parametrize("part", list(VARIANTS)[1:])
def test_each_ablation_changes_the_method(part):
    def ends(method):
        units = torch.tensor([1e-9, 1, 1e9], dtype=torch.float64)
        x = (0.5 * units).requires_grad_()
        yield race(method, [x], lambda: rosenbrock(x / units) + 1, 300).losses
        z = torch.zeros(9, dtype=torch.float64, requires_grad=True)
        yield race(method, [z], lambda: bowl(z), 50).losses
        yield chain(30).run(method).losses
        yield race(method, [x], lambda: 2 * x.sum().detach() - x.sum(), 300).losses

    assert list(ends(VARIANTS[part])) != list(ends(VARIANTS["nothing"]))


def test_without_the_check_a_saddle_passes_for_a_minimum():
    def end_of(method):
        x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        trace = race(method, [x], lambda: (x.prod() - 1) ** 2, 300)
        assert trace.result.converged
        return trace.loss

    assert end_of(WITHOUT_THE_CHECK) == 1
    assert end_of(sr1cs()) < 1e-20


def test_a_figure_has_one_legend_and_a_method_one_colour(tmp_path):
    figure, (left, right) = panels(2)
    draw(left, {"SR1CS": [2, 1], "LBFGS": [3, 2]}, "left", "loss")
    draw(right, {"LBFGS": [3, 2]}, "right", "loss")
    save(figure, tmp_path / "plot.png")
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["SR1CS", "LBFGS"]
    assert left.get_legend() is right.get_legend() is None
    assert left.lines[1].get_color() == right.lines[0].get_color() == COLOURS["LBFGS"]


def test_the_termination_suite_sees_algorithm_1_end_at_step_n():
    distances = termination.distances(n=6, condition=10, excess=1, seed=0)
    assert distances[5] < 1e-8 < 1e-4 < distances[4]


def test_one_command_writes_a_suites_table_and_plot(data, tmp_path):
    command = [sys.executable, "-m", "benchmarks", "float32", "--data", data, "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True, capture_output=True)
    assert (tmp_path / "float32.md").read_text().count("PRECISION_LIMIT") == 4
    assert (tmp_path / "float32.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("name", "limit"), [("mushrooms", 110), ("a9a", 40), ("w8a", 220), ("madelon", 20)]
)
def test_the_papers_method_with_L_as_a_matrix(data, name, limit):
    case = Case(data, name)
    assert case.run(sr1cs(L=case.problem.smoothness_matrix(), M=1.0), limit).reached


@pytest.mark.parametrize(
    ("name", "limit"), list(zip(LOGISTIC_BOXES, (80, 20, 90, 25, 90), strict=True))
)
def test_bounded_logistic_regression_within_its_evaluations(data, name, limit):
    problem, bounds = Case(data, name).problem, LOGISTIC_BOXES[name]
    x, z = (problem.zeros().requires_grad_() for _ in range(2))
    minimum = race(lbfgsb(100, bounds), [z], lambda: problem.loss(z), 200).loss
    assert race(
        sr1cs(bounds=bounds), [x], lambda: problem.loss(x), limit, ten_digit_target(minimum)
    ).reached


@pytest.mark.parametrize(
    ("name", "limit"), list(zip(l1.DATA_SETS, (55, 80, 100, 350), strict=True))
)
def test_l1_logistic_regression_within_its_evaluations(data, name, limit):
    problem = l1.logistic(data, name)
    trace = problem.run(problem.target())
    assert trace.reached
    assert trace.evaluations <= limit


def test_mgh_functions_in_boxes_are_solved_as_often_as_by_lbfgsb():
    ours, _, *theirs = (
        sum(trace.reached for trace in column) for column in zip(*mgh(), strict=True)
    )
    assert ours >= max(theirs)


def test_the_resampled_burgers_protocol_trains_through_a_new_draw(monkeypatch):
    for name, value in {"INTERIOR": 200, "CANDIDATES": 1000, "ITERATIONS_PER_DRAW": 40}.items():
        monkeypatch.setattr(resampled_burgers, name, value)
    problem = resampled_burgers.ResampledBurgers()
    points, first = problem.interior, problem.closure().item()
    problem.train(SR1CS, iterations=80, adam_steps=10)
    assert not torch.equal(problem.interior, points)
    assert problem.closure() < first / 2


def test_the_linear_suites_make_their_tables_at_toy_sizes(monkeypatch):
    monkeypatch.setattr(linear, "PROBES", [(400, 16, 8, 10)])
    monkeypatch.setattr(linear, "REPEATS", 1)
    (calls, times, _), _ = linear.probes(None)
    assert float(calls.splitlines()[-1].split("|")[2]) < 0.6
    assert "scikit-learn newton-cg" in times


@pytest.mark.parametrize(
    "make",
    [
        lambda like: problems.text(1500, 3000, 3, like),
        lambda like: problems.with_embeddings(2000, (5, 40), like),
        lambda like: problems.rasch(4000, 50, 200, like),
        lambda like: problems.ratings(8000, 100, like),
        lambda like: problems.counts(1000, like),
        lambda like: problems.layer_on(*problems.features(1000, 16, 5, like), 100, chunks=4),
    ],
    ids=["text", "embeddings", "Rasch", "ratings", "counts", "chunks"],
)
def test_sums_of_terms_reach_lbfgss_loss_in_fewer_calls(monkeypatch, make):
    monkeypatch.setattr(linear, "REPEATS", 1)
    theirs, *ours = linear.compare(make(torch.empty(0))).values()
    for trace in ours:
        assert (trace.result.converged, trace.result.preconditioned) == (True, True)
        assert trace.loss <= theirs.loss * (1 + 1e-6)
        assert trace.evaluations < theirs.evaluations
