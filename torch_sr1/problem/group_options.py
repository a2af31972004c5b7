"""The options that each group has for itself, as flat vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .bounds import Side, are_equal, plain_bounds, read_box
from .box import Box
from .parameters import FlatParameters
from .penalty import plain_l1, read_l1, without_infinities

PLAIN_FORM_OF = {"bounds": plain_bounds, "l1": plain_l1}


def plain_sides(group: Mapping[str, Any], option: str) -> tuple[Side, ...]:
    """The numbers or tensors that make up one of these options."""
    if option == "l1":
        return (plain_l1(group.get("l1")),)
    return plain_bounds(group.get("bounds")) or (None, None)


class FlatOptions:
    """Reading them takes a host read for each parameter, so they are kept while nothing changes."""

    def __init__(self) -> None:
        self._read_from: list[Any] = []
        self._vectors: tuple[Box | None, Tensor | None] = None, None

    def of(
        self, groups: Sequence[Mapping[str, Any]], flat: FlatParameters
    ) -> tuple[Box | None, Tensor | None]:
        """The box and l1."""
        layout = [[(p.shape, p.dtype, p.requires_grad) for p in g["params"]] for g in groups]
        sides = [side for g in groups for name in PLAIN_FORM_OF for side in plain_sides(g, name)]
        now = [(layout, flat.device, flat.dtype), *sides]
        # By value, since a tensor or an array may have been changed in place.
        if len(now) != len(self._read_from) or not all(map(are_equal, now, self._read_from)):
            self._vectors = without_infinities(read_box(groups, flat), read_l1(groups, flat))
            self._read_from = [item.clone() if isinstance(item, Tensor) else item for item in now]
        return self._vectors
