"""Each example, run small as a user would run it."""

import os
import re
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.sparse import csr_matrix
from sklearn.datasets import dump_svmlight_file

from benchmarks.problems.linear import features
from benchmarks.problems.networks import burgers_reference
from examples.common.burgers import cole_hopf

from .helpers import LOOPBACK, assert_near, noisy_classes, skip_without

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(tmp_path):
    def run_example(name, *arguments, plot=True):
        command = [sys.executable, EXAMPLES / f"{name}.py", *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert (tmp_path / "results" / f"{name}.png").exists() == plot, result.stderr
        return result

    return run_example


def rows(output):
    """The rows of the printed tables, by their first cell."""
    lines = (line.split("|")[1:-1] for line in output.splitlines() if line.startswith("|"))
    return {first.strip(): [cell.strip() for cell in rest] for first, *rest in lines}


def write_libsvm(path):
    dump_svmlight_file(*(t.numpy() for t in noisy_classes()), str(path), zero_based=False)


def test_logistic_regression_on_the_bundled_data(run):
    output = run("logistic_regression", "--max-eval", 400).stdout
    table, standardised = map(rows, output.split("breast cancer, standardised"))
    assert float(standardised["SR1CS"][2]) < 1e-14 and float(standardised["LBFGS"][2]) < 1e-9
    assert 2 * int(table["SR1CS"][0]) < int(table["SR1CS(precondition=False)"][0])
    for ours in ("SR1CS", "SR1CS(L=number, M=1.0)", "SR1CS(L=matrix, M=1.0)", "SR1CS(L=matrix)"):
        assert float(table[ours][2]) < 1e-14 < float(table["LBFGS"][2])
        assert table[ours][3] == "96.31%"


@pytest.mark.needs_a_real_device("counterpart in a subprocess")
def test_logistic_regression_on_a_file(run, tmp_path, device):
    write_libsvm(tmp_path / "mine")
    output = run("logistic_regression", "mine", "--dtype", "float32", "--device", device).stdout
    assert "80 rows, 6 features" in output
    assert float(rows(output)["SR1CS"][2]) < 1e-9


@pytest.mark.parametrize(("columns", "has_matrices"), [(300, True), (50_000, False)])
def test_a_sparse_file_stays_sparse(run, tmp_path, columns, has_matrices):
    # Dense, the larger would take 40 GB.
    count, random = 2 * columns, np.random.default_rng(0)
    where = np.arange(3 * count) // 3, random.integers(columns, size=3 * count)
    X = csr_matrix((np.ones(3 * count), where), (count, columns))
    y = X @ random.normal(size=columns) + random.normal(size=count) > 0
    dump_svmlight_file(X, y, str(tmp_path / "mine"), zero_based=False)
    table = rows(run("logistic_regression", "mine", "--max-eval", 30 + 300 * has_matrices).stdout)
    assert ("SR1CS(L=matrix)" in table) == has_matrices
    assert float(table["SR1CS"][2]) < (1e-14 if has_matrices else 1e-2)


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("logistic_regression", ["."], "Is a directory"),
        ("paper_experiment", ["--data", "."], "holds no a9a; get it from https"),
        ("distributed", [], "torchrun"),
    ],
)
def test_a_mistake_gets_one_line(run, name, arguments, cause):
    result = run(name, *arguments, plot=False)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1
    assert cause in result.stderr


def test_fit_pixels(run):
    output = run("fit_pixels", "--side", 30).stdout
    assert "900 of 900 problems converged" in output
    for name in ("amplitude", "decay time", "offset"):
        assert float(rows(output)[name][0]) == pytest.approx(0.68, abs=0.06)


def test_curve_fit(run):
    table = rows(run("curve_fit").stdout)
    for name in ("amplitude", "decay time", "frequency", "phase"):
        _, fit, true, error = map(float, table[name])
        assert abs(fit - true) < 3 * error < 0.1 * true
        assert fit == pytest.approx(true, rel=0.05)


@pytest.mark.needs_a_real_device("counterpart in a subprocess")
def test_mnist(run, tmp_path, device):
    skip_without("torchvision")
    raw = tmp_path / "data" / "MNIST" / "raw"
    raw.mkdir(parents=True)
    labels = torch.arange(50, dtype=torch.uint8) % 10
    for split in ("train", "t10k"):
        images = torch.randint(40, (50, 28, 28), dtype=torch.uint8)
        images[torch.arange(50), labels.long()] = 255  # The class is the bright row.
        header = struct.pack(">4i", 2051, 50, 28, 28)
        (raw / f"{split}-images-idx3-ubyte").write_bytes(header + images.numpy().tobytes())
        header = struct.pack(">2i", 2049, 50)
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(header + labels.numpy().tobytes())
    table = rows(run("mnist", "--evaluations", 20, "--device", device).stdout)
    assert table["SR1CS"][-1] == table["LBFGS"][-1] == "100.00%"


def test_pinn(run):
    output = run("pinn", "--points", 100, "--evaluations", 300).stdout
    ours, theirs = map(float, re.findall(r"loss (\S+),", output))
    assert ours < theirs


def test_cole_hopf_agrees_with_the_reference_solution(data):
    x, t, u = burgers_reference(data / "pinn" / "burgers_shock.mat")
    assert_near(cole_hopf(x, t), u, 1e-8)


def test_paper_experiment(run, tmp_path):
    for name in ("a9a", "madelon", "mushrooms", "w8a"):
        write_libsvm(tmp_path / name)
    output = run("paper_experiment", "--data", ".", "--max-iter", 60).stdout
    assert output.count("lambda_0") == 4
    assert int(rows(output)["SR1_CS, M = 1"][0]) < 30


def test_distributed_with_unequal_shards_finds_the_optimum_of_one_rank():
    def loss(ranks):
        torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        output = subprocess.check_output(
            [*torchrun, *loopback, EXAMPLES / "distributed.py"],
            text=True,
            timeout=300,
            env=os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK},
        )
        assert output.startswith("Converged")
        return float(re.findall(r"loss (\S+),", output)[0])

    assert loss(2) == pytest.approx(loss(1), abs=1e-11)


def test_a_probe_is_swept_on_saved_features(run, tmp_path):
    torch.save(features(600, 24, 12, torch.empty(0)), tmp_path / "saved.pt")
    result = run("linear_probe", "--features", "saved.pt")
    ours, theirs = (rows(result.stdout)[name] for name in ("SR1CS", "LBFGS"))
    assert ("6/6" in result.stderr, "Not converged" in result.stdout) == (True, False)
    assert 2 * int(ours[0]) < int(theirs[0])
    assert float(ours[2]) <= float(theirs[2]) + 1e-6


def test_a_probe_names_a_folder_that_is_missing(run):
    skip_without("torchvision")
    result = run("linear_probe", "--images", "no such folder", plot=False)
    assert (result.returncode, "no such folder" in result.stderr) == (1, True)
    assert "Traceback" not in result.stderr


def test_ratings_lie_within_their_error_bars(run):
    output = run("ratings").stdout
    assert "verified by the bound" in output
    assert 90 <= int(re.search(r"truth: (\d+)%", output)[1]) <= 100
