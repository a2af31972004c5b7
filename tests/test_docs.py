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

from .helpers import LOOPBACK, skip_without

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLIENTS = "botorch", "deepxde", "gpytorch", "lightning", "skorch"
SEED = "import torch\ntorch.manual_seed(0)\n"


def scripts():
    """A page's blocks make one script, except those that begin with a file name of their own."""
    found = defaultdict(str)
    for page in PAGES:
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
            named = re.match(r"# (\w+)\.py\n", block)
            found[named[1] if named else f"{page.stem.lower().replace('-', '_')}_page"] += block
    return found


@pytest.mark.parametrize("name", scripts())
def test_code_blocks_run_and_do_what_their_page_says(name, tmp_path):
    skip_without(
        *(client for client in CLIENTS if re.search(f"(import|from) {client}", scripts()[name]))
    )
    check = f"import tests.page_checks\ntests.page_checks.{name}(**globals())\n"
    (tmp_path / "script.py").write_text(SEED + scripts()[name] + check, "utf-8")
    settings = {"GLOO_SOCKET_IFNAME": LOOPBACK, "MASTER_ADDR": "127.0.0.1", "PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links():
    """The page, the file that it names if any, and the heading if any."""
    for page in PAGES:
        for found in re.findall(r"\]\((?!https?:)([^)#]*)#?(.*?)\)", page.read_text("utf-8")):
            yield page, *found


def test_links_lead_to_files():
    files = [page.parent / target for page, target, _ in links() if target]
    assert set(PAGES[1:]) <= set(files)
    assert [file for file in files if not file.exists()] == []


def test_links_lead_to_headings():
    for page, target, anchor in links():
        if anchor:
            assert anchor in anchors(page.parent / target if target else page), page


def test_the_reference_names_every_option_and_status():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*inspect.signature(SR1CS).parameters, *Status.__members__]
    assert [name for name in names if f"`{name}`" not in reference] == []


def test_messages_point_to_sections_of_the_troubleshooting_page():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "torch_sr1").rglob("*.py"))
    pointers = " ".join(status.message for status in Status)
    named = {*re.findall(r"see\(['\"]([\w-]+)", source), *re.findall(r"md#(\S+)", pointers)}
    assert len(named) > 10
    assert named <= anchors(ROOT / "docs" / "troubleshooting.md")
