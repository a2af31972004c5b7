"""What an update rule decides. The loop asks these questions and knows no rule by name."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from ...curvature.diagonal import starting_diagonal
from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Point
from ..search.line_search import STRONG, Wolfe
from .formulas import Products, Update


class Rule(ABC):
    """A rule is made anew for every step. Only `update` has no default."""

    probe_evaluations = 0
    """The closure calls that `probe` takes."""

    @property
    def is_adaptive(self) -> bool:
        """Whether the iterates may leave the paper's, by a prediction or by dropping a stale H."""
        return True

    def starting_diagonal(self, point: Point) -> Tensor:
        """The shape of a small H for which no L is given."""
        return starting_diagonal(point.x, point.gradient)

    def shape(self, H: InverseHessian, point: Point) -> None:
        """Give such an H that shape."""
        H.set_diagonal(self.starting_diagonal(point))

    def first_trial(self, slope: float, decrease: float) -> float:
        """Where a line search starts, as a multiple of d."""
        return 1.0

    def first_trial_test(self) -> Wolfe:
        """The curvature test that lets a search keep that trial."""
        return STRONG

    def remembered_decrease(self, before: float, latest: float) -> float:
        """The decrease of the loss that the next `first_trial` is told of."""
        return latest

    def probe(self, point: Point, d: Tensor) -> Tensor | None:
        """d' Hessian d, if `update` needs it. It comes back as `Products.probed`."""
        return None

    def squared_length(self, H: InverseHessian, d: Tensor) -> Tensor | None:
        """That of d in the rule's own metric, if it has one. See `Products.in_metric`."""
        return None

    def observe(self, H: InverseHessian, pair: Products) -> None:  # noqa: B027
        """Take note of a step, before H changes."""

    def enlargement(self, H: InverseHessian, pair: Products) -> Callable[[], None] | None:
        """What adds to H before `update`, if the step has shown H to be far too small."""
        return None

    @abstractmethod
    def update(self, pair: Products) -> Update:
        """How H takes in an accepted step."""

    def forget(self, may_lower_L: bool = True) -> None:  # noqa: B027
        """H starts anew. One that starts from a measured Hessian has no L to lower."""

    def restart(self, units: Tensor) -> Tensor:
        """Forget the old H. From the measured units, return those of the new one."""
        return units
