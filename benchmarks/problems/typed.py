"""Small fits as people type them: raw columns, raw axes, and starts of zeros, ones or a guess."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn import functional

from .nist import MODELS, read_columns, read_model

# Each row's loss, from its prediction and its target.
LOSSES = {
    "squares": lambda z, y: (z - y).square(),
    "logistic": lambda z, y: functional.binary_cross_entropy_with_logits(z, y, reduction="none"),
    "log-linear": lambda z, y: z.exp() - y * z,
    "counts": lambda mean, y: mean - y * mean.log(),
}
# The mean and the spread of each column.
TABLES = {
    "years and money": [(2015, 3), (7e5, 2e5), (45, 15)],
    "years": [(1990, 12)],
    "houses": [(1975, 20), (1800, 500), (3, 1), (9000, 4000)],
    "coordinates": [(48.85, 0.05), (2.35, 0.08), (65, 25)],
    "pressures": [(101_325, 900), (288, 8), (0.6, 0.15)],
}
# A parameter is on a plateau where it moves the curve this much less than it does at the truth.
PLATEAU = 1e-6


@dataclass(frozen=True)
class TypedFit:
    name: str
    model: Callable[[Tensor, Tensor], Tensor]
    """Of the parameters and x."""
    kind: str
    x: Tensor
    y: Tensor
    start: Tensor
    truth: Tensor
    weight: float = 1.0
    """1 for a summed loss, and 1 / rows for a mean."""
    amplitudes: tuple[int, ...] = ()
    """The parameters that multiply a curve. At zero they hide the others, without any plateau."""

    def to(self, dtype: torch.dtype) -> "TypedFit":
        return replace(self, x=self.x.to(dtype), y=self.y.to(dtype), start=self.start.to(dtype))

    def loss(self, p: Tensor) -> Tensor:
        """In the dtype of p."""
        rows = LOSSES[self.kind](self.model(p, self.x.to(p.dtype)), self.y.to(p.dtype))
        return rows.sum() * self.weight

    def residuals(self, p: Tensor) -> Tensor:
        """Their sum of squares has the loss's minima. For a likelihood they are the deviance's."""
        z, y = self.model(p, self.x.to(p.dtype)), self.y.to(p.dtype)
        if self.kind == "squares":
            return z - y
        if self.kind == "logistic":
            return functional.softplus((1 - 2 * y) * z).clamp(min=1e-30).sqrt()
        mean = z if self.kind == "counts" else z.exp()
        deviance = mean - y + y.xlogy(y) - y * mean.log()
        return (mean - y).sign() * deviance.clamp(min=1e-30).sqrt()

    def least_squares(self, start: Tensor, **options: object) -> scipy.optimize.OptimizeResult:
        """SciPy's, with an exact Jacobian, and residuals in the dtype of the start."""

        def through_numpy(function: Callable[[Tensor], Tensor]) -> Callable:
            return lambda p: function(torch.from_numpy(p).to(start.dtype)).double().numpy()

        def jacobian(p: Tensor) -> Tensor:
            """Far out on a plateau its zeros come out as NaN, which SciPy refuses."""
            return torch.func.jacfwd(self.residuals)(p).nan_to_num(0, 0, 0)

        functions = map(through_numpy, (self.residuals, jacobian))
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                next(functions), start.double().numpy(), next(functions), x_scale="jac", **options
            )

    def minimum_near(self, p: Tensor) -> float:
        """The loss at the local minimum that p leads to, in float64."""
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        end = torch.from_numpy(self.least_squares(p.double(), max_nfev=200, **tight).x)
        return min(self.loss(end).item(), self.loss(p.double()).item())

    @cached_property
    def minimum(self) -> float:
        return self.minimum_near(self.truth)

    def noise_at(self, p: Tensor) -> float:
        """eps^(2/3) of the loss, or its error within two roundings of p if that is more."""
        eps, exact = torch.finfo(p.dtype).eps, self.loss(p.double()).item()
        signs = torch.randint(3, (8, len(p)), generator=torch.Generator().manual_seed(0)) - 1
        errors = [abs(self.loss(p + 2 * eps * p * sign).item() - exact) for sign in signs]
        return max(eps ** (2 / 3) * abs(exact), *errors)

    def is_on_a_plateau(self, p: Tensor) -> bool:
        p, kept = p.double().clone(), list(self.amplitudes)
        p[kept] = self.truth[kept]
        effects = torch.func.jacfwd(lambda q: self.model(q, self.x.double()))
        return not (effects(p).norm(dim=0) > PLATEAU * effects(self.truth).norm(dim=0)).all()


class Regression(TypedFit):
    """Convex, so there is one minimum."""

    def minimum_near(self, p: Tensor) -> float:
        return self.minimum

    @cached_property
    def minimum(self) -> float:
        """By Newton's method on whitened columns, where units play no part."""
        X, y = self.x.double(), self.y.double()
        basis, z = torch.linalg.qr(X).Q, X @ self.truth
        for _ in range(12):
            rows = LOSSES[self.kind](z.requires_grad_(), y)
            (slopes,) = torch.autograd.grad(rows.sum(), z, create_graph=True)
            (curvatures,) = torch.autograd.grad(slopes.sum(), z)
            step = basis @ torch.linalg.solve(basis.T * curvatures @ basis, basis.T @ slopes)
            z = (z - step).detach()
        return rows.sum().item() * self.weight

    def is_on_a_plateau(self, p: Tensor) -> bool:
        return False


