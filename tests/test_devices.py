"""What a GPU asks of the library, on a device that simulates one."""

import contextlib

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sr1 import SR1CS, minimize

from . import simulated_device
from .helpers import Job, assert_near, bowl, closure_for, spd_matrix
from .simulated_device import NAME, Simulated, counts

aten = torch.ops.aten
needs_the_device = pytest.mark.skipif(not NAME, reason="torch cannot simulate a device here")


@needs_the_device
def test_the_device_refuses_what_cuda_refuses():
    x = torch.ones(2, device=NAME)
    assert (x * torch.tensor(2.0)).tolist() == [2, 2]
    assert torch.empty(2, device=NAME).isnan().all()
    with pytest.raises(RuntimeError, match="both"):
        x + torch.ones(2)
    with pytest.raises(RuntimeError, match="generator"):
        x.normal_(generator=torch.Generator())


@needs_the_device
def test_a_step_with_bounds_waits_no_longer_for_more_parameters():
    def waits(parameters):
        params = [torch.zeros(2, device=NAME, requires_grad=True) for _ in range(parameters)]
        optimizer = SR1CS(params, bounds=(0, torch.ones(2, device=NAME)), lr=0)
        for _ in range(2):
            counts.clear()
            optimizer.step(closure_for(lambda: bowl(torch.cat(params))))
        return counts["waits"]

    assert 0 < waits(20) == waits(2)


@contextlib.contextmanager
def as_mps():
    """The device under MPS's name, and with its rule: nothing on it becomes float64 directly."""

    def no_float64(operation, args, kwargs):
        is_copy = operation is aten.copy_.default
        source, dtype = (args[1], args[0].dtype) if is_copy else (args[0], kwargs.get("dtype"))
        assert not (isinstance(source, Simulated) and dtype == torch.float64), operation

    class Renamed(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            def named(value):
                return NAME if isinstance(value, torch.device) and value.type == "mps" else value

            kwargs = {key: named(value) for key, value in (kwargs or {}).items()}
            return function(*map(named, args), **kwargs)

    with pytest.MonkeyPatch.context() as patch, Renamed():
        patch.setattr(simulated_device, "rules", [no_float64])
        patch.setattr(Simulated, "device", torch.device("mps"), raising=False)
        yield NAME


@needs_the_device
def test_bounds_and_L_may_be_on_mps():
    with as_mps() as mps:
        options = {"bounds": (0, torch.full((3,), 0.5, device=mps)), "L": torch.ones(3, device=mps)}
        for device in (mps, "cpu"):
            result = minimize(
                lambda x: (x - 1).square().sum(), torch.zeros(3).to(device), **options
            )
            assert (result.converged, result.x.tolist()) == (True, [0.5] * 3)


@needs_the_device
@pytest.mark.parametrize("n", [3, 140])
def test_a_state_moves_from_mps_to_the_cpu(n):
    with as_mps() as mps:
        job = Job(lambda x: x.cosh().sum() + x.sum() ** 2, torch.linspace(0, 1, n), mps, max_iter=2)
        job.step()
        resumed = Job(job.fun, job.x.cpu())
        resumed.opt.load_state_dict(job.opt.state_dict())
        assert_near(resumed.H, job.H.cpu(), 1e-6)


class MatrixProducts(TorchDispatchMode):
    """Counts the float32 products that CUDA would run in TF32, and all of them."""

    in_tf32 = total = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        products = aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm_
        if operation.overloadpacket in products and args[0].dtype == torch.float32:
            self.total += 1
            self.in_tf32 += tf32_is_on()
        return operation(*args, **(kwargs or {}))


def tf32_is_on():
    matmul = torch.backends.cuda.matmul
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


@pytest.fixture(params=["allow_tf32", "high", "medium", "fp32_precision"])
def tf32(request):
    """Switches it on, in each of torch's ways."""
    matmul = torch.backends.cuda.matmul
    if request.param == "allow_tf32":
        matmul.allow_tf32 = True
    elif request.param != "fp32_precision":
        torch.set_float32_matmul_precision(request.param)
    elif hasattr(matmul, "fp32_precision"):
        matmul.fp32_precision = "tf32"
    else:
        pytest.skip("this torch has no fp32_precision")
    yield request.param
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "options",
    [{"L": 2 * spd_matrix(600, 3)}, {"history_size": 3, "bounds": (0, 0.9)}],
    ids=["dense", "limited"],
)
def test_tf32_stays_on_for_the_closure_and_off_for_H(tf32, options):
    def loss(x):
        assert tf32_is_on()
        return bowl(x)

    job = Job(loss, torch.randn(600), state_dtype=torch.float32, max_iter=40, **options)
    with MatrixProducts() as products:
        job.step()
        assert job.H.isfinite().all()
    assert (products.in_tf32, products.total > 0, tf32_is_on()) == (0, True, True)
    if tf32 in ("high", "medium"):
        assert torch.get_float32_matmul_precision() == tf32


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older interface")
@pytest.mark.parametrize("source", [torch.backends, torch.backends.cudnn], ids=["all", "CUDA"])
def test_a_run_leaves_tf32_following_the_setting_that_it_inherits(source):
    torch.backends.cuda.matmul.fp32_precision, source.fp32_precision = "none", "tf32"
    try:
        with MatrixProducts() as products:
            Job(bowl, torch.randn(600), state_dtype=torch.float32, history_size=3).step()
        assert (products.in_tf32, products.total > 0, tf32_is_on()) == (0, True, True)
        source.fp32_precision = "ieee"
        assert not tf32_is_on()
    finally:
        source.fp32_precision = "none"
