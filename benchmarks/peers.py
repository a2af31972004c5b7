"""The peers, all driven through the same closure."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from examples.common.race import UNLIMITED, Closure, Method, lbfgs, sr1cs
from torch_sr1 import SR1CS, Report, estimate_smoothness
from torch_sr1.method.update.rule import Rule
from torch_sr1.problem.objective import Objective

from .broyden import SelfScaledBroyden


def from_scipy(name: str, bounds: tuple | None = None, **options: float) -> Method:
    def run(params: list[Tensor], closure: Closure) -> scipy.optimize.OptimizeResult:
        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            vector_to_parameters(torch.tensor(x, dtype=params[0].dtype), params)
            loss = closure().item()
            return loss, parameters_to_vector(p.grad for p in params).double().numpy()

        x0 = parameters_to_vector(params).detach().double().numpy()
        box = bounds and scipy.optimize.Bounds(*(np.broadcast_to(s, x0.shape) for s in bounds))
        # NumPy's idle threads would otherwise spin on the cores that the closure needs.
        with warnings.catch_warnings(), threadpool_limits({"libscipy_openblas": 1}):
            warnings.simplefilter("ignore")
            settings = {"maxiter": UNLIMITED, "gtol": 0, **options}
            result = scipy.optimize.minimize(
                value_and_gradient, x0, jac=True, method=name, bounds=box, options=settings
            )
        vector_to_parameters(torch.tensor(result.x, dtype=params[0].dtype), params)
        return result

    return run


def lbfgsb(history_size: int = 100, bounds: tuple | None = None) -> Method:
    return from_scipy("L-BFGS-B", bounds, maxcor=history_size, ftol=0, maxfun=UNLIMITED)


def with_rule(make_rule: Callable[[int], Rule]) -> type[SR1CS]:
    """SR1CS, with its search and its verdict, under the rule made for its n.

    Rules are compared by what they learn from gradients, so there is no preconditioner.
    """

    class Variant(SR1CS):
        def __init__(self, params: list[Tensor], **options: object) -> None:
            super().__init__(params, precondition=False, **options)

        def _rule(self, options: object, objective: Objective, corrections: object) -> Rule:
            return make_rule(objective.flat.n)

    return Variant


BROYDEN = with_rule(SelfScaledBroyden)


def with_papers_correction(
    params: list[Tensor], closure: Closure, max_iter: int = UNLIMITED, **options: float
) -> Report:
    """SR1CS(L=number, M=1.0) as a user would call it. The calls that estimate L count too."""
    L = estimate_smoothness(params, closure)
    return SR1CS(params, L=L, M=1.0, **options).solve(closure, max_iter)


def torch_methods(history_size: int = 100) -> dict[str, Method]:
    return {
        "SR1CS": sr1cs(),
        "SR1CS(L=number, M=1.0)": with_papers_correction,
        "self-scaled Broyden": sr1cs(BROYDEN),
        "LBFGS": lbfgs(history_size),
    }


def all_methods(history_size: int = 100) -> dict[str, Method]:
    return torch_methods(history_size) | {
        "SciPy BFGS": from_scipy("BFGS"),
        "SciPy L-BFGS-B": lbfgsb(history_size),
    }
