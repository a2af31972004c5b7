"""Imports point down the layers that docs/contributing.md shows."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_sr1

ROOT = Path(torch_sr1.__file__).parent
MAY_IMPORT = {
    "saved": {"method", "check", "linear", "curvature", "problem", "report"},
    "check": {"problem", "report"},
    "batch": {"check", "measure", "method", "curvature", "problem", "options", "report"},
    "measure": {"curvature", "problem"},
    "linear": {"curvature", "problem", "options"},
    "method": {"check", "linear", "curvature", "problem", "options", "report"},
    "curvature": set(),
    "problem": set(),
}


def imported_by(file):
    """The top-level parts of the package that a file imports."""
    package = ".".join(file.relative_to(ROOT.parent).parts[:-1])
    return {
        resolve_name("." * node.level + (node.module or ""), package).split(".")[1]
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level
    }


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_from_below(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert len(files) > 1
    assert set().union(*map(imported_by, files)) <= MAY_IMPORT[folder] | {folder}
