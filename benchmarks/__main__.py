"""Run benchmark suites. Each writes its tables to OUT/SUITE.md and its plot to OUT/SUITE.png."""

import argparse
import os
import platform
import sys
from pathlib import Path

import scipy
import torch

from examples.common.libsvm import DataError
from examples.common.race import save

from . import (
    ablation,
    batch,
    bounds,
    device,
    everyday,
    fits,
    flat,
    l1,
    large,
    linear,
    logistic,
    mnist,
    networks,
    others,
    overhead,
    pinn,
    scaling,
    termination,
    typed,
    units,
)

SUITES = {
    "everyday": everyday.run,
    "large": large.run,
    "probes": linear.probes,
    "terms": linear.terms,
    "others": others.run,
    "logistic": logistic.float64,
    "float32": logistic.float32,
    "overhead": overhead.run,
    "device": device.run,
    "networks": networks.run,
    "pinn": pinn.run,
    "resampled": pinn.resampled,
    "rosenbrock": fits.chained_rosenbrock,
    "nist": fits.nist,
    "mgh": fits.mgh,
    "units": units.run,
    "typed": typed.run,
    "flat": flat.run,
    "bounds": bounds.run,
    "l1": l1.run,
    "batch": batch.run,
    "mnist": mnist.run,
    "scaling": scaling.run,
    "ablation": ablation.run,
    "termination": termination.run,
}
NEED_NO_DATA = {
    "device",
    "mgh",
    "networks",
    "others",
    "overhead",
    "probes",
    "rosenbrock",
    "scaling",
    "termination",
    "terms",
    "units",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=[*SUITES, "all"])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("SR1_DATA") or None, help="default: $SR1_DATA"
    )
    parser.add_argument("--out", type=Path, default="results")
    args = parser.parse_args()
    names = list(SUITES) if "all" in args.suites else args.suites
    if args.data is None and not NEED_NO_DATA.issuperset(names):
        parser.error("give --data or set SR1_DATA; docs/benchmarks.md lists the files")

    machine = (
        f"{platform.machine()}, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}, SciPy {scipy.__version__}"
    )
    for name in names:
        try:
            tables, figure = SUITES[name](args.data)
        except (DataError, FileNotFoundError) as error:
            sys.exit(f"error: {error}")
        text = "\n\n".join([f"# {name} ({machine})", *tables]) + "\n"
        print(text)
        save(figure, args.out / f"{name}.png")
        (args.out / f"{name}.md").write_text(text)


if __name__ == "__main__":
    main()
