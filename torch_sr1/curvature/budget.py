"""How many vectors H may hold under `history_size` and `max_memory`."""

import math
from dataclasses import dataclass

from .symmetric import vectors_in

# Up to this n, H is dense from the start: a product costs less than the calls to avoid it.
SMALL = 128
# Terms folded into the dense matrix at once. More gains little, and each slows every product.
BATCH = 32
# With fewer terms than this, compression leaves almost no curvature.
FEWEST_TERMS = 8
# Compression's eigendecompositions and scratch space, in k x k matrices for k terms.
WORKSPACE = 12


@dataclass(frozen=True)
class Plan:
    """The shape that H takes within its budget."""

    capacity: int
    """Terms held beside the identity before they are folded or compressed."""
    batch: int
    """Terms held beside the dense matrix. 0: it does not fit, so terms are compressed."""
    short_of_memory: bool = False
    """Whether `max_memory`, not `history_size`, is what will force compression."""

    @property
    def starts_dense(self) -> bool:
        return self.capacity == 0

    def is_possible(self, n: int) -> bool:
        """Whether some budget gives a plan of this kind. One from a file may be anything."""
        sizes = [size for size in (self.capacity, self.batch) if size]
        if self.starts_dense and n > SMALL:
            return False
        return min(sizes, default=0) >= 2 and self.capacity <= n + 8 and self.batch <= BATCH


def plan_storage(n: int, itemsize: int, history_size: int | None, max_memory: int) -> Plan:
    """Choose the exact form if it fits and the limited one if not. Refuse a useless budget."""
    numbers = int(max_memory) // itemsize
    by_memory = numbers // max(n, 1)
    by_history = by_memory if history_size is None else 2 * int(history_size)
    beside_dense = min(by_memory, by_history) - vectors_in(n)
    # Folding needs the batch and a signed copy of it.
    if beside_dense >= 4:
        batch = 2 if n <= SMALL else min(BATCH, beside_dense // 2)
        capacity = 0 if n <= SMALL else min(n // 2, beside_dense - batch)
        return Plan(capacity, batch)

    # The largest k with (k + 2) n + WORKSPACE k^2 <= numbers.
    root = math.isqrt(n * n + 4 * WORKSPACE * max(0, numbers - 2 * n))
    affordable = (root - n) // (2 * WORKSPACE)
    fewest = FEWEST_TERMS if history_size is None else min(FEWEST_TERMS, by_history)
    if affordable < fewest:
        needed = itemsize * min((fewest + 2) * n + WORKSPACE * fewest**2, (vectors_in(n) + 4) * n)
        if needed > max_memory:
            raise ValueError(
                f"max_memory={max_memory} is too small for {n} parameters: "
                f"H needs at least {needed} bytes"
            )
        affordable = fewest
    if history_size is not None and by_history <= affordable:
        return Plan(by_history, batch=0)
    return Plan(affordable, batch=0, short_of_memory=True)


def compression_warning(n: int, plan: Plan, max_memory: int) -> str:
    return (
        f"the exact inverse Hessian of {n} parameters does not fit in max_memory={max_memory} "
        f"bytes, so SR1CS compresses it to at most {plan.capacity} vectors. Raise max_memory to "
        f"keep more, or accept the limit with history_size={plan.capacity // 2}."
    )
