"""What a run tells its caller: why it stopped, where, and at what cost."""

import dataclasses
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, cast

import torch
from numpy.typing import NDArray
from torch import Tensor

from .problem.advice import see

_FORMAT_VERSION = 6
_BATCH_FORMAT_VERSION = 2


class Status(Enum):
    """Why a run stopped. `message` says what to do next.

    These three count as converged:
        PRECISION_LIMIT: No nearby point is lower by more than the loss's rounding noise.
        GRADIENT_TOLERANCE, CHANGE_TOLERANCE: A tolerance that you gave was met.

    These three leave a run that another call continues:
        MAX_ITER, MAX_EVAL: A limit was reached.
        CALLBACK: Your callback stopped the run.

    These four are failures:
        STALLED: The loss may still be lowered, but rounding hides how, or unit steps have stalled.
        SEARCH_FAILED: The loss does not fall as its gradient predicts.
        NON_FINITE: The way down leads to NaN or infinite values.
        UNBOUNDED: The loss has no minimum.

    Example:
        >>> import torch
        >>> from torch_sr1 import Status, minimize
        >>> minimize(torch.sum, torch.zeros(2)).status is Status.UNBOUNDED
        True
    """

    GRADIENT_TOLERANCE = "gradient_tolerance"
    CHANGE_TOLERANCE = "change_tolerance"
    PRECISION_LIMIT = "precision_limit"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    SEARCH_FAILED = "search_failed"
    NON_FINITE = "non_finite"
    UNBOUNDED = "unbounded"
    CALLBACK = "callback"
    STALLED = "stalled"

    @property
    def message(self) -> str:
        """What happened and what to do next."""
        section = _SECTIONS.get(self)
        return f"{_MESSAGES[self]} {see(section)}" if section else _MESSAGES[self]


CONVERGED = (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE, Status.PRECISION_LIMIT)

_SECTIONS = {
    Status.MAX_ITER: "a-limit-was-reached",
    Status.MAX_EVAL: "a-limit-was-reached",
    Status.SEARCH_FAILED: "search_failed",
    Status.NON_FINITE: "non_finite",
    Status.UNBOUNDED: "unbounded",
    Status.STALLED: "stalled",
}
_MESSAGES = {
    Status.GRADIENT_TOLERANCE: "The gradient is within tolerance_grad. Set it to 0 to go further.",
    Status.CHANGE_TOLERANCE: "Steps are within tolerance_change. Set it to 0 to go further.",
    Status.PRECISION_LIMIT: (
        "No nearby point was found to be lower by more than the loss's rounding noise."
    ),
    Status.MAX_ITER: "The iteration limit was reached. Call again to carry on, or raise max_iter.",
    Status.MAX_EVAL: "The evaluation limit was reached. Call again to carry on, or raise max_eval.",
    Status.SEARCH_FAILED: (
        "The loss does not fall as far as its gradient predicts. In float32, rounding may hide the "
        "answer: use float64, or centre the columns of the data. Otherwise the loss and its "
        "gradient disagree, as they do at a kink of ReLU, abs or max. Check that the closure is "
        "smooth and deterministic, that it calls backward() on the very loss it returns, and that "
        "any solver in it has a tight tolerance."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is NaN or infinite just beyond this point. "
        "Reparametrise so that the minimum lies inside the domain, for example with exp."
    ),
    Status.UNBOUNDED: (
        "The loss has no minimum this way: it keeps falling as the weights grow without limit. If "
        "the classes are separable, add a penalty on the weights. In a curve fit, start from a "
        "better guess or give bounds. If the loss is unbounded, check its sign and `maximize`."
    ),
    Status.STALLED: (
        "The run has stalled where the loss may still be lowered. If the model has a kink, as of "
        "ReLU, abs or max, that is the likely cause: a smooth function in its place lets the run "
        "converge. Otherwise rounding hides the answer in a narrow valley: centre the columns of "
        "the data, drop parameters that the data leave undetermined, or go from float32 to "
        "float64. With unit steps, use a line search, or rescale the problem and L."
    ),
    Status.CALLBACK: "The callback stopped the run. Call again to carry on.",
}
_WITHOUT_EFFECT = (
    "They may lie on a plateau, from which another start would find a lower loss, or belong to an "
    f"unused input or a mask. {see('parameters-without-effect')}"
)


