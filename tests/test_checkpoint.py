import copy
import functools
import io
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.distributed.checkpoint.state_dict import get_state_dict

from torch_sr1 import SR1CS, Status, minimize
from torch_sr1.curvature.symmetric import Symmetric

from .helpers import Job, bowl, rosenbrock, vector


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


def assert_resumes_from_every_step(job, steps):
    for _ in range(steps):
        resumed = Job(job.fun, job.x)
        resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
        assert resumed.step() == job.step()
        assert torch.equal(resumed.x, job.x)


def assert_same(actual, expected):
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        actual, expected = [actual[key] for key in expected], list(expected.values())
    if isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, torch.Tensor):
        assert actual.dtype == expected.dtype
        assert torch.equal(actual, expected)
    else:
        assert actual == expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "steps"), [(10, 0), (10, 2), (140, 1), (140, 6)])
def test_a_run_resumes_bit_for_bit(device, correction, storage, dtype, n, steps):
    job = Job(rosenbrock, torch.zeros(n, dtype=dtype), device, max_iter=15, **correction, **storage)
    job.step(steps)
    resumed = Job(rosenbrock, job.x, device)
    resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
    assert resumed.H.dtype == torch.float64
    assert resumed.step(3) == job.step(3)
    assert torch.equal(resumed.x, job.x)
    assert torch.equal(resumed.H, job.H)


def test_a_run_resumes_from_every_step_through_searches_and_restarts():
    units = vector(1e-9, 1e9)
    job = Job(lambda x: rosenbrock(x / units) + 1, 0.5 * units, L=1e20, max_eval=2)
    restarts = 0
    for _ in range(150):
        resumed = Job(job.fun, job.x)
        resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
        assert resumed.step() == job.step()
        assert_same(resumed.opt.state_dict()["state"], job.opt.state_dict()["state"])
        restarts += job.opt.report.restarts
    assert restarts > 0
    assert job.opt.report.converged


@pytest.mark.parametrize("drop", [dict.pop, lambda saved, key: saved[key].update(version=-1)])
@pytest.mark.parametrize("stage", ["iterating", "check", "ended"])
def test_the_working_state_of_another_release_is_dropped(drop, stage):
    job = Job(lambda x: bowl(x) + 1, vector(0, 3), max_eval=2)
    job.step(2)
    while job.opt.state_dict()["state"]["sr1cs"]["working"]["stage"] != stage:
        assert not job.opt.report.converged
        job.step()
    state, resumed = job.opt.state_dict(), Job(job.fun, job.x)
    drop(state["state"]["sr1cs"], "working")
    resumed.opt.load_state_dict(state)
    assert torch.equal(resumed.H, job.H)
    assert resumed.opt.state[resumed.x] == job.opt.state[job.x]
    assert resumed.step(100).converged


def test_a_check_too_long_to_record_goes_on_across_steps_and_begins_again_after_a_load(monkeypatch):
    monkeypatch.setattr("torch_sr1.method.stopping.inquiry.MAX_RECORDED", 32)
    job = Job(lambda x: bowl(x) + 1, torch.ones(8).double(), max_eval=2)
    job.step(4)
    state, resumed = job.opt.state_dict(), Job(job.fun, job.x)
    assert len(state["state"]["sr1cs"]["working"]["inquiry"]["recorded"]) == 2
    resumed.opt.load_state_dict(state)
    assert resumed.step(30) == job.step(30)
    assert job.opt.report.converged


def test_recorded_probes_that_do_not_fit_the_check_are_not_replayed():
    job = Job(lambda x: bowl(x) + 1, torch.ones(8).double(), max_eval=2)
    job.step(3)
    state, resumed = job.opt.state_dict(), Job(job.fun, job.x)
    first = state["state"]["sr1cs"]["working"]["inquiry"]["recorded"][0]
    first["x"], first["loss"] = first["x"] + 0.5, 1 - 1e-6
    resumed.opt.load_state_dict(state)
    assert resumed.step(30) == job.step(30)
    assert torch.equal(resumed.x, job.x)


def test_numpy_options_can_be_loaded_with_weights_only():
    job = Job(L=np.float64(1000), max_iter=np.int64(2))
    job.step()
    assert through_a_file(job.opt.state_dict())["param_groups"][0]["L"] == 1000


