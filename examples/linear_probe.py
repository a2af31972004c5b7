"""A linear probe on a pretrained model's features, swept over its penalty, beside LBFGS.

The model comes from timm, which downloads it from Hugging Face. The images are scikit-learn's
digits, unless --images names a folder that has one folder of images for each class.
"""

import sys
import time
from pathlib import Path

import torch
from common.cli import add_device_and_dtype, count, parser_for
from common.race import named, panels, save, table
from torch import nn
from torch.nn import functional
from tqdm import tqdm

from torch_sr1 import SR1CS


def digits(size):
    from sklearn.datasets import load_digits

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels = functional.interpolate(images.view(-1, 1, 8, 8).float() / 16, size, mode="bilinear")
    return torch.utils.data.TensorDataset(pixels.expand(-1, 3, -1, -1), labels)


def folder_of_images(folder, size):
    from torchvision import datasets, transforms

    steps = [transforms.Resize(size), transforms.CenterCrop(size), transforms.ToTensor()]
    return datasets.ImageFolder(folder, transforms.Compose(steps))


@torch.no_grad()
def features_of(images, name, device):
    import timm

    model = timm.create_model(name, pretrained=True, num_classes=0).eval().to(device)
    mean, std = (torch.tensor(model.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    batches = tqdm(torch.utils.data.DataLoader(images, batch_size=64), desc="features")
    pairs = [(model(((batch - mean) / std).to(device)).cpu(), labels) for batch, labels in batches]
    return tuple(map(torch.cat, zip(*pairs, strict=True)))


def load(args):
    if args.features and args.features.exists():
        return torch.load(args.features, weights_only=True)
    images = folder_of_images(args.images, args.size) if args.images else digits(args.size)
    pair = features_of(images, args.model, args.device)
    if args.features:
        torch.save(pair, args.features)
    return pair


def sweep(name, train, held_out, penalties):
    """One model and, for SR1CS, one optimizer. Each fit starts where the last one ended."""
    torch.manual_seed(0)
    (X, labels), seconds, losses, accuracies = train, [], [], []
    model = nn.Linear(X.shape[1], int(max(labels.max(), held_out[1].max())) + 1).to(X)
    optimizer, began = SR1CS(model.parameters()), time.perf_counter()

    def closure():
        model.zero_grad()
        loss = functional.cross_entropy(model(X), labels)
        loss = loss + model.weight.square().sum() / (2 * C * len(X))
        loss.backward()
        losses.append(min([loss.item(), *losses[-1:]]))
        seconds.append(time.perf_counter() - began)
        return loss

    for C in tqdm(penalties, desc=name):  # noqa: B007
        if name == "LBFGS":
            options = {"max_iter": 5000, "line_search_fn": "strong_wolfe"}
            torch.optim.LBFGS(model.parameters(), **options).step(closure)
        elif not (report := optimizer.solve(closure)).converged:
            tqdm.write(str(report))
        accuracies.append((model(held_out[0]).argmax(1) == held_out[1]).float().mean().item())
    return seconds, losses, accuracies


def main() -> None:
    parser = parser_for(__doc__, "linear_probe.png")
    parser.add_argument("--model", default="resnet18.a1_in1k", help="default: %(default)s")
    parser.add_argument("--images", type=Path)
    parser.add_argument("--size", type=count, default=64, help="in pixels; default: %(default)s")
    parser.add_argument("--features", type=Path, help="saved here, and read from here next time")
    add_device_and_dtype(parser)
    parser.set_defaults(dtype="float32")
    args = parser.parse_args()
    try:
        X, labels = load(args)
    except OSError as error:
        sys.exit(f"error: {error}")

    X, labels = functional.normalize(X.to(args.device, args.dtype)), labels.to(args.device)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    train, held_out = ((X[rows], labels[rows]) for rows in order.split(len(X) * 4 // 5))
    penalties, rows = torch.logspace(-2, 3, 6).tolist(), []
    figure, (panel,) = panels(1)
    for name in ("SR1CS", "LBFGS"):
        seconds, losses, accuracies = sweep(name, train, held_out, penalties)
        best, C = max(zip(accuracies, penalties, strict=True))
        rows.append(
            [
                name,
                len(losses),
                f"{seconds[-1]:.1f}",
                f"{losses[-1]:.6f}",
                f"{C:.3g}",
                f"{best:.2%}",
            ]
        )
        panel.semilogy(seconds, losses, **named(name))
    print(table(["", "calls", "seconds", "last loss", "best C", "held-out accuracy"], rows))
    panel.set(title="Six penalties, from strong to weak", xlabel="seconds", ylabel="loss")
    save(figure, args.plot)


if __name__ == "__main__":
    main()
