"""The code in the README, the docs and the examples runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.base import BaseEstimator

import randnla as rn
from docs import reference
from docs.pictures import code, run
from randnla.core.algorithm import Algorithm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


PUBLIC = [name for m in (rn, rn.estimators, rn.plot, rn.tensor, rn.testing) for name in m.__all__]


# The gallery has tests of its own.
RUNNABLE = [page for page in PAGES if code(page) and page.stem != "gallery"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_code_blocks_run_and_their_assertions_hold(page):
    run(page)


def test_every_public_name_is_in_the_manual():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in PUBLIC if not re.search(rf"\b{name}\b", text)] == []


MODULES = rn, rn.estimators, rn.plot, rn.tensor, rn.testing
THINGS = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
FUNCTIONS = {path: thing for path, thing in THINGS.items() if inspect.isfunction(thing)}


def section(thing, heading):
    found = re.search(
        rf"^{heading}\n-+\n(.*?)(?=\n\n[\w ]+\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S
    )
    return found[1] if found else ""


def undocumented(thing):
    listed = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section(thing, "Parameters"), re.M)))
    return [name for name in inspect.signature(thing).parameters if name not in listed]


def test_every_function_has_its_parameters_and_what_it_returns():
    gaps = {path: undocumented(f) or not section(f, "Returns") for path, f in FUNCTIONS.items()}
    assert {path: gap for path, gap in gaps.items() if gap} == {}


def test_every_class_that_is_constructed_has_its_parameters():
    classes = [thing for thing in THINGS.values() if inspect.isclass(thing)]
    settable = [cls for cls in classes if issubclass(cls, Algorithm | BaseEstimator)]
    assert len(settable) > 100
    assert {cls.__name__: gap for cls in settable if (gap := undocumented(cls))} == {}


def test_every_example_of_a_function_runs(capsys):
    runner = doctest.DocTestRunner()
    for path, function in FUNCTIONS.items():
        names = {"np": np, "rn": rn}
        test = doctest.DocTestParser().get_doctest(
            section(function, "Examples"), names, path, "", 0
        )
        assert runner.run(test).attempted, path
        plt.close("all")
    assert not runner.failures, capsys.readouterr().out


def test_help_on_an_interface_lists_its_implementations():
    kinds = [x for x in THINGS.values() if inspect.isclass(x) and issubclass(x, Algorithm)]
    interfaces = [kind for kind in kinds if inspect.isabstract(kind)]
    assert len(interfaces) > 30
    for interface in interfaces:
        sentence = re.search(r"Built in: (.*?)\.$", interface.__doc__, re.DOTALL | re.MULTILINE)[1]
        built_in = [
            kind for kind in kinds if issubclass(kind, interface) and kind not in interfaces
        ]
        assert set(re.findall(r"(\w+)`", sentence)) == {kind.__name__ for kind in built_in}


def test_signatures_show_the_names_of_aliases():
    assert "A: MatrixLike, b: ArrayLike" in str(inspect.signature(rn.lstsq))
    assert max(len(str(inspect.signature(f))) for f in FUNCTIONS.values()) < 350


def test_the_reference_has_each_name_on_one_page():
    paths = [path for page in reference.pages().values() for path in page]
    assert sorted(paths) == sorted(set(THINGS) - {"randnla.tensor"})


def test_the_manual_names_nothing_private():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    assert re.findall(r"`[\w.]*(?<![^`.])_[a-zA-Z]\w*", text) == []