def test_a_state_dict_shares_nothing_with_either_optimizer(correction, storage):
    job, other = Job(**correction, **storage), Job()
    job.step()
    held = job.opt.state_dict()
    original = copy.deepcopy(held)
    other.opt.load_state_dict(held)
    job.step()
    other.step()
    assert_same(held, original)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda job: pickle.loads(pickle.dumps(job))])
def test_copies_carry_on_alike(correction, storage, clone):
    job = Job(**correction, **storage)
    job.step()
    twin = clone(job)
    assert twin.opt.report == job.opt.report
    assert twin.step() == job.step()
    assert twin.x is not job.x
    assert torch.equal(twin.x, job.x)


def _edited(edit):
    def make():
        job = Job(max_iter=3)
        job.step()
        state = job.opt.state_dict()
        edit(state["state"]["sr1cs"])
        return state

    return make


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Job(x0=vector(1, 2)).opt.state_dict(), r"size mismatch.*\(2,\).*\(10,\)"),
        (_edited(lambda saved: saved.update(format_version=99)), "format version 99"),
        (_edited(lambda saved: saved["solver"]["direction"].update(carried=1.0)), "has none"),
        (_edited(lambda saved: saved["solver"].pop("point")), "damaged"),
        (_edited(lambda saved: saved["solver"]["H"].update(dense=[vector(1)[None]])), "triangle"),
        (_edited(lambda saved: saved["solver"]["direction"].update(d=vector(1))), "damaged"),
        (_edited(lambda saved: saved["solver"]["H"].update(scale=0.0)), r"H.scale must be .* > 0"),
        (_edited(lambda saved: saved["solver"]["H"].update(scale=-1.0)), "scale"),
        (_edited(lambda saved: saved["solver"]["point"]["x"].div_(0)), "x must be a finite"),
        (_edited(lambda saved: saved["solver"].update(n=10**9)), "n is 1000000000"),
        (_edited(lambda saved: saved["solver"].update(trained=[1])), r"parameters \[1\]"),
        (_edited(lambda saved: saved["solver"]["plan"].update(capacity=10**12)), "no H of"),
        (_edited(lambda saved: saved["solver"].update(unused=[4])), "unused"),
        (lambda: torch.optim.LBFGS([vector(1)]).state_dict(), "not saved by SR1CS"),
    ],
)
def test_a_bad_state_dict_is_refused_and_changes_nothing(correction, make, cause):
    job = Job(**correction)
    job.step()
    before = job.opt.state_dict()
    with pytest.raises(ValueError, match=cause):
        job.opt.load_state_dict(make())
    assert_same(job.opt.state_dict(), before)


def test_state_dict_hooks_see_the_whole_state():
    job, seen = Job(), []
    job.step()
    job.opt.register_state_dict_post_hook(lambda _, state: seen.append(list(state["state"])))
    job.opt.state_dict()
    assert seen == [[0, "sr1cs"]]


def paths(tree, above=()):
    for key, value in tree.items():
        yield (*above, key)
        if isinstance(value, dict):
            yield from paths(value, (*above, key))


def saved_in(version):
    """A job, and a state_dict of this format that fits it."""
    forms = torch.load(Path(__file__).parent / "fixtures" / "forms_v1.pt", weights_only=True)
    job, state = Job(bowl, forms["dense"]["x"]), forms["dense"]["optimizer"]
    job.opt.load_state_dict(state)
    return job, state if version == 1 else job.opt.state_dict()


@pytest.mark.parametrize("version", [1, 5])
@pytest.mark.parametrize("spoil", [dict.pop, lambda part, key: part.update({key: object()})])
def test_every_missing_or_mistyped_field_is_refused_by_name(version, spoil):
    job, whole = saved_in(version)
    before = job.opt.state_dict()
    for *above, key in paths(whole["state"]["sr1cs"]):
        if [*above, key] in (["working"], ["working", "version"]):
            continue  # That part may be dropped.
        state = copy.deepcopy(whole)
        spoil(functools.reduce(dict.get, above, state["state"]["sr1cs"]), key)
        with pytest.raises(ValueError, match=key):
            job.opt.load_state_dict(state)
    assert_same(job.opt.state_dict(), before)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("sequence", [list, tuple])
