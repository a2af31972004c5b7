"""H and the direction that it gives. Nothing else in the iteration changes either."""

from dataclasses import dataclass, field

from torch import Tensor

from ...curvature.budget import Plan
from ...curvature.inverse_hessian import InverseHessian
from ...curvature.start import Seed, diagonal_of, new_H
from ...problem.objective import Objective, Point
from ...problem.parameters import FlatParameters
from ..outcome import Direction, FreeStep, Step
from ..update.formulas import SKIP, Update
from ..update.rule import Rule
from .box_step import box_step
from .secant import SecantPair
from .staleness import Staleness


@dataclass
class Descent:
    H: InverseHessian
    calibrated: bool
    """Whether H has its size, from L or from a step."""
    known: FreeStep | None = None
    """The last -Hg, which the update computes on the way. It saves a product with H."""
    unused: list[int] = field(default_factory=list)
    """The parameters that H has been decoupled from, because they get no gradient."""
    updating: bool = False
    """True while H changes in place, so that an interrupt there is noticed."""
    staleness: Staleness | None = None
    """What is known of an H from another objective, until that is enough to judge it."""

    @classmethod
    def starting_from(cls, seed: Seed, flat: FlatParameters, plan: Plan) -> "Descent":
        return cls(new_H(seed, flat.n, plan, flat.like), calibrated=seed is not None)

    def shape(self, rule: Rule, start: Point) -> None:
        """Give a new H its diagonal, unless L has."""
        if not self.calibrated and self.H.plan.starts_dense:
            rule.shape(self.H, start)

    def leave_out_unused(self, objective: Objective) -> None:
        """Keep H from moving the parameters that get no gradient."""
        for index in set(objective.unused) - set(self.unused):
            self.known = None
            self.H.decouple(objective.flat.parts[index])
        self.unused = objective.unused

    def leave_out_masked(self, point: Point, objective: Objective) -> None:
        """Keep H from moving the entries whose gradient is exactly zero, as a pruned weight's is.

        An entry that is zero by chance loses only what H had learnt about it.
        """
        is_zero = point.smooth_gradient == 0
        (count,) = objective.read(is_zero.sum().to(point.x.dtype))
        if 0 < count < self.H.n:
            self.known = None
            self.H.decouple(is_zero)

    def adopt(self, plan: Plan) -> None:
        """Hold the same H under another budget."""
        if self.H.plan != plan:
            self.known = None
            self.H = self.H.with_plan(plan)

    def direction_at(self, point: Point, objective: Objective) -> Direction:
        free = self._free_step_at(point, objective)
        box = objective.box_at(point)
        if box is None:
            return Direction(free.d, free.slope, free)
        self.H.write_out_blocks()
        # H learns from smooth gradients, so a penalty takes a product of its own.
        whole = free.d if objective.l1 is None else (self.H @ point.gradient).neg_()
        d, size = box_step(self.H, box, point, whole)
        longest = box.longest_step(point.x, d)
        slope, *limits = objective.read(point.gradient.dot(d), longest, size, sharing=[d])
        return Direction(d, slope, free, *limits)

    def _free_step_at(self, point: Point, objective: Objective) -> FreeStep:
        if known := self.known_at(point):
            return known
        if not self.calibrated:
            # Any size will do until a step has measured it. This one keeps g'd in range.
            self.H.scale = 1 / max(point.grad_norm, 1 / objective.flat.largest)
        gradient = point.smooth_gradient
        d = (self.H @ gradient).neg_()
        self.known = FreeStep(d, objective.read(gradient.dot(d))[0], gradient)
        return self.known

    def known_at(self, point: Point) -> FreeStep | None:
        # A point's tensors never change, so the very same gradient means the same point.
        return self.known if self.known and self.known.gradient is point.smooth_gradient else None

    def learn(
        self, objective: Objective, rule: Rule, step: Step, curvature: Tensor | None
    ) -> tuple[SecantPair, Update]:
        """Update H by the rule. Return the step's secant pair and the update."""
        H = self.H
        in_metric = rule.squared_length(H, step.direction.d)
        pair = SecantPair(objective, H, self.calibrated, step, curvature, in_metric)
        is_measured = self.calibrated and pair.is_usable
        if is_measured:
            rule.observe(H, pair.products)
        if is_measured and (enlarge := rule.enlargement(H, pair.products)):
            del pair  # Its vectors would add to the peak.
            self.known, self.updating = None, True
            enlarge()
            H.decouple(step.point.smooth_gradient == 0)  # A matrix L would tie masked entries in.
            pair = SecantPair(objective, H, True, self._under_new_H(step), curvature, in_metric)
        update = rule.update(pair.products) if pair.is_usable else SKIP
        (update, terms, replaces, direction), compressions = pair.in_vectors(update), H.compressions
        self.known, self.updating = None, True
        H.scale *= pair.factor
        H.update(update.tau, terms, replaces)
        self.calibrated, self.updating = pair.calibrated, False
        was_compressed = H.compressions > compressions
        if was_compressed:
            direction = direction._replace(d=(H @ direction.gradient).neg_())
        if direction.carried and (was_compressed or H.is_dense):
            # The carried term has been merged into H, and is no longer its last row.
            direction = direction._replace(carried=0.0)
        if self.calibrated:
            self.known = direction
        return pair, update

    def on_new_objective(self, was_solved: bool) -> None:
        if self.calibrated and self.staleness is None:
            self.staleness = Staleness(is_learning=not was_solved)

    def has_gone_stale(self, pair: SecantPair, L: Tensor | None) -> bool:
        if (staleness := self.staleness) is None:
            return False
        diagonal = None if L is None else diagonal_of(L, self.H.base)
        staleness.record(pair.products, *pair.squares_under(diagonal))
        self.staleness = None if staleness.is_known else staleness
        return staleness.is_stale

    def _under_new_H(self, step: Step) -> Step:
        """The same step, with the -Hg at its start taken again."""
        old = step.direction.free
        free = FreeStep((self.H @ old.gradient).neg_(), old.slope, old.gradient)
        return step._replace(direction=step.direction._replace(free=free))
