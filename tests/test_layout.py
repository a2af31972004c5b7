"""Imports point down the layers that docs/contributing.md shows."""

import ast
from pathlib import Path

import pytest

import torch_sr1

MAY_IMPORT = {
    "method": {"curvature", "problem", "options", "report"},
    "curvature": set(),
    "problem": set(),
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_from_below(folder):
    files = list((Path(torch_sr1.__file__).parent / folder).glob("*.py"))
    outside = {
        (node.module or "").split(".")[0]
        for file in files
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level > 1
    }
    assert len(files) > 1
    assert outside <= MAY_IMPORT[folder]
