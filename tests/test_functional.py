import pytest
import torch

from torch_sr1 import Report, Status, minimize

from .helpers import assert_near, bowl, rosenbrock, vector


@pytest.mark.parametrize("shape", [(), (3,), (2, 3, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_result_has_the_form_of_x0_which_is_left_alone(device, shape, dtype):
    x0 = torch.zeros(shape, dtype=dtype, device=device, requires_grad=True)
    result = minimize(bowl, x0)
    assert isinstance(result, Report)
    assert result.converged
    assert (result.x.shape, result.x.dtype, result.x.requires_grad) == (shape, dtype, False)
    assert_near(result.x, 1, 1e-5)
    assert not x0.any()
    assert x0.grad is None


def test_options_reach_solve_and_the_optimizer():
    x0 = vector(-1.2, 1)
    assert minimize(rosenbrock, x0, max_iter=25).iterations == 25
    assert minimize(rosenbrock, x0, max_eval=9).evaluations == 9
    assert minimize(rosenbrock, x0, callback=lambda report: True).status is Status.CALLBACK
    with pytest.raises(TypeError, match="tol"):
        minimize(rosenbrock, x0, tol=1)


def test_tensors_that_fun_closes_over_get_no_gradient():
    shift = vector(2).requires_grad_()
    assert_near(minimize(lambda x: bowl(x - shift), vector(0)).x, 3)
    assert shift.grad is None


@pytest.mark.parametrize(
    ("fun", "x0", "cause"),
    [
        (bowl, [0.0, 1.0], "x0 must be .* got list"),
        (bowl, torch.zeros(2, dtype=torch.int64), "x0 must be .* got torch.int64"),
        (lambda x: bowl(x).item(), vector(0), "computed from x"),
        (lambda x: x * x, vector(0, 1), "one real scalar"),
    ],
)
def test_bad_input_names_its_cause(fun, x0, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(fun, x0)