@dataclass(frozen=True)
class Report:
    """The outcome of one `step()` or `solve()`. The counts cover that call alone.

    Attributes:
        status: Why the call ended. `status.message` says what to do next.
        converged: Whether that status counts as convergence.
        loss: The loss at the parameters as the call left them, with any `l1` penalty.
        grad_norm: The largest absolute entry of the gradient there, leaving out those that push
            against a bound.
        iterations: The steps that moved the parameters.
        evaluations: The calls of the closure, with those that checked the result.
        rank_one_updates: The steps that updated the inverse Hessian by SR1.
        rank_two_updates: The steps that updated it by BFGS, because SR1 was unsafe.
        skipped_updates: The other steps, such as those without positive curvature.
        restarts: How often the inverse Hessian was started anew: by the check, or as stale.
        predicted_decrease: How much lower the loss is thought to be at the best point nearby, or
            can be at most by the bound. It is None unless the check or the bound ended the call.
        noise: The loss's rounding error, or None likewise. That check passes if the predicted
            decrease is no larger.
        without_effect: How many parameters that check found to have no effect on the loss.
        check_evaluations: How many of the evaluations went into checks.
        preconditioned: Whether the model was seen to be linear, in this call or an earlier one, and
            the inverse Hessian was restarted from a preconditioner. `restarts` does not count that.
        preconditioner: The form of the last such restart, or None.
        refusal: Why this objective has had no such restart, with the cure where there is one. It is
            None if there was one, and with `precondition=False`.
        verified_by: "bound" if a convex linear model's duality gap has shown the run to have
            converged, "check" if probes have, and otherwise None.
        details: What the printed report says of this run alone: which parameters are without
            effect, and which of torch's settings may have caused a failure. It is for reading.

    Example:
        >>> import torch
        >>> from torch_sr1 import minimize
        >>> report = minimize(lambda x: x.cosh().sum(), torch.ones(2))
        >>> report.status.name, report.loss, report.predicted_decrease <= report.noise
        ('PRECISION_LIMIT', 2.0, True)
    """

    status: Status
    loss: float
    grad_norm: float
    iterations: int
    evaluations: int
    rank_one_updates: int
    rank_two_updates: int
    skipped_updates: int
    restarts: int
    # By keyword only, so that the fields before them and `MinimizeResult.x` keep their positions.
    predicted_decrease: float | None = field(default=None, kw_only=True)
    noise: float | None = field(default=None, kw_only=True)
    without_effect: int = field(default=0, kw_only=True)
    check_evaluations: int = field(default=0, kw_only=True)
    preconditioned: bool = field(default=False, kw_only=True)
    preconditioner: str | None = field(default=None, kw_only=True)
    refusal: str | None = field(default=None, kw_only=True)
    verified_by: str | None = field(default=None, kw_only=True)
    details: str = field(default="", kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether the check found no lower point nearby, or a tolerance of yours was met."""
        return self.status in CONVERGED

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older format lacks fields at the end, which have defaults. Format 1 has no version.
        fields: dict[str, Any] = {f.name: f.default for f in dataclasses.fields(self) if f.kw_only}
        fields |= state
        if (version := fields.pop("format_version", 1)) > _FORMAT_VERSION:
            raise ValueError(f"this report has format version {version}. Upgrade torch_sr1.")
        vars(self).update(fields)

    def __str__(self) -> str:
        verdict = "Converged" if self.converged else "Not converged"
        checked, decrease, noise = "", self.predicted_decrease, self.noise
        if decrease is not None and noise is not None:
            sign = "<=" if decrease <= noise else ">"
            checked = f"  predicted decrease {decrease:.2g} {sign} noise {noise:.2g}"
            checked += f", verified by the {self.verified_by}\n" if self.verified_by else "\n"
        if self.without_effect:
            checked += f"  parameters without effect: {self.without_effect}. {_WITHOUT_EFFECT}\n"
        checked += "".join(f"  {line}\n" for line in self.details.splitlines())
        linear = f"\n  not preconditioned. {self.refusal}" if self.refusal else ""
        if self.preconditioned and not self.refusal:
            linear = f"\n  preconditioned by {self.preconditioner or 'blocks or their diagonal'}"
        return (
            f"{verdict} ({self.status.name}). {self.status.message}\n"
            f"  loss {self.loss:.12g}, gradient norm {self.grad_norm:.3g}\n"
            f"{checked}"
            f"  {self.iterations} iterations, {self.evaluations} evaluations"
            f" ({self.check_evaluations} in checks)\n"
            f"  updates: {self.rank_one_updates} rank one, {self.rank_two_updates} rank two, "
            f"{self.skipped_updates} skipped; restarts: {self.restarts}"
            f"{linear}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The outcome of `minimize_batch`, for B problems of n parameters. It prints counts by status.

    Attributes:
        x: Each problem's last point, in the shape of `x0` with a length of B.
        loss: The B losses there. A problem that could not start has NaN.
        converged: B booleans, which say whose status counts as convergence.
        status: A NumPy array with each problem's `Status`.
        iterations: Each problem's accepted steps.
        evaluations: How often `fun` was evaluated for each problem.
        covariance: The [B, n, n] inverse Hessians, or None if they were not asked for. The rows and
            columns of undetermined parameters are NaN.
        without_effect: How many of each problem's parameters had no effect in its last check.

    Example:
        >>> import torch
        >>> from torch_sr1 import minimize_batch
        >>> targets = torch.tensor([1.0, torch.nan])
        >>> fits = minimize_batch(lambda x, y: (x - y).cosh(), torch.zeros(2), targets)
        >>> fits.converged.tolist(), fits.status[1].name
        ([True, False], 'NON_FINITE')
    """

    x: Tensor
    loss: Tensor
    converged: Tensor
    status: NDArray[Any]
    iterations: Tensor
    evaluations: Tensor
    covariance: Tensor | None
    without_effect: Tensor = field(default=cast(Tensor, None), kw_only=True)

    def __post_init__(self) -> None:
        if self.without_effect is None:
            vars(self)["without_effect"] = torch.zeros_like(self.iterations)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": _BATCH_FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if (version := fields.pop("format_version")) > _BATCH_FORMAT_VERSION:
            raise ValueError(f"this result has format version {version}. Upgrade torch_sr1.")
        vars(self).update({"without_effect": None} | fields)  # Format 1 lacks it.
        self.__post_init__()

    def __repr__(self) -> str:
        lines = [f"{int(self.converged.sum())} of {len(self.status)} problems converged"]
        for status in Status:
            if count := (self.status == status).sum():
                lines.append(f"  {count} {status.name}")
        if count := int((self.without_effect > 0).sum()):
            lines.append(f"  problems with parameters without effect: {count}. {_WITHOUT_EFFECT}")
        return "\n".join(lines)
