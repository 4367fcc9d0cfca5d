"""Print, as constraints for pip, the oldest version of everything that pyproject.toml bounds."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
lists = [project["dependencies"], *project["optional-dependencies"].values()]
bounded = (re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.*)", line) for lines in lists for line in lines)
pins = {match[1]: match[2] for match in bounded if match}
del pins["typing-extensions"]  # The tools that run the tests need a later one.
print("\n".join(f"{name}=={version}" for name, version in pins.items()))
