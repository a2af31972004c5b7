"""What `help()`, an editor and a warning show."""

import dataclasses
import doctest
import inspect

import pytest
import scipy.optimize

import torch_sr1
from torch_sr1 import SR1CS, BatchResult, Report, Status, minimize, scipy_method

from .helpers import Job, bowl, vector


@pytest.mark.parametrize("name", torch_sr1.__all__)
def test_each_public_name_has_an_example_that_runs(name):
    text = inspect.getdoc(getattr(torch_sr1, name))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 2) == (0, True)


@pytest.mark.parametrize("record", [Report, BatchResult])
def test_each_field_is_explained(record):
    assert all(f"{field.name}: " in record.__doc__ for field in dataclasses.fields(record))
    assert all(name in Status.__doc__ for name in Status.__members__)


def test_minimize_shows_the_options_of_the_optimizer_and_of_solve():
    options = dict(inspect.signature(SR1CS).parameters)
    options |= inspect.signature(SR1CS.solve).parameters
    shown = inspect.signature(minimize).parameters
    for name in options.keys() - {"params", "self", "closure"}:
        assert shown[name] == options[name].replace(kind=inspect.Parameter.KEYWORD_ONLY)


def clamping(x):
    x.data.clamp_(max=0.5)
    return bowl(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(clamping, vector(0, 0)),
        lambda: (job := Job(clamping)).opt.step(job.closure),
        lambda: scipy.optimize.minimize(abs, [0], method=scipy_method, options={"workers": 2}),
    ],
    ids=["minimize", "step", "SciPy"],
)
def test_a_warning_points_at_the_users_line(call):
    with pytest.warns(UserWarning) as caught:
        call()
    assert {warning.filename for warning in caught} == {__file__}
