"""Which form of preconditioner is worth its cost.

Costs are counted in the multiplications of a large dense product that take as long. They were
measured on a CPU, and need be right only within a factor of two. No clock is read, so that a run
goes the same way every time.
"""

import math
from typing import NamedTuple

from ..curvature.blocks import vectors_of
from ..curvature.inverse_hessian import InverseHessian
from ..curvature.symmetric import vectors_in
from ..options import Options
from .places import Columns
from .refusal import Form
from .survey import Size

# What a call and its iteration cost in Python, however small the model is.
CALL_OVERHEAD = 1.6e7
# What a build costs in Python, however small the model is.
BUILD_OVERHEAD = 6e7
# A dense input is read from memory twice in a call, which costs this much beside the products.
PER_DENSE_ENTRY = 40
# A sparse entry costs this much for each output.
PER_SPARSE_ENTRY = 30
# torch's own backward pass adds this much for each sparse entry, which it sorts or scatters anew.
PER_TRANSPOSED_ENTRY = 1000
# A build's passes over dense rows cost this many times a call's.
DENSE_PASSES = 3
# A build's passes over sparse rows cost this much for each entry, beside their products.
SPARSE_PASSES = 800
# The loss's own work on one output of one row costs this much.
PER_OUTPUT = 200
# The iteration's work on one parameter costs this much.
PER_PARAMETER = 1000
# Copying, centring and weighting one entry of a sampled row costs this much.
PER_SAMPLED_ENTRY = 60
# Inverting a matrix costs this multiple of the cube of its size.
INVERSION = 5
# Finding a matrix's eigenvectors costs this multiple of the cube of its size.
DECOMPOSITION = 10
# A product with whole blocks reads each of their entries from memory.
PER_BLOCK_ENTRY = 20
# A sample has this many rows for each column and each step so far, as early curvatures are rough.
ROWS_PER_STEP = 4
# A sample has at most this many rows for each column.
ROWS_PER_COLUMN = 25
# No sample is smaller than this.
FEWEST_ROWS = 4000
# Whole blocks borrow from each other, so up to this many outputs split one sample.
SPLIT = 8
# A form is built once it costs no more than this multiple of the run so far.
AFFORDABLE = 4.0
# A build can be relied on to save about this many calls.
USUAL_GAIN = 8
# For each call that a later build costs beyond `USUAL_GAIN`, it waits this many steps.
STEPS_PER_CALL = 4
# Where every build costs more than `USUAL_GAIN`, the run must have this multiple of that cost both
# behind it and ahead of it.
PAYBACK = 2
# Several whole blocks save few calls over one basis, so they may cost only this many calls more.
WHOLE_OVER_BASIS = 3.0
# Whole blocks for up to this many outputs cost at most twice as much as one basis. Without a ridge
# they halve the calls, since each class saturates in columns of its own.
FEW_OUTPUTS = 4
# At its peak, a build holds this many copies of its matrices.
COPIES = 5
# With bounds or l1, a step solves this many times with the part of H that is held on them.
SOLVES = 2


class Choice(NamedTuple):
    form: Form
    columns: int
    """How many of the first columns are summed over a sample."""
    share: float
    """The share of the rows in that sample."""
    work: float
    """What a build costs, in calls of the closure."""

    @property
    def steps_to_wait(self) -> int:
        return math.ceil(STEPS_PER_CALL * (self.work - USUAL_GAIN))


def _passes_cost(size: Size, outputs: int, n: int) -> float:
    products = size.dense_entries * (PER_DENSE_ENTRY + 2 * outputs)
    products += size.sparse_entries * PER_SPARSE_ENTRY * outputs
    return products + PER_OUTPUT * size.rows * outputs + PER_PARAMETER * n


def _call_cost(size: Size, outputs: int, n: int) -> float:
    passes = _passes_cost(size, outputs, n) + PER_TRANSPOSED_ENTRY * size.transposed_entries
    return passes + CALL_OVERHEAD * (1 + size.predictors) / 2


