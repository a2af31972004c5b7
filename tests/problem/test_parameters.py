import pytest
import torch
from torch import nn

from torch_sr1 import SR1CS

from ..helpers import assert_near, bowl, closure_for


def zeros(*shape, dtype=torch.float64, device="cpu"):
    return nn.Parameter(torch.zeros(shape, dtype=dtype, device=device))


def joint(*params):
    """A closure that couples the parameters, with its minimum where all entries are 1."""
    return closure_for(lambda: bowl(torch.cat([p.flatten().double() for p in params])))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda a, b: [{"params": [a]}, {"params": b}],
        lambda a, b: [("a", a), ("b", b)],
        lambda a, b: [a, b, a],
        lambda a, b: [{"params": [("a", a), ("b", b)]}, {"params": [("tied", a)]}],
        lambda a, b: iter([a, b]),
    ],
    ids=["groups", "named", "twice", "twice across groups", "iterator"],
)
def test_every_way_to_list_parameters_gives_the_same_run(correction, arrange):
    a, b, whole = zeros(2), zeros(3), zeros(5)
    SR1CS(arrange(a, b), max_iter=5, **correction).step(joint(a, b))
    SR1CS([whole], max_iter=5, **correction).step(joint(whole))
    assert torch.equal(torch.cat([a, b]), whole)


def test_a_group_added_later_takes_the_options_in_force(correction):
    a, b = zeros(2), zeros(3)
    opt = SR1CS([a], **correction)
    opt.solve(joint(a, b))
    opt.param_groups[0]["lr"] = 0.9
    opt.add_param_group({"params": [b]})
    opt.solve(joint(a, b))
    assert_near(torch.cat([a, b]), 1)


def test_frozen_parameters_stay_and_take_no_room(device, correction):
    a, b, c = (zeros(n, device=device) for n in (2, 3, 3))
    opt = SR1CS([a, b, c], max_iter=2, **correction)
    for frozen in (b, c, a):
        for p in (a, b, c):
            p.requires_grad_(p is not frozen)
        before = frozen.clone()
        assert opt.step(joint(a, b, c)) > opt.report.loss
        assert torch.equal(frozen, before)
        assert len(opt.inverse_hessian()) == 8 - len(frozen)
    a.requires_grad_()
    opt.solve(joint(a, b, c))
    assert_near(torch.cat([a, b, c]), 1)


@pytest.mark.parametrize("n", [6, 140])
def test_unused_parameters_stay_even_if_they_were_used_before(device, correction, storage, n):
    a, b, never = zeros(n, device=device), zeros(3, device=device), zeros(2, device=device)
    never.data += 0.3
    opt = SR1CS([b, a, never], max_iter=4, **correction, **storage)
    opt.step(joint(a, b))
    before = b.clone()
    opt.solve(joint(a))
    assert_near(a, 1, 1e-6)
    assert torch.equal(b, before)
    assert (never == 0.3).all()
    assert b.grad is None
    assert never.grad is None


def test_strides_shapes_and_dtypes_are_kept(device, correction):
    params = [
        nn.Parameter(torch.randn(2, 3, 2, 2, device=device).to(memory_format=torch.channels_last)),
        nn.Parameter(torch.randn(3, 2, dtype=torch.float64, device=device).T),
        nn.Parameter(torch.randn(6, device=device)[::2]),
        zeros(device=device),
        zeros(0, 4, device=device),
    ]
    targets = [torch.randn(p.shape).to(p) for p in params]
    layouts = [(p.stride(), p.dtype, p.data_ptr()) for p in params]
    pairs = list(zip(params, targets, strict=True))
    closure = closure_for(lambda: sum(bowl(p - target + 1) for p, target in pairs))
    assert SR1CS(params, **correction).solve(closure).converged
    assert [(p.stride(), p.dtype, p.data_ptr()) for p in params] == layouts
    for p, target in pairs:
        assert_near(p, target, 1e-4)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.needs_a_real_device("conjugate tensors")
