"""What earlier releases saved still loads. Never regenerate these fixtures.

466fb60 wrote format 1, bd598d5 format 2, 0.2.0 format 3, 0.3.0 format 4, 0.4.0 format 5,
0.5.0 format 6, 0.6.0 format 7, and 0.7.0 format 8. Each form holds x, a state_dict, its loss's
name, and H times three probe vectors.
"""

import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch

from torch_sr1 import SR1CS, MinimizeResult, Status
from torch_sr1.saved.checkpoint import FORMAT_VERSION

from . import helpers
from .helpers import Job, assert_near, bowl, closure_for
from .test_checkpoint import assert_same

FIXTURES = Path(__file__).parent / "fixtures"
FORMS = ["dense", "terms", "folded", "compressed", "with M", "ended", "float32", "never stepped"]
FORMS += ["mid-search", "mid-restart"]
CASES = [(version, form) for version in (1, 2) for form in FORMS]
CASES += [(2, form) for form in ("bounds", "matrix L", "panels", "mid-check")]
CASES += [(3, form) for form in ("dense", "carried", "bounds", "mid-check")]
FORMS_4 = ["dense", "carried", "folded", "panels", "compressed", "with M", "matrix L", "float32"]
FORMS_4 += ["bounds", "l1", "never stepped", "mid-search", "mid-check", "ended"]
CASES += [(4, form) for form in FORMS_4]
# Runs with L and M. In format 4 a correction that had shrunk H by 1e6 was "spent", and left off.
PAPER_4 = [f"spent, {form}" for form in ("dense", "terms", "compressed", "vector L", "matrix L")]
PAPER_4 += ["near the minimum", "unit steps"]
CASES += [(4, form) for form in PAPER_4]
FORMS_5 = [*FORMS_4, "within the premise", "lowered", "lowered matrix"]
CASES += [(5, form) for form in FORMS_5]
FORMS_6 = ["dense", "carried", "compressed", "with M", "float32", "bounds", "l1", "never stepped"]
FORMS_6 += ["new objective", "ended"]
CASES += [(6, form) for form in FORMS_6]
FORMS_7 = [*FORMS_6, "blocks", "diagonal blocks", "masked blocks"]
CASES += [(7, form) for form in FORMS_7]
FORMS_8 = [*FORMS_7, "blocks in one basis", "blocks beside other parameters"]
CASES += [(8, form) for form in FORMS_8]


def resumed(version, form):
    name = "paper" if version == 4 and form in PAPER_4 else "forms"
    forms = (FIXTURES / f"{name}_v{version}.pt{'.gz' * (version > 1)}").read_bytes()
    file = io.BytesIO(gzip.decompress(forms) if version > 1 else forms)
    saved = torch.load(file, weights_only=True)[form]
    assert saved["optimizer"]["state"]["sr1cs"]["format_version"] == version
    job = Job(getattr(helpers, saved["loss"]), saved["x"])
    job.opt.load_state_dict(saved["optimizer"])
    return job, saved


@pytest.mark.parametrize(("version", "form"), CASES)
def test_every_form_loads_with_the_same_H_and_carries_on(version, form):
    job, saved = resumed(version, form)
    tolerance = 1e-6 if form == "float32" else 1e-13
    if "blocks" in form:
        tolerance *= saved["products"].abs().max()  # Their entries reach thousands.
    assert_near(job.H.double() @ saved["probes"], saved["products"], tolerance)
    job.opt.param_groups[0].update(max_eval=None, bounds=None, l1=None)
    assert job.solve().converged
    assert_near(job.x, 0 if "blocks" in form else 1, 1e-5)


@pytest.mark.parametrize("form", FORMS_8)
def test_what_is_written_today_is_the_format_of_the_fixtures(form):
    job, saved = resumed(FORMAT_VERSION, form)
    written, pinned = job.opt.state_dict(), saved["optimizer"]
    for state_dict in (written, pinned):
        del state_dict["state"]["sr1cs"]["working"]  # It is no part of the format.
    assert_same(written["state"], pinned["state"])
    assert written["param_groups"][0].keys() == pinned["param_groups"][0].keys()


@pytest.mark.parametrize(("version", "form"), [(1, "mid-search"), (4, "unit steps")])
def test_an_old_format_resumes_where_it_would_have_gone(version, form):
    job, saved = resumed(version, form)
    job.opt.param_groups[0]["max_iter"] = 3
    job.step()
    assert_near(job.x, saved["x_three_iterations_on"], 1e-12)


@pytest.mark.parametrize("name", ["dense", "limited"])
def test_format_1_keeps_its_options(name):
    saved = torch.load(FIXTURES / "checkpoint_v1.pt", weights_only=True)[name]
    x = saved["x"].clone().requires_grad_()
    opt = SR1CS([x])
    opt.load_state_dict(saved["optimizer"])
    assert_near(opt.inverse_hessian(), saved["H"], 1e-14)
    assert opt.param_groups[0]["max_iter"] == 8
    assert opt.solve(closure_for(lambda: bowl(x))).converged
    assert_near(x, 1)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6, 7, 8])
def test_a_pickled_optimizer_and_its_reports_load(version):
    saved = pickle.loads((FIXTURES / f"pickled_v{version}.pkl").read_bytes())
    opt, report, result = saved["optimizer"], saved["report"], saved["result"]
    assert opt.report == report
    assert (report.status, report.iterations) == (Status.MAX_ITER, 5)
    assert isinstance(result, MinimizeResult)
    assert result.converged
    assert (result.noise is None) == (result.covariance is None) == (version < 4)
    assert (result.without_effect, result.check_evaluations > 0) == (0, version > 5)
    assert "Converged" in str(result)
    assert (report.preconditioned, opt.defaults["precondition"]) == (False, True)
    assert (result.verified_by, report.refusal is None) == (
        ("check", False) if version > 7 else (None, True)
    )
    assert_near(result.x, 1)
    assert_near(opt.inverse_hessian(), saved["H"], 1e-14)
    (x,) = opt.param_groups[0]["params"]
    assert opt.solve(closure_for(lambda: bowl(x))).converged
    assert_near(x, 1)


def test_a_pickled_batch_result_loads():
    result = pickle.loads((FIXTURES / "pickled_v4.pkl").read_bytes())["batch"]
    assert list(result.status) == [Status.PRECISION_LIMIT] * 2
    assert result.without_effect.tolist() == [0, 0]
    assert_near(result.x, 1)


@pytest.mark.parametrize("form", PAPER_4[:5])
def test_a_spent_correction_is_taken_up_by_the_safeguard(form):
    job, saved = resumed(4, form)
    past = job.opt.state_dict()["state"]["sr1cs"]["solver"]["corrections"]
    L = saved["optimizer"]["param_groups"][0]["L"]
    assert past["L"] == pytest.approx(L if isinstance(L, float) else 1)
    assert not past["premise_may_hold"]


def test_a_run_of_format_4_near_the_minimum_keeps_the_premise():
    past = resumed(4, "near the minimum")[0].opt.state_dict()["state"]["sr1cs"]["solver"]
    assert past["corrections"]["premise_may_hold"]


def test_a_format_that_knew_no_preconditioning_leaves_that_option_as_it_is():
    job, saved = resumed(6, "dense")
    off = Job(job.fun, job.x, precondition=False)
    off.opt.load_state_dict(saved["optimizer"])
    assert [one.opt.param_groups[0]["precondition"] for one in (job, off)] == [True, False]
