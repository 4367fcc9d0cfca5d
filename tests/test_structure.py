"""The check of private members can fail, and the list of slow tests is up to date."""

from pathlib import Path

import pytest

from tests.structure import trespasses

OWNER = """
def _helper(): ...
class Base:
    def _hook(self):
        self._state = 1
"""


@pytest.mark.parametrize(
    ("use", "name"),
    [
        ("from package.a.owner import _helper", "_helper"),
        ("x._state", "_state"),
        ("x._hook()", "_hook"),
        ("getattr(x, '_state', None)", "_state"),
        ("@override\ndef _hook(self): ...", "_hook"),
        ("x._replace(), x.__dict__", None),
    ],
)
@pytest.mark.parametrize("folder", ["a", "a/inner", "b"])
def test_a_private_member_is_for_its_own_folder(tmp_path, folder, use, name):
    for path, text in (("a/owner.py", OWNER), (f"{folder}/user.py", use)):
        (file := tmp_path / "package" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    found = [line.rpartition(" ")[2] for line in trespasses(tmp_path / "package")]
    assert found == ([name] if name and folder != "a" else [])


def test_each_slow_test_that_is_named_exists():
    root = Path(__file__).parent.parent
    lines = (root / "tests" / "slow.txt").read_text("utf-8").splitlines()
    names = [line.partition("[")[0].split("::") for line in lines if line.startswith("tests/")]
    assert names
    for file, name in names:
        assert f"def {name}(" in (root / file).read_text("utf-8"), name
