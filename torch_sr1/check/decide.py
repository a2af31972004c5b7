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
    has_no_minimum: Tensor
    has_failed_before: Tensor


class Decision(NamedTuple):
    code: Tensor
    """The status, if the run ends here, as an index into `STATUSES`."""
    predicted_decrease: Tensor
    """Infinite where nothing can be predicted, as at a kink."""
    restarts: Tensor
    """Whether a new H should start from the measured scaling."""
    goes_on: Tensor
    """Whether the run is to iterate again. If that gains nothing, it ends with this status."""


def decide(facts: Facts) -> Decision:
    is_blocked = facts.predicted.isnan() | ~facts.has_scaling
    is_unpredictable = facts.is_not_smooth | facts.is_random
    # A decrease that has been seen overrules a smaller prediction.
    decrease = facts.predicted.maximum(facts.fall).masked_fill_(
        is_blocked | is_unpredictable, torch.inf
    )
    is_unknown = facts.is_hidden_by_rounding & (decrease <= facts.noise)
    passes = decrease.masked_fill_(is_unknown, torch.inf) <= facts.noise

    # Each line overrules those before it.
    code = torch.full_like(passes, code_of(Status.SEARCH_FAILED), dtype=torch.long)
    is_hidden = facts.is_in_a_valley & ~(facts.has_wrong_slopes | is_unpredictable)
    code.masked_fill_(is_hidden | is_unknown, code_of(Status.STALLED))
    code.masked_fill_(is_blocked, code_of(Status.NON_FINITE))
    code.masked_fill_(passes, code_of(Status.PRECISION_LIMIT))
    code.masked_fill_(facts.has_no_minimum, code_of(Status.UNBOUNDED))

    # After a plateau H must learn the units anew. At a saddle they would be a poor start.
    restarts = ~(facts.predicted <= facts.noise) | facts.is_not_smooth | is_unknown
    restarts = (restarts | facts.has_left_a_plateau) & facts.has_scaling
    gains_little = facts.fall <= WORTH_A_RESTART * facts.loss.abs()
    is_futile = facts.has_wrong_slopes & facts.has_failed_before & gains_little
    return Decision(code, decrease, restarts, ~(passes | is_futile | facts.has_no_minimum))
