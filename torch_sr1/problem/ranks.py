"""Averaging over the ranks of a process group."""

from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor


def several_ranks_are_running() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class Ranks:
    """A process group. Copies share it, because it is a connection and not state."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                "process_group must be None or a torch.distributed.ProcessGroup that this rank "
                f"belongs to, such as torch.distributed.group.WORLD; got {group!r}"
            )
        self._group = group

    def average(
        self, x: Tensor, loss: Tensor, gradient: Tensor, used: list[bool], first: bool
    ) -> tuple[Tensor, Tensor, list[bool]]:
        """Average loss and gradient in one all-reduce, which gives every rank the same bits.

        At a step's `first` evaluation the same message settles which parameters any rank uses,
        and checks that the ranks stand at the same point.
        """
        n = len(gradient)
        parts = [gradient, loss[None]]
        if first:
            checksum = (x.sum() + x.norm())[None]
            parts += [checksum, checksum.square(), x.new_tensor(used)]
        message = torch.cat(parts)
        dist.all_reduce(message, group=self._group)
        message /= self._group.size()
        if first:
            mean, mean_square, *shares = message[n + 1 :].tolist()
            if mean_square - mean * mean > 1e3 * torch.finfo(x.dtype).eps * mean_square:
                raise ValueError(
                    "the ranks of process_group hold different parameters. Seed them alike, "
                    "broadcast them from one rank, or wrap the model in DistributedDataParallel."
                )
            used = [share > 0 for share in shares]
        return message[n], message[:n], used

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("an SR1CS with a process_group cannot be pickled: save its state_dict()")