def choices(
    size: Size, columns: Columns, steps: int, H: InverseHessian, options: Options, itemsize: int
) -> list[Choice]:
    """The forms that have room, from the best down to the diagonal. `itemsize` is the data's."""
    outputs, call = columns.outputs, _call_cost(size, columns.outputs, H.n)
    passes = DENSE_PASSES * _passes_cost(size, outputs, H.n) + SPARSE_PASSES * size.sparse_entries
    passes += BUILD_OVERHEAD * (1 + size.predictors) / 2

    def choice(form: Form, c: int) -> Choice:
        groups = outputs if form is Form.WHOLE else 1
        wanted = max(FEWEST_ROWS, min(ROWS_PER_STEP * steps, ROWS_PER_COLUMN) * c)
        sample = min(size.rows, wanted // min(groups, SPLIT))
        work = groups * sample * c * (PER_SAMPLED_ENTRY + (form is not Form.DIAGONAL) * c * 2 / 3)
        work *= itemsize / 4
        if form is not Form.DIAGONAL:
            algebra = INVERSION if form is Form.WHOLE else DECOMPOSITION
            work += groups * c * c * (algebra * c + PER_BLOCK_ENTRY * steps)
        return Choice(form, c, sample / max(1, size.rows), (passes + work) / call)

    whole, basis = (choice(form, columns.weights) for form in (Form.WHOLE, Form.BASIS))
    is_worth_it = outputs <= FEW_OUTPUTS or whole.work <= basis.work + WHOLE_OVER_BASIS
    found = [whole] if is_worth_it else []
    found += [basis] if outputs > 1 else []
    if 1 < columns.dense < columns.weights:
        found.append(choice(Form.BASIS, columns.dense))
    entries = {Form.WHOLE: outputs * columns.count**2}
    fitting = [one for one in found if _has_room(entries.get(one.form, one.columns**2), H, options)]
    return [*fitting, choice(Form.DIAGONAL, columns.dense)]


def first_step(choice: Choice, diagonal: Choice) -> int:
    """The earliest one for this form.

    Where even the diagonal costs more than a build can be relied on to save, as beside a very fast
    sparse product, the run must first show how long it will be.
    """
    is_dear = diagonal.work > USUAL_GAIN
    return math.ceil(max(choice.work / AFFORDABLE, is_dear * PAYBACK * diagonal.work))


def can_pay_back(work: float, steps: int, fall: float, eps: float) -> bool:
    """Whether a run has long enough to go, if these steps have cut its gradient to this share."""
    if work <= USUAL_GAIN or not 0 < fall < 1:
        return True
    # A run ends when its gradient has lost about half of its digits.
    return steps * (math.log(eps) / 2 / math.log(fall) - 1) >= PAYBACK * work


def is_too_dear_within_bounds(size: Size, outputs: int, H: InverseHessian, held: float) -> bool:
    """Blocks must then be written out as one matrix, and each step solves with its held part."""
    call, n = _call_cost(size, outputs, H.n), H.n
    each_step = SOLVES * held * held * (held + PER_SAMPLED_ENTRY) + PER_BLOCK_ENTRY * n * n
    return not H.is_dense and each_step > call


def _has_room(entries: int, H: InverseHessian, options: Options) -> bool:
    """For matrices: while they are built beside the old H, and later beside the new one."""
    plan, vectors = H.plan, vectors_of(entries, H.n)
    in_memory = options.max_memory // (H.n * H.dtype.itemsize)
    beside = vectors_in(H.n) + 2 * plan.batch if plan.batch else vectors
    in_all = min(in_memory, 2 * (options.history_size or in_memory))
    stays_within = vectors + beside <= (in_all if plan.batch else plan.capacity)
    return (plan.starts_dense or stays_within) and H.vectors + COPIES * vectors <= in_memory
