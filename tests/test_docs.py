"""The code in the README, the docs and the examples runs."""

import re
from pathlib import Path

import pytest

import randnla as rn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


PUBLIC = [name for m in (rn, rn.estimators, rn.plot, rn.tensor, rn.testing) for name in m.__all__]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_blocks_run_and_their_assertions_hold(page):
    exec(compile("\n".join(code(page)), page.name, "exec"), {"__name__": page.stem})


def test_every_public_name_is_in_the_manual():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in PUBLIC if not re.search(rf"\b{name}\b", text)] == []
