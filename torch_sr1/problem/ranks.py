"""Keeping the ranks of a process group in step.

Every rank runs the whole method, but unlike processors round differently. So whatever decides a
branch or moves the parameters is either an average, which has the same bits everywhere, or the
first rank's.
"""

import hashlib
import math
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

# Gloo's worker thread lets go of a message a moment after the collective has returned. If it is
# the last owner by then, it needs the GIL to free the tensor. But when a group is destroyed, torch
# 2.6 holds the GIL while it waits for that thread, and both hang. So the tensors of the last few
# messages stay alive here, emptied of their data.
_RECENTLY_SENT: deque[list[Tensor]] = deque(maxlen=8)


@contextmanager
def _lent(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """Other tensors on the same memory, to hand to a collective."""
    aliases = [t.new_empty(0).set_(t) for t in tensors]  # type: ignore[call-overload]
    _RECENTLY_SENT.append(aliases)
    yield aliases
    for alias in aliases:
        alias.set_()


def several_ranks_are_running() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class Roughly(float):
    """A number that ranks may have computed with different rounding."""


class Ranks:
    """A process group. Copies share it, because it is a connection and not state."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                "process_group must be None or a torch.distributed.ProcessGroup that this rank "
                f"belongs to, such as torch.distributed.group.WORLD; got {group!r}"
            )
        self._group = group
        self.count: int = group.size()

    def require_equal(self, facts: Mapping[str, object], device: torch.device) -> None:
        """Raise the same ValueError on all ranks if they differ. The keys word it."""
        everyone = self.gathered(list(map(_digest, facts.values())), device)
        for (cause, fact), *values in zip(facts.items(), *everyone, strict=True):
            tolerance = 1e-5 if isinstance(fact, Roughly) else 0.0
            if not math.isclose(min(values), max(values), rel_tol=tolerance):
                raise ValueError(f"the ranks of process_group disagree on {cause}")

    def gathered(self, numbers: list[float], device: torch.device) -> list[list[float]]:
        """Every rank's numbers."""
        mine = torch.tensor(numbers, dtype=torch.float64, device=device)
        everyone = [torch.empty_like(mine) for _ in range(self.count)]
        with _lent(mine, *everyone) as (own, *others):
            dist.all_gather(others, own, group=self._group)
        return torch.stack(everyone).tolist()

    def follow(self, *tensors: Tensor) -> None:
        """Overwrite these vectors with the first rank's, in one broadcast."""
        message = torch.cat(tensors)
        with _lent(message) as (alias,):
            dist.broadcast(alias, dist.get_global_rank(self._group, 0), group=self._group)
        for tensor, part in zip(tensors, message.split([len(t) for t in tensors]), strict=True):
            tensor.copy_(part)

    def average(self, gradient: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """Average both in one all-reduce."""
        message = torch.cat([gradient, numbers])
        with _lent(message) as (alias,):
            dist.all_reduce(alias, group=self._group)
        message /= self.count
        return message[: len(gradient)], message[len(gradient) :]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("an SR1CS with a process_group cannot be pickled: save its state_dict()")


def _digest(fact: object) -> float:
    if isinstance(fact, int | float):
        return float(fact)
    data = fact if isinstance(fact, bytes) else repr(fact).encode()
    # Six bytes, which a float64 holds exactly.
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest(), "big")
