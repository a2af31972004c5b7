"""The Python blocks of each page run, in order, and its links lead somewhere."""

import inspect
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from torch_sr1 import SR1CS, Status

from .helpers import LOOPBACK

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def scripts():
    """A page's blocks make one script, except those that begin with a file name of their own."""
    found = defaultdict(str)
    for page in PAGES:
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
            named = re.match(r"# (\w+\.py)\n", block)
            found[named[1] if named else f"{page.stem}_page.py"] += block
    return found


@pytest.mark.parametrize("name", scripts())
def test_code_blocks_run(name, tmp_path):
    (tmp_path / name).write_text(scripts()[name], "utf-8")
    result = subprocess.run(
        [sys.executable, name],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "MASTER_ADDR": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    ]
    assert set(PAGES[1:]) <= set(links)
    assert [link for link in links if not link.exists()] == []


def test_the_reference_names_every_option_and_status():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*inspect.signature(SR1CS).parameters, *Status.__members__]
    assert [name for name in names if f"`{name}`" not in reference] == []
