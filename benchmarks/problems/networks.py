"""Four small networks, and the MNIST classifiers."""

import gzip
from collections.abc import Callable
from math import pi
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor, nn

from examples.common.burgers import derivative, tanh_network

Problem = tuple[list[Tensor], Callable[[], Tensor]]


def poisson(seed: int) -> Problem:
    """u = sin(pi x) sin(2 pi y) on the unit square, from its Laplacian at 400 random points."""
    torch.manual_seed(seed)
    network = tanh_network(2, 16, 16, 1)
    x, y = (torch.rand(400, dtype=torch.float64, requires_grad=True) for _ in range(2))
    source = (5 * pi**2 * torch.sin(pi * x) * torch.sin(2 * pi * y)).detach()

    def loss() -> Tensor:
        u = x * (1 - x) * y * (1 - y) * network(torch.stack([x, y], dim=1)).squeeze(1)
        u_x, u_y = torch.autograd.grad(u.sum(), (x, y), create_graph=True)
        return (derivative(u_x, x) + derivative(u_y, y) + source).square().mean()

    return list(network.parameters()), loss


def oscillator(seed: int) -> Problem:
    """u'' + u' + 36 u = 0 on [0, 2] from u = 1 at rest, with the conditions as penalties."""
    torch.manual_seed(seed)
    network = tanh_network(1, 16, 16, 1)
    t = torch.linspace(0, 2, 100, dtype=torch.float64, requires_grad=True)

    def loss() -> Tensor:
        u = network(t[:, None]).squeeze(1)
        speed = derivative(u, t)
        residual = (derivative(speed, t) + speed) / 36 + u
        return residual.square().mean() + (u[0] - 1) ** 2 + speed[0] ** 2 / 36

    return list(network.parameters()), loss


def heat(seed: int) -> Problem:
    """u_t = u_xx / 5 on the unit square from u = sin(pi x) + sin(2 pi x) / 2, at 300 points."""
    torch.manual_seed(seed)
    network = tanh_network(2, 14, 14, 1)
    x, t = (torch.rand(300, dtype=torch.float64, requires_grad=True) for _ in range(2))

    def loss() -> Tensor:
        free = network(torch.stack([x, t], dim=1)).squeeze(1)
        u = torch.sin(pi * x) + torch.sin(2 * pi * x) / 2 + t * x * (1 - x) * free
        u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
        return (u_t - derivative(u_x, x) / 5).square().mean()

    return list(network.parameters()), loss


def regression(seed: int) -> Problem:
    """sin(3 x) exp(y) + cos(2 x y), from 500 random points of [-1, 1]^2."""
    torch.manual_seed(seed)
    network, points = tanh_network(2, 16, 16, 1), 2 * torch.rand(500, 2, dtype=torch.float64) - 1
    x, y = points.T
    values = torch.sin(3 * x) * y.exp() + torch.cos(2 * x * y)
    return list(network.parameters()), lambda: (network(points)[:, 0] - values).square().mean()


SMALL_NETWORKS = {
    "Poisson": poisson,
    "oscillator": oscillator,
    "heat": heat,
    "regression": regression,
}


def mnist_digits(folder: Path) -> tuple[Tensor, Tensor]:
    """The test images, as rows of pixels from 0 to 255, and their labels."""

    def read(name: str, header: int) -> Tensor:
        raw = gzip.decompress((folder / name).read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header).copy())

    pixels = read("t10k-images-idx3-ubyte.gz", 16).view(-1, 784)
    return pixels, read("t10k-labels-idx1-ubyte.gz", 8).long()


def mnist(folder: Path, widths: tuple[int, ...], weight_decay: float, seed: int = 0) -> Problem:
    """Cross-entropy on the first 4000 test images, plus weight_decay |w|^2 / 2."""
    pixels, labels = (part[:4000] for part in mnist_digits(folder))
    images = pixels.double() / 255
    torch.manual_seed(seed)
    network = tanh_network(*widths)

    def loss() -> Tensor:
        penalty = sum(p.square().sum() for p in network.parameters())
        return nn.functional.cross_entropy(network(images), labels) + weight_decay / 2 * penalty

    return list(network.parameters()), loss


def burgers_reference(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """x, t and u on the 256 x 100 grid of Raissi, Perdikaris and Karniadakis."""
    with path.open("rb") as file:
        arrays = scipy.io.loadmat(file)
    x, t, u = (torch.from_numpy(arrays[name]).squeeze() for name in ("x", "t", "usol"))
    return *torch.meshgrid(x, t, indexing="ij"), u
