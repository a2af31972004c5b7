"""From the check's measurements to a status. Nothing here evaluates the loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..report import Status

STATUSES = list(Status)
# With a wrong gradient, every restart lowers the loss slightly, so the run would never end. After
# its first restart, it gets another only if the check has lowered the loss by more than this share.
WORTH_A_RESTART = 0.1


def code_of(status: Status) -> int:
    return STATUSES.index(status)


class Facts(NamedTuple):
    """What was measured. Each entry has the shape [B, 1]."""

    loss: Tensor
    noise: Tensor
    predicted: Tensor
    """The decrease that Newton's step predicts. NaN if that step leaves the loss's domain."""
    fall: Tensor
    """The largest decrease that any probe has seen."""
    has_scaling: Tensor
    """False if every probe of the scaling has left the domain."""
    is_in_a_valley: Tensor
    is_hidden_by_rounding: Tensor
    """Whether rounding has kept Newton's step from being measured."""
    has_wrong_slopes: Tensor
    """Whether the losses contradict the slopes: the gradient is wrong, or the loss is noisy."""
    is_not_smooth: Tensor
    """Whether a kink, a wall or a wrong gradient makes the prediction meaningless."""
    is_random: Tensor
    has_left_a_plateau: Tensor
    falls_along_a_ray: Tensor
    has_collapsed: Tensor
    """Whether a likelihood's scale has shrunk onto the data."""
    is_on_an_asymptote: Tensor
    """Whether the parameters have been growing together for ever smaller gains."""
    has_a_point_to_move_to: Tensor
    has_failed_before: Tensor
    takes_unit_steps: Tensor
    has_refused_a_step: Tensor
    """Whether the run called the check in place of a step that would have grown the parameters."""


class Decision(NamedTuple):
    code: Tensor
    """The status, if the run ends here, as an index into `STATUSES`."""
    predicted_decrease: Tensor
    """Infinite where nothing can be predicted, as at a kink."""
    restarts: Tensor
    """Whether a new H should start from the measured scaling."""
    goes_on: Tensor
    """Whether the run is to iterate again. If that gains nothing, it ends with this status."""


def passes(facts: Facts) -> Tensor:
    """Whether the decrease that is left is within the noise."""
    return (_decrease(facts) <= facts.noise) & ~facts.is_hidden_by_rounding


def decide(facts: Facts) -> Decision:
    decrease, has_passed = _decrease(facts), passes(facts)
    is_unknown = facts.is_hidden_by_rounding & (decrease <= facts.noise)
    has_lower_point = facts.fall > facts.noise
    has_no_minimum = facts.falls_along_a_ray | (facts.has_collapsed & ~has_lower_point)
    has_no_minimum |= facts.is_on_an_asymptote & has_passed
    gains_little = facts.fall <= WORTH_A_RESTART * facts.loss.abs()
    is_futile = facts.has_wrong_slopes & facts.has_failed_before & gains_little
    could_go_on = ~(has_passed | is_futile | has_no_minimum)
    # Unit steps are the user's to choose, so the check replaces only one that was refused.
    replaces_a_step = facts.has_refused_a_step & has_lower_point & facts.has_a_point_to_move_to
    goes_on = could_go_on & (~facts.takes_unit_steps | replaces_a_step)

    # Each line overrules those before it.
    code = torch.full_like(has_passed, code_of(Status.SEARCH_FAILED), dtype=torch.long)
    is_hidden = facts.is_in_a_valley & ~(facts.has_wrong_slopes | _is_unpredictable(facts))
    code.masked_fill_(is_hidden | is_unknown, code_of(Status.STALLED))
    code.masked_fill_(_is_blocked(facts), code_of(Status.NON_FINITE))
    code.masked_fill_(
        could_go_on & ~goes_on & facts.has_a_point_to_move_to, code_of(Status.STALLED)
    )
    code.masked_fill_(has_passed, code_of(Status.PRECISION_LIMIT))
    code.masked_fill_(has_no_minimum, code_of(Status.UNBOUNDED))

    # After a plateau H must learn the units anew. At a saddle they would be a poor start.
    restarts = ~(facts.predicted <= facts.noise) | facts.is_not_smooth | is_unknown
    restarts = (restarts | facts.has_left_a_plateau) & facts.has_scaling & ~facts.takes_unit_steps
    return Decision(code, decrease.masked_fill_(is_unknown, torch.inf), restarts, goes_on)


def _is_blocked(facts: Facts) -> Tensor:
    return facts.predicted.isnan() | ~facts.has_scaling


def _is_unpredictable(facts: Facts) -> Tensor:
    return facts.is_not_smooth | facts.is_random


def _decrease(facts: Facts) -> Tensor:
    """A decrease that has been seen overrules a smaller prediction."""
    is_unmeasured = _is_blocked(facts) | _is_unpredictable(facts)
    return facts.predicted.maximum(facts.fall).masked_fill_(is_unmeasured, torch.inf)
