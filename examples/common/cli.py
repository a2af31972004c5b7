"""Command-line options that several examples take."""

import argparse
from pathlib import Path

import torch


def parser_for(description: str, plot: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--plot", type=Path, default=f"results/{plot}", help="default: %(default)s")
    return parser


def add_device_and_dtype(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=_device, default="cpu", help="cpu (default), cuda, ...")
    parser.add_argument("--dtype", type=_dtype, default="float64", help="float32 or float64")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number >= 1; got {text!r}")
    return int(text)


def _device(name: str) -> torch.device:
    try:
        probe = torch.ones(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise argparse.ArgumentTypeError(f"{name} cannot be used: {cause}") from None
    return probe.device


def _dtype(name: str) -> torch.dtype:
    if name not in ("float32", "float64"):
        raise argparse.ArgumentTypeError(f"must be float32 or float64; got {name!r}")
    return getattr(torch, name)
