"""Logistic and softmax regressions as a new user types them, with scikit-learn's penalty."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn import datasets
from sklearn.preprocessing import scale
from torch import Tensor, nn
from torch.nn import functional

from examples.common.libsvm import find_data_set, read_sparse

MOST_ROWS = 4000


class Regression(NamedTuple):
    name: str
    features: Tensor
    labels: Tensor

    def to(self, dtype: torch.dtype) -> "Regression":
        return self._replace(features=self.features.to(dtype))

    def model(self) -> nn.Linear:
        """Always from the same random start."""
        classes = int(self.labels.max()) + 1
        torch.manual_seed(0)
        return nn.Linear(self.features.shape[1], classes if classes > 2 else 1).to(self.features)

    def loss(self, model: nn.Linear) -> Tensor:
        logits, labels = model(self.features), self.labels
        if logits.shape[1] > 1:
            fit = functional.cross_entropy(logits, labels)
        else:
            fit = functional.binary_cross_entropy_with_logits(logits[:, 0], labels.to(logits))
        return fit + model.weight.square().sum() / (2 * len(labels))


def _regression(name: str, features: np.ndarray, labels: np.ndarray) -> Regression:
    return Regression(name, torch.as_tensor(features), torch.as_tensor(labels).long())


def without_files() -> Iterator[Regression]:
    """Generated tables, and those that come with scikit-learn."""
    generator = np.random.default_rng(0)
    for shape in ((500, 10), (2000, 50), (2000, 200)):
        features = generator.normal(size=shape)
        scores = 3 * features.sum(1) / np.sqrt(shape[1]) + generator.logistic(size=shape[0])
        yield _regression(f"normal, {shape[1]} columns", features, scores > 0)
    generated = datasets.make_classification(3000, 100, n_informative=30, random_state=0)
    yield _regression("make_classification", *generated)
    iris, digits = datasets.load_iris(), datasets.load_digits()
    yield _regression("iris", iris.data, iris.target)
    yield _regression("digits", digits.data / 16, digits.target)
    others = {"wine": datasets.load_wine(), "breast cancer": datasets.load_breast_cancer()}
    for name, table in ({"iris": iris, "digits": digits} | others).items():
        yield _regression(f"{name}, standardised", scale(table.data), table.target)


def from_libsvm(data: Path) -> Iterator[Regression]:
    def read(name: str) -> tuple[np.ndarray, np.ndarray]:
        features, signs = read_sparse(find_data_set(data, name))
        return features[:MOST_ROWS].toarray(), signs[:MOST_ROWS].numpy() > 0

    for name in ("mushrooms", "a9a", "w8a", "splice", "german.numer"):
        yield _regression(name, *read(name))
    for name in ("splice", "german.numer", "australian"):
        features, labels = read(name)
        yield _regression(f"{name}, standardised", scale(features), labels)
