"""The paper's experiment: vanilla SR1 beside SR1_CS, with unit steps from near the optimum.

Without --data, the four files are fetched from the LIBSVM collection into data/libsvm.
The whole run takes about 20 minutes on two cores, most of it at M = 100.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import torch
from common.cli import count, parser_for
from common.libsvm import DataError, fetch_data_set, find_data_set, read_libsvm
from common.logistic import Logistic
from common.race import NO_TOLERANCES, draw, panels, save, table
from scipy.sparse import csr_array

from torch_sr1 import SR1CS

DATA_SETS = ("a9a", "madelon", "mushrooms", "w8a")
CORRECTIONS = (0, 0.1, 1, 10, 100)
# A run ends when lambda_f has fallen by this factor. Rounding stops madelon's soon after.
REDUCTION = 1e-6


@dataclass
class Run:
    local_norms: list[float] = field(default_factory=list)
    """lambda_f(x_k), the gradient's norm in the inverse Hessian at x_k."""
    indefinite: int = 0

    def summary(self) -> list[object]:
        norms = self.local_norms
        ratios = [after / before for before, after in pairwise(norms)]
        steps = len(ratios) if norms[-1] <= REDUCTION * norms[0] else f"> {len(ratios)}"
        rises = sum(ratio > 1 for ratio in ratios)
        return [steps, rises, f"{max(ratios, default=1):.3g}", self.indefinite, f"{norms[-1]:.0e}"]


def local_norm_of(problem: Logistic) -> Callable[[torch.Tensor], float]:
    """lambda_f. It needs a Hessian at every iterate, which is much cheaper from sparse rows."""
    dense = problem.signed.count_nonzero() > problem.signed.numel() / 4
    rows = None if dense else csr_array(problem.signed.numpy())

    def local_norm(x: torch.Tensor) -> float:
        if rows is None:
            hessian = problem.hessian(x)
        else:
            gram = (rows.T * problem.curvatures(x).numpy()) @ rows
            hessian = torch.from_numpy(gram.toarray()) + problem.gamma * torch.eye(len(x)).to(x)
        gradient = problem.gradient(x)
        return gradient.dot(torch.linalg.solve(hessian, gradient)).sqrt().item()

    return local_norm


def run(problem: Logistic, start: torch.Tensor, L: float, M: float, max_iter: int) -> Run:
    x, result, local_norm = start.clone().requires_grad_(), Run(), local_norm_of(problem)
    optimizer = SR1CS(
        [x],
        L=L,
        M=M,
        line_search_fn=None,
        local_norm="hessian",
        **NO_TOLERANCES,
    )

    def closure():
        loss = problem.loss(x)
        loss.backward()
        return loss

    def record(report=None) -> bool:
        norms = result.local_norms
        norms.append(local_norm(x.detach()))
        result.indefinite += bool(torch.linalg.cholesky_ex(optimizer.inverse_hessian()).info)
        return norms[-1] <= REDUCTION * norms[0]

    record()
    optimizer.solve(closure, max_iter, callback=record)
    return result


def main() -> None:
    parser = parser_for(__doc__, "paper_experiment.png")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("SR1_DATA") or None, help="default: $SR1_DATA"
    )
    parser.add_argument("--max-iter", type=count, default=2000, help="default: %(default)s")
    args = parser.parse_args()
    locate = find_data_set if args.data else fetch_data_set
    try:
        paths = [locate(args.data or Path("data/libsvm"), name) for name in DATA_SETS]
        problems = [Logistic(*read_libsvm(path)) for path in paths]
    except DataError as error:
        sys.exit(f"error: {error}")

    figure, axes = panels(len(DATA_SETS))
    for name, problem, panel in zip(DATA_SETS, problems, axes, strict=True):
        L, start = problem.smoothness(), problem.zeros()
        for _ in range(3):
            start = start + problem.newton_step(start)
        runs = {
            f"SR1_CS, M = {M}" if M else "SR1": run(problem, start, L, M, args.max_iter)
            for M in CORRECTIONS
        }
        kappa = L / problem.gamma
        print(f"\n{name}: lambda_0 = {runs['SR1'].local_norms[0]:.2g}, L / gamma = {kappa:.2g}")
        header = ["", "iterations", "rises", "worst ratio", "H indefinite", "last lambda"]
        print(table(header, ([label, *result.summary()] for label, result in runs.items())))
        curves = {label: result.local_norms for label, result in runs.items()}
        draw(panel, curves, name, r"$\lambda_f(x_k)$", xlabel="iterations")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
