"""Problems with bounds. Each gives the parameters, the loss and the bounds."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, mse_loss, softplus

from .fit import Fit
from .mgh import mgh_fits

Bounded = tuple[list[Tensor], Callable[[], Tensor], tuple]

LOGISTIC_BOXES = {
    "mushrooms": (-1, 1),
    "a9a": (0, math.inf),
    "w8a": (-0.5, 0.5),
    "madelon": (0, math.inf),
    "australian": (-0.5, 0.5),
}


def deconvolution_data(n: int = 300, seed: int = 0) -> tuple[Tensor, Tensor]:
    """A Gaussian blur, and its noisy image of a few spikes."""
    torch.manual_seed(seed)
    positions = torch.arange(n, dtype=torch.float64)
    blur = torch.exp(-(((positions - positions[:, None]) / 4) ** 2) / 2) / 10
    spikes = torch.rand_like(positions) * (torch.rand(n) < 0.07)
    return blur, blur @ spikes + 1e-3 * torch.randn_like(spikes)


def image(pixels: int, seed: int = 0) -> Bounded:
    """Deblur a noisy picture that is largely black or white, with a smooth edge penalty."""
    torch.manual_seed(seed)
    rows = round(math.sqrt(pixels / 1.6))
    shape = 1, rows, pixels // rows

    def blurred(picture: Tensor) -> Tensor:
        return avg_pool2d(picture, 5, stride=1, padding=2)

    field = blurred(blurred(blurred(torch.randn(shape, dtype=torch.float64))))
    seen = blurred((0.5 + field / field.std()).clamp(0, 1)) + 0.02 * torch.randn_like(field)
    x = torch.full_like(seen, 0.5).requires_grad_()

    def loss() -> Tensor:
        edges = sum((x.diff(dim=dim).square() + 1e-2).sqrt().sum() for dim in (1, 2))
        return (blurred(x) - seen).square().sum() + 1e-3 * edges

    return [x], loss, (0, 1)


def texture(seed: int = 0) -> Bounded:
    """Match the Gram matrices of a picture's random features. Thousands of pixels change sides."""
    torch.manual_seed(seed)
    filters = [torch.randn(32, 3, 3, 3).double() / 5, torch.randn(32, 32, 3, 3).double() / 17]

    def grams(picture: Tensor) -> list[Tensor]:
        found = []
        for weights in filters:
            picture = softplus(conv2d(picture, weights, stride=2), beta=4)
            found.append((rows := picture.flatten(1)) @ rows.T / rows.shape[1])
        return found

    field = avg_pool2d(torch.randn(3, 66, 66, dtype=torch.float64), 3, stride=1)
    wanted = grams((0.5 + 3 * field).clamp(0, 1))
    x = torch.rand_like(field).requires_grad_()
    return [x], lambda: sum(map(mse_loss, grams(x), wanted)), (0, 1)


def boxed_mgh(minimiser: Callable[[Fit], Tensor]) -> Iterator[tuple[Fit, tuple[Tensor, Tensor]]]:
    """Every other coordinate is stopped nine tenths of the way from the start to the minimum."""
    for fit in mgh_fits():
        way = minimiser(fit) - fit.start
        wall, walled = fit.start + 0.9 * way, torch.arange(len(way)) % 2 == 0
        lower = torch.where(walled & (way < 0), wall, -math.inf)
        yield fit, (lower, torch.where(walled & (way > 0), wall, math.inf))
