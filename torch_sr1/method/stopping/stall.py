"""When a run has stopped getting anywhere. Plain arithmetic: no tensors.

A stall only calls for the check, so these tests may err on the early side. None of them depends on
the scale of the loss.
"""

from dataclasses import dataclass

from ...problem.objective import Point
from ..noise import Noise

# Negligible steps in a row that are a stall. One alone can be an accident.
NEGLIGIBLE_STEPS = 3
# Once the loss has stopped falling, the slopes still improve x. They get this many evaluations,
# and this share of the iterations so far, because a slow run has long plateaus.
PATIENCE, PATIENCE_SHARE = 10, 0.2
# An H that cannot learn shows in skipped updates and failed searches, so they are scored, and the
# check is called at a limit. A failed search scores ten, which is about its cost in evaluations,
# and a sound iteration takes a few points off.
SKIPPED, FAILED_SEARCH, SOUND, MAX_SETBACKS = 1, 10, -3, 40
# Steps that leave the parameters where they were do not count towards max_iter, so their number
# needs a limit of its own. Ill-conditioned least squares have been seen to take four in a row.
MAX_STEPS_IN_PLACE = 40
# A compressed H never learns the scaling, and may crawl without stalling. So after this many
# iterations, and whenever they have doubled, the check's step is compared with the last `WINDOW`.
FIRST_RESCALING, WINDOW = 400, 100


@dataclass
class Stall:
    lowest_loss: float
    lowest_grad_norm: float
    window_loss: float
    """The loss when the current `WINDOW` of iterations began."""
    iterations: int = 0
    negligible_steps: int = 0
    stagnant_evaluations: int = 0
    setbacks: int = 0
    steps_in_place: int = 0
    """The steps since the parameters last moved."""

    @classmethod
    def starting_at(cls, point: Point, iterations: int = 0) -> "Stall":
        return cls(point.loss, point.grad_norm, point.loss, iterations)

    @property
    def is_rescaling_due(self) -> bool:
        periods, rest = divmod(self.iterations, FIRST_RESCALING)
        return rest == 0 and periods.bit_count() == 1

    def record_step(
        self, point: Point, change: float, trials: int, moved_x: bool, noise: Noise, eager: bool
    ) -> None:
        """`eager`: end once the loss has all its digits, though the gradient may still fall."""
        if self.iterations % WINDOW == 0:
            self.window_loss = point.loss
        self.iterations += 1
        negligible = abs(change) <= noise.sizes.negligible(point.loss) or not moved_x
        self.negligible_steps = self.negligible_steps + 1 if negligible and eager else 0

        # Unit steps that swing widely are not stagnant either.
        stagnant = abs(change) <= noise.around(point.loss).ceiling
        if point.loss < self.lowest_loss - noise.sizes.resolution(point.loss, noise.at(point.loss)):
            self.lowest_loss, stagnant = point.loss, False
        if not eager and point.grad_norm < self.lowest_grad_norm / 2:
            self.lowest_grad_norm, stagnant = point.grad_norm, False
        self.stagnant_evaluations = self.stagnant_evaluations + trials if stagnant else 0

    def record_update(self, learned: bool, search_failed: bool) -> None:
        setback = SKIPPED * (not learned) + FAILED_SEARCH * search_failed
        self.setbacks = max(0, self.setbacks + (setback or SOUND))

    @property
    def has_loss_stopped(self) -> bool:
        before = max(0, self.iterations - self.stagnant_evaluations)
        return self.stagnant_evaluations >= PATIENCE + PATIENCE_SHARE * before

    @property
    def is_stalled(self) -> bool:
        return (
            self.negligible_steps >= NEGLIGIBLE_STEPS
            or self.has_loss_stopped
            or self.setbacks >= MAX_SETBACKS
            or self.steps_in_place >= MAX_STEPS_IN_PLACE
        )
