"""Softmax regression on MNIST, with SR1CS and with LBFGS.

The images come from torchvision, which downloads them into --root unless they are there.
"""

import sys
from pathlib import Path

import torch
from common.cli import add_device_and_dtype, count, parser_for
from common.race import above_lowest, draw, lbfgs, panels, race, save, sr1cs, table
from torch import nn
from torchvision.datasets import MNIST

WEIGHT_DECAY = 1e-5


def fit(method, images, labels, evaluations):
    model = nn.Linear(images.shape[1], 10).to(images)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)

    def loss():
        penalty = WEIGHT_DECAY / 2 * sum(p.square().sum() for p in model.parameters())
        return nn.functional.cross_entropy(model(images), labels) + penalty

    return model, race(method, model.parameters(), loss, evaluations)


def main() -> None:
    parser = parser_for(__doc__, "mnist.png")
    parser.add_argument("--root", type=Path, default="data", help="default: %(default)s")
    parser.add_argument("--images", type=count, default=10_000, help="default: %(default)s")
    parser.add_argument("--evaluations", type=count, default=300, help="default: %(default)s")
    add_device_and_dtype(parser)
    args = parser.parse_args()
    try:
        train, test = (MNIST(args.root, train=split, download=True) for split in (True, False))
    except (RuntimeError, OSError, AssertionError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        sys.exit(f"error: {cause} Put MNIST's four unpacked idx files in {args.root}/MNIST/raw.")

    def tensors(split, limit=None):
        images = split.data[:limit].flatten(1).to(args.device, args.dtype) / 255
        return images, split.targets[:limit].to(args.device)

    rows, curves, (images, labels) = [], {}, tensors(test)
    for name, method in {"SR1CS": sr1cs(), "LBFGS": lbfgs()}.items():
        model, trace = fit(method, *tensors(train, args.images), args.evaluations)
        with torch.no_grad():
            accuracy = (model(images).argmax(1) == labels).float().mean().item()
        row = [name, trace.evaluations, f"{trace.seconds:.1f}", f"{trace.loss:.10f}"]
        rows.append([*row, f"{accuracy:.2%}"])
        curves[name] = trace.losses
    print(table(["", "evaluations", "seconds", "loss", "test accuracy"], rows))

    figure, (panel,) = panels(1)
    draw(panel, above_lowest(curves), "Softmax regression on MNIST", "loss above the lowest")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
