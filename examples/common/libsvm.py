"""Find, fetch and read two-class LIBSVM files."""

import bz2
import codecs
import gzip
import io
import zlib
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.datasets import load_svmlight_file

COLLECTION = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
MAX_DENSE_BYTES = 2**32
# A history of 100 takes 1600 bytes for each column.
MAX_COLUMNS = 2_000_000
_FORMAT = "expected lines like '1 3:0.5 7:2'"


class DataError(Exception):
    """A file that cannot be used. The message is one line."""


def read_sparse(path: Path) -> tuple[csr_array, torch.Tensor]:
    """Return float64 features, and labels with the lower value as -1 and the other as +1."""
    try:
        features, labels = _parse(_read_text(path))
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    return features, torch.from_numpy(labels)


def read_libsvm(path: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """The same with dense features, for code that also forms their Gram matrix."""
    features, labels = read_sparse(path)
    rows, columns = features.shape
    if 8 * max(rows, columns) * columns > MAX_DENSE_BYTES:
        raise DataError(f"{path}: {rows} x {columns} is too large for dense matrices")
    return torch.from_numpy(features.toarray()), labels


def find_data_set(data: Path, name: str) -> Path:
    """The file of a named data set, compressed or not, in `data` or its folder `libsvm`."""
    for folder in (data / "libsvm", data):
        for suffix in ("", ".bz2", ".gz"):
            if (path := folder / (name + suffix)).is_file():
                return path
    raise DataError(f"{data} holds no {name}; get it from {COLLECTION}{name}")


def fetch_data_set(cache: Path, name: str, collection: str = COLLECTION) -> Path:
    """The file of a named data set, downloaded into `cache` unless it is there."""
    with suppress(DataError):
        return find_data_set(cache, name)
    try:
        with urlopen(collection + name, timeout=30) as response:
            content = response.read()
        cache.mkdir(parents=True, exist_ok=True)
        # Only a whole, readable file gets the name that later runs look for.
        partial = cache / f"{name}.part"
        partial.write_bytes(content)
        read_libsvm(partial)
        return partial.replace(cache / name)
    except (OSError, HTTPException, DataError) as error:
        raise DataError(
            f"could not fetch {name} ({error}); "
            f"download {collection}{name} into a folder and pass that folder as --data"
        ) from None


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(error.strerror) from None
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        elif raw.startswith(b"BZh"):
            raw = bz2.decompress(raw)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise DataError(f"the compressed file is damaged ({error})") from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold other than ASCII, so their encoding does not matter.
    text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise DataError("not a text file, nor one compressed with gzip or bzip2")
    return text


def _parse(text: str) -> tuple[csr_array, np.ndarray]:
    lines = [" ".join(line.partition("#")[0].split()) for line in io.StringIO(text, newline=None)]
    if not any(lines):
        raise DataError(f"no data; {_FORMAT}")
    try:
        features, labels = _load(lines)
    except (ValueError, OverflowError):
        raise DataError(_first_bad_line(lines)) from None
    if features.nnz == 0:
        raise DataError(f"no features; {_FORMAT}")
    classes = np.unique(labels)
    if len(classes) != 2:
        shown = ", ".join(f"{label:g}" for label in classes[:5]) + ", ..." * (len(classes) > 5)
        raise DataError(f"two label values are needed, found {len(classes)}: {shown}")
    if features.shape[1] > MAX_COLUMNS:
        raise DataError(f"column {features.shape[1]} is too large; at most {MAX_COLUMNS} fit")
    # Some of scikit-learn's solvers take only 32-bit indices.
    parts = features.data, features.indices.astype(np.int32), features.indptr.astype(np.int32)
    return csr_array(parts, features.shape), np.where(labels == classes[1], 1.0, -1.0)


def _load(lines: list[str]) -> tuple:
    features, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()))
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a value is NaN or infinite")
    return features, labels


def _first_bad_line(lines: list[str]) -> str:
    # scikit-learn's errors do not say where.
    for number, line in enumerate(lines, 1):
        try:
            _load([line])
        except (ValueError, OverflowError) as error:
            return f"line {number} ({line[:40]!r}): {str(error)[:80]}; {_FORMAT}"
    return f"not LIBSVM text; {_FORMAT}"