def test_complex_least_squares(device, correction, dtype):
    A, target = torch.randn(9, 3, dtype=dtype).to(device), torch.randn(3, dtype=dtype).to(device)
    real, z = zeros(1, device=device), zeros(3, dtype=dtype, device=device)
    opt = SR1CS([real, z], **correction)
    opt.solve(
        closure_for(lambda: (A.conj() @ (z - target).conj()).abs().square().sum() + bowl(real))
    )
    assert_near(z, target, 1e-5)
    assert len(opt.inverse_hessian()) == 7


@pytest.mark.needs_a_real_device("sparse tensors")
def test_sparse_gradients(device, correction):
    table = nn.Embedding(5, 2, sparse=True, dtype=torch.float64, device=device)
    untouched, rows = table.weight[1].clone(), torch.tensor([0, 3, 3], device=device)
    opt = SR1CS(table.parameters(), max_eval=2, **correction)
    for _ in range(150):
        opt.step(closure_for(lambda: 1e3 * bowl(table(rows))))
        assert table.weight.grad.is_sparse
    assert_near(table.weight[rows], 1, 1e-6)
    assert torch.equal(table.weight[1], untouched)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [zeros(2, dtype=torch.float16)], "half precision"),
        (lambda: [zeros(2, dtype=torch.bfloat16)], "half precision"),
        (lambda: [zeros(2), zeros(2, device="meta")], "one device; got cpu and meta"),
        (lambda: [torch.eye(2).to_sparse().requires_grad_()], "sparse parameters"),
        (lambda: nn.LazyLinear(2).parameters(), "run the model once"),
        (lambda: [{"params": []}], "empty"),
    ],
)
def test_parameters_that_cannot_work_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        SR1CS(make())


def test_a_frozen_half_precision_parameter_is_no_obstacle():
    a, frozen = zeros(2), zeros(2, dtype=torch.float16).requires_grad_(False)
    SR1CS([frozen, a]).solve(joint(a))
    assert_near(a, 1)


def test_nothing_trainable_is_refused_at_the_step():
    opt = SR1CS([zeros(2).requires_grad_(False)])
    with pytest.raises(ValueError, match="nothing to optimize"):
        opt.step(lambda: 0.0)


def test_a_model_may_move_to_float64_midway(correction):
    model = nn.Linear(2, 2)
    opt = SR1CS(model.parameters(), **correction)
    closure = closure_for(lambda: bowl(model.weight + 0.1) + bowl(model.bias))
    opt.solve(closure)
    model.double()
    opt.solve(closure)
    assert_near(model.weight, 0.9, 1e-12)


@pytest.mark.parametrize(
    ("views", "cause"),
    [
        (lambda t: [t, t], "0 and 1 share memory"),
        (lambda t: [t[0], t[3], t[:, 1]], "[01] and 2 share memory"),
        (lambda t: [t[:2].T, t[1:]], "0 and 1 share memory"),
        (lambda t: [t[0].expand(2, 4)], "entries of parameter 0 share memory"),
    ],
)
def test_parameters_that_share_memory_are_refused(views, cause):
    with pytest.raises(ValueError, match=cause):
        SR1CS(map(nn.Parameter, views(torch.zeros(4, 4))))


def test_interleaved_views_that_share_nothing_work():
    matrix = torch.zeros(3, 2, dtype=torch.float64)
    params = [nn.Parameter(column) for column in matrix.T]
    SR1CS(params).solve(joint(*params))
    assert_near(matrix, 1)


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
@pytest.mark.parametrize(
    ("dtype", "grad_dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_a_parameter_may_have_its_own_grad_dtype(dtype, grad_dtype):
    a, b = zeros(3, dtype=dtype), zeros(2)
    a.grad_dtype = grad_dtype
    assert SR1CS([a, b]).solve(joint(a, b)).converged
    assert a.grad.dtype == grad_dtype
    assert_near(a, 1, 1e-5)