def test_lists_and_tuples_are_alike(version, sequence):
    def converted(value):
        if isinstance(value, dict):
            return {key: converted(item) for key, item in value.items()}
        return sequence(map(converted, value)) if isinstance(value, list | tuple) else value

    (job, state), (twin, _) = saved_in(version), saved_in(version)
    job.opt.load_state_dict(state | {"state": converted(state["state"])})
    assert job.step() == twin.step()
    assert torch.equal(job.H, twin.H)


def test_state_dict_pre_hooks_run_before_the_state_is_read():
    job = Job()
    job.step()
    job.opt.register_state_dict_pre_hook(SR1CS.reset)
    assert job.opt.state_dict()["state"]["sr1cs"]["solver"] is None


def test_a_checkpoint_after_an_interrupt_in_the_first_fold_loads():
    job = Job(rosenbrock, torch.zeros(130, dtype=torch.float64))
    with (
        mock.patch.object(Symmetric, "add_products", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        job.solve()
    resumed = Job(rosenbrock, job.x)
    resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
    assert resumed.step() == job.step()
    assert resumed.opt.report.iterations == 20


def test_inference_mode_around_a_load_or_a_run_does_no_harm(storage):
    job = Job(max_iter=3, **storage)
    job.step()
    resumed = Job(x0=job.x)
    with torch.inference_mode():
        resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
        resumed.step()
        assert minimize(bowl, torch.zeros(3)).converged
    assert resumed.step() == job.step(2)


def test_running_totals_are_kept_where_LBFGS_keeps_them():
    job = Job(max_iter=4)
    assert job.opt.state == {job.x: {"n_iter": 0, "func_evals": 0}}
    job.step(2)
    saved, calls = job.opt.state_dict(), job.calls
    job.solve(max_iter=3)
    assert job.opt.state[job.x] == {"n_iter": 11, "func_evals": job.calls}
    for opt in (copy.deepcopy(job.opt), job.opt):
        assert list(opt.state.values()) == [{"n_iter": 11, "func_evals": job.calls}]
        opt.load_state_dict(saved)
        assert list(opt.state.values()) == [{"n_iter": 8, "func_evals": calls}]


def test_the_totals_count_during_a_step_that_saves_checkpoints():
    job, seen, saved = Job(), [], []

    def closure():
        seen.append(dict(job.opt.state[job.x]))
        return job.closure()

    report = job.opt.solve(closure, 8, callback=lambda _: saved.append(job.opt.state_dict()))
    assert [totals["func_evals"] for totals in seen] == list(range(report.evaluations))
    assert {totals["n_iter"] for totals in seen} == set(range(8))
    assert [checkpoint["state"][0]["n_iter"] for checkpoint in saved] == list(range(1, 9))


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))]
)
def test_the_defaults_of_a_copy_make_a_new_optimizer(copied):
    job = Job(L=3.0, M=1.0)
    defaults = dict(job.opt.defaults)
    assert SR1CS([job.x], **copied(job.opt).defaults).defaults == defaults == job.opt.defaults


def test_get_state_dict_leaves_the_optimizer_as_it_was():
    model = torch.nn.Linear(2, 1)
    opt = SR1CS(model.parameters())
    # It knows only state that belongs to a parameter. docs/frameworks.md has a route that works.
    with pytest.raises(KeyError, match="sr1cs"):
        get_state_dict(model, opt)
    assert (opt.param_groups[0]["lr"], model.weight.grad) == (1.0, None)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x + 0 * x.sqrt()).sum(),
        lambda x: x.sinh().sum() - x.sinh().sum().detach() + 2,
        lambda x: 2 * bowl(x).detach() - bowl(x),
    ],
    ids=["blocked", "cached loss", "reversed gradient"],
)
def test_a_run_that_goes_wrong_can_be_saved_and_loaded_at_every_evaluation(fun, dtype):
    job = Job(fun, vector(1, 2).to(dtype), max_eval=2, state_dtype=dtype)
    # The blocked run takes 1500 steps, as it follows its domain's edge down to a loss of zero.
    for _ in range(2000):
        if job.step().status is not Status.MAX_EVAL:
            break
        job.opt.load_state_dict(job.opt.state_dict())
    assert job.opt.report.status in (Status.NON_FINITE, Status.SEARCH_FAILED)


def test_a_report_from_a_later_release_is_refused():
    report = Job().step()
    with pytest.raises(ValueError, match="format version 99"):
        report.__setstate__(report.__getstate__() | {"format_version": 99})
