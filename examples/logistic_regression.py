"""Fit the paper's logistic regression with SR1CS, in each of its forms, and with LBFGS."""

import math
import sys
import time
from argparse import Namespace
from pathlib import Path

import torch
from common.cli import add_device_and_dtype, count, parser_for
from common.libsvm import DataError, read_sparse
from common.logistic import Logistic, logistic_on, ten_digit_target
from common.race import UNLIMITED, draw, fair_lbfgs, panels, save, table
from common.sparse import for_products
from scipy.sparse import csr_array
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import nn

from torch_sr1 import SR1CS, estimate_smoothness

# Beyond this many columns, what needs an n x n matrix is left out.
MAX_DENSE_COLUMNS = 5000


def train(make_optimizer, features, labels):
    """Return the weights and the loss at every evaluation. This is the part to copy."""
    m, n = features.shape
    weights = labels.new_zeros(n, requires_grad=True)
    optimizer, losses = make_optimizer([weights]), []

    def closure():
        optimizer.zero_grad()
        margins = labels * (features @ weights)
        loss = -nn.functional.logsigmoid(margins).mean() + weights.square().sum() / (20 * m)
        loss.backward()
        losses.append(loss.item())
        return loss

    optimizer.step(closure)
    return weights.detach(), losses


def optimizers(problem: Logistic, max_eval: int) -> dict:
    """Each runs in one step, until it finds no more to gain or has used `max_eval`."""
    limits, with_matrix = {"max_iter": UNLIMITED, "max_eval": max_eval}, {}
    if problem.n <= MAX_DENSE_COLUMNS:
        L = problem.smoothness()
        matrix = problem.smoothness_matrix()  # X'X / 4m + gamma I, which no Hessian exceeds.
        with_matrix["SR1CS(L=matrix, M=1.0)"] = lambda params: SR1CS(
            params, L=matrix, M=1.0, **limits
        )
        with_matrix["SR1CS(L=matrix)"] = lambda params: SR1CS(params, L=matrix, **limits)
    else:
        x = problem.zeros().requires_grad_()
        L = estimate_smoothness([x], lambda: (loss := problem.loss(x)).backward() or loss)
        limits["history_size"] = 100  # As much memory as LBFGS takes.
    return {
        "SR1CS(L=number, M=1.0)": lambda params: SR1CS(params, L=L, M=1.0, **limits),
        **with_matrix,
        "SR1CS": lambda params: SR1CS(params, **limits),
        "SR1CS(precondition=False)": lambda params: SR1CS(params, precondition=False, **limits),
        "LBFGS": lambda params: fair_lbfgs(params, max_eval=max_eval),
    }


def breast_cancer() -> dict[str, tuple[csr_array, torch.Tensor]]:
    """Raw columns are hard for LBFGS. Standardised ones are what most people fit."""
    features, classes = load_breast_cancer(return_X_y=True)
    labels = torch.from_numpy(2.0 * classes - 1)
    return {
        "breast cancer, raw": (csr_array(features), labels),
        "breast cancer, standardised": (csr_array(scale(features)), labels),
    }


def compare(features: csr_array, labels: torch.Tensor, args: Namespace) -> dict[str, list[float]]:
    """Print a table of the optimizers. Return each one's f - f* at every evaluation."""
    exact, labels = logistic_on(features, labels), labels.to(args.device, args.dtype)
    features, runs = for_products(features, labels), {}
    for label, make_optimizer in optimizers(exact, args.max_eval).items():
        began = time.perf_counter()
        weights, losses = train(make_optimizer, features, labels)
        runs[label] = weights.cpu().double(), losses, time.perf_counter() - began

    if exact.n <= MAX_DENSE_COLUMNS:
        minimum, source = exact.minimum(), "by Newton's method"
    else:
        minimum, source = min(exact.loss(run[0]).item() for run in runs.values()), "the lowest run"
    print(f"f* = {minimum:.12g}, {source}")
    near, rows, gaps = ten_digit_target(minimum), [], {}
    for label, (weights, losses, seconds) in runs.items():
        gap, accuracy = exact.loss(weights).item() - minimum, exact.accuracy(weights)
        reached = next((i for i, loss in enumerate(losses, 1) if loss <= near), "never")
        row = [label, len(losses), f"{seconds:.2f}", f"{max(gap, 0):.1e}", f"{accuracy:.2%}"]
        rows.append([*row, reached if args.dtype == torch.float64 else "-"])
        lowest = torch.tensor(losses, dtype=torch.float64).nan_to_num(math.inf).cummin(0).values
        gaps[label] = (lowest - minimum).clamp_min(torch.finfo(args.dtype).eps * minimum).tolist()
    header = ["", "evaluations", "seconds", "final gap", "accuracy", "evaluations to 10 digits"]
    print(table(header, rows), end="\n\n")
    return gaps


def main() -> None:
    parser = parser_for(__doc__, "logistic_regression.png")
    parser.add_argument("path", nargs="?", type=Path, help="a LIBSVM file (default: breast cancer)")
    parser.add_argument("--max-eval", type=count, default=5000, help="default: %(default)s")
    add_device_and_dtype(parser)
    args = parser.parse_args()
    try:
        tables = {args.path.name: read_sparse(args.path)} if args.path else breast_cancer()
    except DataError as error:
        sys.exit(f"error: {error}")

    figure, axes = panels(len(tables))
    for (name, (features, labels)), panel in zip(tables.items(), axes, strict=True):
        if not torch.from_numpy(features.data).to(args.dtype).square().sum().isfinite():
            sys.exit(f"error: {name}: the features are too large for {args.dtype}; rescale them")
        print(f"{name}: {features.shape[0]} rows, {features.shape[1]} features")
        draw(panel, compare(features, labels, args), name, "f - f*")
        panel.set_xscale("log")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
