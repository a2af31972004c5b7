"""When a run has stopped getting anywhere. Plain arithmetic: no tensors.

The tests are ratios, so none depends on the scale of the loss. None ends a run by itself.
"""

from dataclasses import dataclass

from ...options import Options
from ...problem.objective import Point
from ...report import Status
from ..outcome import Step
from ..search.line_search import Rounding
from ..update.formulas import Update

# Evaluations in a row with no new lowest loss or gradient that show the limit of precision.
# A fifth of the iterations so far is added, because a slow run has long plateaus.
PATIENCE = 20
# Negligible steps in a row that meet the default tolerance_change. One alone can be an accident.
QUIET_STEPS = 3
# Once the loss has all the digits that anyone reads, the run polishes x for this many
# evaluations, and for this share of the iterations so far.
POLISH, POLISH_SHARE = 10, 0.35
# A compressed H never learns the units, and may crawl without stalling. So after this many
# iterations, and whenever they have doubled, a check's step is compared with the last `WINDOW`.
FIRST_SURVEY, WINDOW = 400, 100
# An H that cannot learn shows in a count of skipped updates, and ten for each failed search, less
# three for each sound iteration.
MAX_TROUBLE = 40


@dataclass
class Stall:
    lowest_loss: float
    lowest_grad_norm: float
    window_loss: float
    """The loss when the current `WINDOW` of iterations began."""
    iterations: int = 0
    idle: int = 0
    quiet: int = 0
    polishing: int = 0
    """Evaluations in a row that gained next to nothing of the whole decrease."""
    hidden: int = 0
    """Those of them whose gain the loss could not even show."""
    trouble: int = 0

    @classmethod
    def starting_at(cls, point: Point) -> "Stall":
        return cls(point.loss, point.grad_norm, point.loss)

    def afresh(self, point: Point) -> None:
        self.lowest_loss, self.lowest_grad_norm = point.loss, point.grad_norm
        self.idle = self.quiet = self.polishing = self.hidden = self.trouble = 0

    @property
    def is_survey_due(self) -> bool:
        surveys, rest = divmod(self.iterations, FIRST_SURVEY)
        return rest == 0 and surveys.bit_count() == 1

    def record(
        self,
        step: Step,
        lost_in_x: bool,
        update: Update,
        first_loss: float,
        rounding: Rounding,
        eps: float,
    ) -> None:
        """Note an accepted step, and the update that followed it."""
        new, change = step.point, abs(step.change)
        if self.iterations % WINDOW == 0:
            self.window_loss = new.loss
        self.iterations += 1
        negligible = change <= eps**1.5 * abs(new.loss) or lost_in_x
        self.quiet = self.quiet + 1 if negligible else 0
        digits = max(eps, 1e-13)
        polishing = change <= digits * (first_loss - new.loss)
        self.polishing = self.polishing + step.trials if polishing else 0
        self.hidden = self.hidden + step.trials if change <= digits * abs(new.loss) else 0
        self.idle = self.idle + step.trials if change <= rounding.ceiling else 0
        if new.loss < self.lowest_loss - 2 * eps * abs(new.loss):
            self.lowest_loss, self.idle = new.loss, 0
        if new.grad_norm < self.lowest_grad_norm / 2:
            self.lowest_grad_norm, self.idle = new.grad_norm, 0
        learned = bool(update.terms) or update.tau > 1
        trouble = (not learned) + 10 * (not step.satisfied)
        self.trouble = max(0, self.trouble + (trouble or -3))

    def record_detour(self, new: Point) -> None:
        self.lowest_loss = min(self.lowest_loss, new.loss)
        self.trouble += 2

    @property
    def is_in_trouble(self) -> bool:
        return self.trouble >= MAX_TROUBLE

    def status(
        self, point: Point, flat: bool, rounding: Rounding, options: Options
    ) -> Status | None:
        """What the stall looks like, if there is one. `flat`: the gradient has all but vanished."""
        if options.tolerance_grad is None and flat and self.quiet:
            return Status.GRADIENT_TOLERANCE
        polished = (
            self.polishing >= POLISH + POLISH_SHARE * (self.iterations - self.polishing)
            and self.hidden >= POLISH + self.iterations // 10
        )
        if options.tolerance_change is None and (self.quiet >= QUIET_STEPS or polished):
            return Status.CHANGE_TOLERANCE
        if self.idle >= PATIENCE + self.iterations // 5:
            return Status.PRECISION_LIMIT
        # Steps that only the slopes vouch for must not add up to a rise.
        crept_up = point.loss > self.lowest_loss + 2 * rounding.noise
        if options.line_search_fn and (crept_up or self.is_in_trouble):
            return Status.SEARCH_FAILED
        return None
