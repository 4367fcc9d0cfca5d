"""Running a script in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import randnla


def run_python(code, *, home=None, **environment):
    """Return what `code` prints. It must end well, and in silence on stderr."""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-W", "ignore:This process:DeprecationWarning", "-c", code],
        cwd=home or Path(randnla.__file__).parents[1],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout
