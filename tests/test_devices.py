"""What a GPU asks of the library, on a device that simulates one."""

import contextlib
import subprocess
import sys
import traceback
from collections import Counter

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sr1 import SR1CS, minimize, minimize_batch
from torch_sr1.curvature.eigenvalues import eigh

from . import simulated_device
from .helpers import Job, assert_near, bowl, closure_for, spd_matrix
from .linear.test_many_classes import probe
from .linear.test_terms import wide_text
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
    """The device under MPS's name, and with its rules.

    It holds no float64, and nothing on it becomes float64 directly. In torch 2.6 it lacks
    index_copy. Its pointers are handles, which lie a few bytes apart however large the buffers are.
    """
    handles = {}

    def no_float64(operation, args, kwargs):
        assert operation.overloadpacket not in (aten.index_copy, aten.index_copy_)
        is_copy = operation is aten.copy_.default
        source, dtype = (args[1], args[0].dtype) if is_copy else (args[0], kwargs.get("dtype"))
        if isinstance(source, Simulated) or kwargs.get("device") == torch.device(NAME, 0):
            assert (dtype or getattr(source, "dtype", None)) != torch.float64, operation

    def data_ptr(tensor):
        buffer = tensor.data_on_cpu.untyped_storage().data_ptr()
        handle = handles.setdefault(buffer, 16 * (1 + len(handles)))
        return handle + tensor.storage_offset() * tensor.element_size()

    class Renamed(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            def named(value):
                return NAME if isinstance(value, torch.device) and value.type == "mps" else value

            kwargs = {key: named(value) for key, value in (kwargs or {}).items()}
            return function(*map(named, args), **kwargs)

    with pytest.MonkeyPatch.context() as patch, Renamed():
        patch.setattr(simulated_device, "rules", [no_float64])
        patch.setattr(Simulated, "device", torch.device("mps"), raising=False)
        patch.setattr(Simulated, "data_ptr", data_ptr)
        yield NAME


@needs_the_device
def test_on_mps_only_parameters_in_one_buffer_can_share_memory():
    with as_mps() as mps:
        one, other = (torch.zeros(100, device=mps) for _ in range(2))
        params = [part.detach().requires_grad_() for part in (one[:50], one[50:], other)]
        assert SR1CS(params).solve(closure_for(lambda: 1 + bowl(torch.cat(params)))).converged
        with pytest.raises(ValueError, match="0 and 1 share memory"):
            SR1CS([part.detach().requires_grad_() for part in (one[:51], one[50:])])


@needs_the_device
def test_float64_arrays_join_tensors_on_mps_as_float32():
    targets = np.array([[1.0], [2.0]])
    with as_mps() as mps:
        with pytest.raises(AssertionError):
            torch.from_numpy(targets).to(mps)
        for x0, y in [
            (torch.zeros(1, 1, device=mps), targets),
            (np.zeros((1, 1)), torch.tensor([[1.0], [2.0]]).to(mps)),
        ]:
            fits = minimize_batch(
                lambda x, y: (x - y).cosh().sum(1), x0, y, bounds=(0, targets + 1)
            )
            assert fits.x.dtype == torch.float32
            assert_near(fits.x.cpu(), targets, 1e-3)


@needs_the_device
def test_groups_may_give_one_L_on_mps_and_in_float64():
    with as_mps() as mps:
        x, z = (torch.zeros(1, device=mps, requires_grad=True) for _ in range(2))
        groups = [{"params": [x], "L": torch.ones(2, device=mps)}, {"params": [z], "L": np.ones(2)}]
        assert SR1CS(groups).inverse_hessian().tolist() == [[1, 0], [0, 1]]


@needs_the_device
def test_a_loss_may_be_on_mps_while_the_parameters_are_not():
    with as_mps() as mps:
        alone = minimize(lambda x: (x.to(mps) - 1).cosh().sum(), torch.zeros(2))
        together = minimize_batch(lambda x: (x.to(mps) - 1).cosh(), torch.zeros(2))
    assert alone.converged and together.converged.all()
    assert_near(torch.cat([alone.x, together.x]), 1, 1e-3)


@needs_the_device
def test_a_loss_may_be_float64_on_the_cpu_while_the_parameters_are_on_mps():
    class ToTheCPU(torch.autograd.Function):
        """As `x.cpu().double()`. Autograd's own way back would not see the device's other name."""

        forward = staticmethod(lambda _, x: x.cpu().double())
        backward = staticmethod(lambda _, gradient: gradient.float().to(NAME))

    with as_mps() as mps:
        x0 = torch.zeros(2, device=mps)
        fits = minimize_batch(lambda x: (ToTheCPU.apply(x) - 1).cosh(), x0)
        assert fits.converged.all()
        assert_near(fits.x.cpu(), 1, 1e-3)


@needs_the_device
@pytest.mark.parametrize("devices", [("cpu", NAME), (NAME, "cpu")])
def test_x0_and_data_on_different_devices_are_refused_by_name(devices):
    x0, y = (torch.zeros(3, device=device) for device in devices)
    with pytest.raises(ValueError, match=r"x0 on {}.*, data\[1\] on {}".format(*devices)):
        minimize_batch(lambda x, _, y: (x - y).cosh(), x0, np.zeros(3), y)


@needs_the_device
@pytest.mark.parametrize("runs_out_of_memory", [False, True])
def test_a_large_batch_of_eigenproblems_comes_in_parts(monkeypatch, runs_out_of_memory):
    sizes, diagonals = [], torch.rand(33_000, 2).cumsum(1)

    def watch(operation, args, kwargs):
        if operation.overloadpacket is aten._linalg_eigh:
            sizes.append(len(args[0]))
            if runs_out_of_memory:
                raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(simulated_device, "rules", [watch])
    values, vectors = eigh(torch.diag_embed(diagonals).to(NAME))
    assert (sum(sizes), max(sizes) <= 4096, vectors.device.type) == (33_000, True, NAME)
    assert_near(values.cpu(), diagonals, 1e-6)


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


def details_of_a_failure(device="cpu", dtype=torch.float32):
    result = minimize(
        lambda x: 2 * bowl(x).detach() - bowl(x), torch.zeros(2, dtype=dtype).to(device)
    )
    assert not result.converged
    assert result.details in str(result)
    return result.details


def test_a_failure_names_the_flag_for_products_in_tf32(tf32):
    assert ("fp32_precision" if tf32 == "fp32_precision" else '"highest"') in details_of_a_failure()
    assert details_of_a_failure(dtype=torch.float64) == ""
    assert minimize(lambda x: 1 + bowl(x), torch.zeros(2)).details == ""


def test_a_failure_names_the_flag_for_convolutions_where_it_applies(device):
    assert ("cudnn.allow_tf32 = False" in details_of_a_failure(device)) == (device != "cpu")
    with torch.backends.cudnn.flags(allow_tf32=False):
        assert details_of_a_failure(device) == ""


SWITCH_TF32_ON = {
    "by default": "",
    "allow_tf32": "torch.backends.cuda.matmul.allow_tf32 = True",
    "for all": "torch.backends.fp32_precision = 'tf32'",
    "for CUDA": "torch.backends.cudnn.fp32_precision = 'tf32'",
    "for recurrent layers alone": "torch.backends.cudnn.conv.fp32_precision = 'ieee'",
}
CURED = """
import torch
from types import SimpleNamespace
from torch_sr1.problem.advice import settings_that_cost_digits
{}
flat = SimpleNamespace(params=[torch.ones(1)], device=torch.device("cuda"))
lines = list(settings_that_cost_digits(flat, in_autocast=False))
assert "recurrent layers" in lines[-1]
for line in lines:
    exec(line.partition("try ")[2])
matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
if hasattr(torch.backends, "fp32_precision"):
    assert all(one.fp32_precision != "tf32" for one in (matmul, cudnn.conv, cudnn.rnn))
else:
    assert not (matmul.allow_tf32 or cudnn.allow_tf32)
assert not list(settings_that_cost_digits(flat, in_autocast=False))
"""


@pytest.mark.parametrize("way", SWITCH_TF32_ON)
def test_each_cure_does_switch_tf32_off(way):
    """In a process of its own, since torch cannot undo a mix of its two interfaces."""
    if "fp32_precision" in SWITCH_TF32_ON[way] and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("an older interface")
    subprocess.run([sys.executable, "-c", CURED.format(SWITCH_TF32_ON[way])], check=True)


def own_operations(fit, monkeypatch, stages=("moments", "build")):
    """Those of these stages up to the first restart, and their counts."""
    seen = []

    def note(operation, args, kwargs):
        frames = (frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(None))
        if {f"torch_sr1.linear.{stage}" for stage in stages} & set(frames):
            seen.append((operation, args))

    monkeypatch.setattr(simulated_device, "rules", [note])
    assert fit.optimizer().solve(fit.closure, callback=lambda r: r.preconditioned).preconditioned
    costs = Counter(simulated_device._cost_of(*one, ends_on_device=True) for one in seen)
    return seen, costs


BUILDS = {
    "probe": lambda rows, classes: probe(classes, rows, 160, NAME),
    "text": lambda rows, classes: wide_text(classes, NAME, words=500, rows=rows),
}


@needs_the_device
@pytest.mark.parametrize("name", BUILDS)
def test_a_builds_kernels_and_waits_do_not_grow_with_the_rows_or_the_classes(monkeypatch, name):
    """Beyond the size at which the rows come in the most pieces."""
    monkeypatch.setattr("torch_sr1.linear.design.DEVICE_PIECE", 1000)
    monkeypatch.setattr("torch_sr1.linear.schedule.AFFORDABLE", 100)
    monkeypatch.setattr("torch_sr1.linear.cost.AFFORDABLE", 100)
    monkeypatch.setattr("torch_sr1.linear.cost.WHOLE_OVER_BASIS", -100)
    sizes = (9600, 20), (48_000, 20), (9600, 200)
    first, *larger = (own_operations(BUILDS[name](*size), monkeypatch)[1] for size in sizes)
    for costs in larger:
        assert costs["kernels"] <= 1.05 * first["kernels"] < 4000
        assert costs["waits"] <= 1.05 * first["waits"] < 200


@needs_the_device
@pytest.mark.parametrize(("name", "classes"), [("probe", 20), ("text", 1), ("text", 3)])
def test_a_build_uses_no_operation_whose_order_of_sums_varies_on_cuda(monkeypatch, name, classes):
    varying = {aten.scatter_add, aten.scatter_add_, aten.index_add, aten.index_add_, aten.bincount}
    stages = "survey", "moments", "build", "spellings", "saturation"
    seen, _ = own_operations(BUILDS[name](6000, classes), monkeypatch, stages)
    sums = [args[0] for operation, args in seen if operation.overloadpacket is aten.cumsum]
    varying |= {aten.index_copy_, aten.cholesky_inverse}  # MPS lacks these in an older torch.
    assert not varying & {operation.overloadpacket for operation, _ in seen}
    assert not any(one.is_floating_point() for one in sums)
    assert sums or name == "text"


def test_a_failure_names_autocast():
    with torch.autocast("cpu"):
        assert "autocast" in details_of_a_failure()
