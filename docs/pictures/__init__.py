"""The manual's pictures, and the code of a page that draws them."""

import re
from pathlib import Path

FOLDER = Path(__file__).parent


def code(page):
    """Return the blocks of Python in a page of the manual."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(page):
    """Run them, and return the names that they define."""
    names = {"__name__": page.stem}
    exec(compile("\n".join(code(page)), page.name, "exec"), names)
    return names
