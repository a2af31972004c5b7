"""NIST's Statistical Reference Datasets for nonlinear regression."""

import re
from collections.abc import Iterator
from math import pi
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, atan, cos, exp, sin

from .fit import Fit


def _rational(degree: int):
    def model(b: Tensor, x: Tensor) -> Tensor:
        powers = x[:, None] ** torch.arange(degree + 1)
        return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])

    return model


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


def _gauss(b, x):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b, x):
    return exp(-x[:, None] * b[1::2]) @ b[::2]


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


def read_columns(path: Path) -> tuple[Tensor, Tensor]:
    """x, and the y that the model is fitted to."""
    data = torch.from_numpy(np.loadtxt(path, skiprows=60))
    return data[:, 1:].squeeze(1), data[:, 0].log() if path.stem == "Nelson" else data[:, 0]


def read_model(path: Path) -> tuple[list[Fit], Tensor]:
    """The fits from the file's two starts, and the certified parameters."""
    name, text = path.stem, path.read_text()
    rows = re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)", text, flags=re.MULTILINE)
    *starts, certified = torch.from_numpy(np.array(rows, dtype=float)).T
    minimum = float(re.findall(r"Residual Sum of Squares:\s+(\S+)", text)[0])
    x, y = read_columns(path)

    def residuals(b: Tensor) -> Tensor:
        return MODELS[name](b, x) - y

    target = minimum * (1 + 1e-8)
    fits = [Fit(f"{name}/{i}", residuals, start, target) for i, start in enumerate(starts, 1)]
    return fits, certified


def nist_fits(folder: Path) -> Iterator[Fit]:
    for name in MODELS:
        yield from read_model(folder / f"{name}.dat")[0]