def regressions(seed: int = 0) -> Iterator[TypedFit]:
    """A linear model with an intercept. The least-squares targets are scores or prices."""
    draw = random.Random(seed)
    targets = "logistic", "log-linear", "score", "price"
    for table, target, start, reduction in product(
        TABLES, targets, ("zeros", "ones", "random"), ("mean", "sum")
    ):
        torch.manual_seed(draw.randrange(10**6))
        means, spreads = torch.tensor(TABLES[table], dtype=torch.float64).T
        standard = torch.randn(draw.choice((100, 400)), len(means), dtype=torch.float64)
        X = functional.pad(means + spreads * standard, (0, 1), value=1.0)
        slopes = 0.6 * torch.randn_like(means) / spreads
        truth = torch.cat([slopes, 0.3 - slopes.dot(means)[None]])
        if target == "logistic":
            y = torch.bernoulli((X @ truth).sigmoid())
        elif target == "log-linear":
            y = torch.poisson((X @ truth).exp())
        else:
            unit, level = (1.0, 0.0) if target == "score" else (4e4, 3e5)
            y, truth = level + unit * (X @ truth + torch.randn(len(X))), unit * truth
        x0 = {"zeros": 0 * truth, "ones": truth**0, "random": torch.rand_like(truth) - 0.5}[start]
        if target == "log-linear":
            x0 = x0 * 10 / (X @ x0).abs().max().clamp(min=10)  # Or exp would overflow at once.
        name, weight = f"{table}, {target}, {start}, {reduction}", 1 / len(X)
        kind = target if target in LOSSES else "squares"
        yield Regression(
            name, lambda w, X: X @ w, kind, X, y, x0, truth, weight if reduction == "mean" else 1.0
        )


# Each model, its true parameters on axes of size 1, and the power of the time unit in each. The
# first parameter is the amplitude and the last the background, and both are in the unit of y.
CURVES = {
    "decay rate": (lambda p, t: p[0] * (-p[1] * t).exp() + p[2], (1, 4, 0.1), (0, -1, 0)),
    "lifetime": (lambda p, t: p[0] * (-t / p[1]).exp() + p[2], (1, 0.2, 0.02), (0, 1, 0)),
    "peak": (
        lambda p, t: p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3],
        (1, 0.5, 0.1, 0.2),
        (0, 1, 1, 0),
    ),
    "logistic growth": (
        lambda p, t: p[0] * (p[1] * (t - p[2])).sigmoid() + p[3],
        (1, 12, 0.5, 0.1),
        (0, -1, 1, 0),
    ),
    "saturation": (lambda p, t: p[0] * (1 - (-p[1] * t).exp()) + p[2], (1, 3, 0.1), (0, -1, 0)),
}


def curve_fits(seed: int = 0) -> Iterator[TypedFit]:
    """With 2% noise, or as counts. A start at which the loss has no gradient is left out."""
    draw = random.Random(seed)
    heights = (("squares", 1.0), ("squares", 800.0), ("counts", 3000.0))
    for curve, duration, (kind, height), start in product(
        CURVES, (0.05, 10.0, 3000.0), heights, ("zeros", "ones", "rate of zero", "guess", "guess")
    ):
        torch.manual_seed(draw.randrange(10**6))
        model, *columns = CURVES[curve]
        sizes, powers = torch.tensor(columns, dtype=torch.float64)
        truth = sizes * torch.where(powers == 0, height, duration**powers)
        truth *= 0.8 + 0.4 * torch.rand_like(truth)
        t = duration * torch.linspace(0.02, 1, draw.choice((20, 60)), dtype=torch.float64)
        exact = model(truth, t)
        y = torch.poisson(exact) if kind == "counts" else torch.normal(exact, 0.02 * height)
        guess = truth * 2 ** (2 * torch.rand_like(truth) - 1)
        starts = {"zeros": 0 * truth, "ones": truth**0, "rate of zero": guess * (powers >= 0)}
        name = f"{curve}, {kind} of {height:g} over {duration:g}, {start}"
        fit = TypedFit(name, model, kind, t, y, starts.get(start, guess), truth, amplitudes=(0,))
        if all(part.isfinite().all() for part in torch.func.grad_and_value(fit.loss)(fit.start)):
            yield fit


def nist_bootstraps(folder: Path, seed: int = 0) -> Iterator[TypedFit]:
    """The certified curve plus resampled residuals, from each of NIST's two starts."""
    generator = torch.Generator().manual_seed(seed)
    for name, model in MODELS.items():
        path = folder / f"{name}.dat"
        (fits, certified), (x, y) = read_model(path), read_columns(path)
        exact = model(certified, x)
        for fit in fits:
            resampled = (y - exact)[torch.randint(len(y), y.shape, generator=generator)]
            yield TypedFit(fit.name, model, "squares", x, exact + resampled, fit.start, certified)
