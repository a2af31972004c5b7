"""Fit the paper's logistic regression with SR1CS, in each of its forms, and with LBFGS."""

import math
import sys
import time
from pathlib import Path

import torch
from common.cli import add_device_and_dtype, count, parser_for
from common.libsvm import DataError, read_libsvm
from common.logistic import Logistic, ten_digit_target
from common.race import UNLIMITED, draw, fair_lbfgs, panels, save, table
from sklearn.datasets import load_breast_cancer
from torch import nn

from torch_sr1 import SR1CS


def train(make_optimizer, features, labels):
    """Return the weights and the loss at every evaluation. This is the part to copy."""
    m, n = features.shape
    model = nn.Linear(n, 1, bias=False).to(features)
    nn.init.zeros_(model.weight)
    optimizer, losses = make_optimizer(model.parameters()), []

    def closure():
        optimizer.zero_grad()
        margins = labels * model(features).squeeze(1)
        loss = -nn.functional.logsigmoid(margins).mean() + model.weight.square().sum() / (20 * m)
        loss.backward()
        losses.append(loss.item())
        return loss

    optimizer.step(closure)
    return model.weight.detach()[0], losses


def optimizers(L: float, matrix: torch.Tensor, max_eval: int) -> dict:
    """Each runs in one step, until it finds no more to gain or has used `max_eval`."""
    limits = {"max_iter": UNLIMITED, "max_eval": max_eval}
    return {
        "SR1CS(L=L, M=1.0)": lambda params: SR1CS(params, L=L, M=1.0, **limits),
        "SR1CS(L=matrix, M=1.0)": lambda params: SR1CS(params, L=matrix, M=1.0, **limits),
        "SR1CS()": lambda params: SR1CS(params, **limits),
        "LBFGS": lambda params: fair_lbfgs(params, max_eval=max_eval),
    }


def breast_cancer() -> tuple[torch.Tensor, torch.Tensor]:
    features, classes = map(torch.from_numpy, load_breast_cancer(return_X_y=True))
    return features, 2 * classes.double() - 1


def main() -> None:
    parser = parser_for(__doc__, "logistic_regression.png")
    parser.add_argument("path", nargs="?", type=Path, help="a LIBSVM file (default: breast cancer)")
    parser.add_argument("--max-eval", type=count, default=5000, help="default: %(default)s")
    add_device_and_dtype(parser)
    args = parser.parse_args()
    try:
        features, labels = read_libsvm(args.path) if args.path else breast_cancer()
    except DataError as error:
        sys.exit(f"error: {error}")
    if not features.to(args.dtype).square().sum().isfinite():
        sys.exit(f"error: {args.path}: the features are too large for {args.dtype}; rescale them")

    exact = Logistic(features, labels)
    L, minimum = exact.smoothness(), exact.minimum()
    name = args.path.name if args.path else "breast cancer"
    print(f"{name}: {exact.m} rows, {exact.n} features, L = {L:.6g}, f* = {minimum:.12g}")
    data = [tensor.to(args.device, args.dtype) for tensor in (features, labels)]
    near = ten_digit_target(minimum)
    rows, gaps = [], {}
    matrix = exact.smoothness_matrix()  # X'X / 4m + gamma I, which no Hessian exceeds.
    for label, make_optimizer in optimizers(L, matrix, args.max_eval).items():
        began = time.perf_counter()
        weights, losses = train(make_optimizer, *data)
        seconds, weights = time.perf_counter() - began, weights.cpu().double()
        gap, accuracy = exact.loss(weights).item() - minimum, exact.accuracy(weights)
        reached = next((i for i, loss in enumerate(losses, 1) if loss <= near), "never")
        row = [label, len(losses), f"{seconds:.2f}", f"{max(gap, 0):.1e}", f"{accuracy:.2%}"]
        rows.append([*row, reached if args.dtype == torch.float64 else "-"])
        lowest = torch.tensor(losses, dtype=torch.float64).nan_to_num(math.inf).cummin(0).values
        gaps[label] = (lowest - minimum).clamp_min(torch.finfo(args.dtype).eps * minimum).tolist()
    header = ["", "evaluations", "seconds", "final gap", "accuracy", "evaluations to 10 digits"]
    print(table(header, rows))

    figure, (panel,) = panels(1)
    draw(panel, gaps, f"Logistic regression: {name}", "f - f*")
    panel.set_xscale("log")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
