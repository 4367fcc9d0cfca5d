"""The examples, at a small size."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

FOLDER = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(capsys):
    def numbers(name, pattern, *arguments):
        runpy.run_path(str(FOLDER / f"{name}.py"))["main"](*arguments)
        return np.array(re.findall(pattern, capsys.readouterr().out), float)

    plt.switch_backend("agg")
    yield numbers
    plt.close("all")


def test_demo(run):
    pca, ridge, lstsq, svd, _ = np.split(
        run("demo", r"(?: = |off by )([\d.e-]+)", 200), [2, 4, 6, 7]
    )
    assert (ridge[0], lstsq[0]) == pytest.approx((ridge[1], lstsq[1]), rel=1e-11)
    assert max(pca[0], svd[0]) <= 1e-3


def test_image_compression(run):
    assert (run("image_compression", r"error (\S+),", 4) <= [0.2, 0.1, 0.05]).all()


def test_principal_components(run):
    assert 0.95 <= run("principal_components", r"explain (\S+)", 4).item() < 0.96


def test_segmentation(run):
    inside, outside = run("segmentation", r"redness (\S+)", 4)
    assert inside > 0.2 > 0 > outside


def test_power_iteration(run):
    errors = run("power_iteration", r"k=20 +(\S+)", 4)
    assert (np.diff(errors) < 0).all()


def test_sketch_distributions(run):
    *mixing, uniform = run("sketch_distributions", r"too long by (\S+)", 2000, 20)
    assert max(mixing) < 0.05 < 1 < uniform


def test_sketch_size(run):
    assert (np.diff(run("sketch_size", r"(\d+) iterations", 2000, 30)[::2]) < 0).all()


def test_regression(run):
    assert (run("regression", r"(?:backward error|NumPy by) (\S+)", 8) < [1e-15, 1e-9]).all()


def test_clustered_errors(run):
    tenure, hours, schooling, gap = run("clustered_errors", r"(?:±|ones by) (\S+)", 1000)
    assert schooling == np.inf > tenure > 2 * hours
    assert gap < 1e-9


def test_logistic_regression(run):
    accuracy, gradient = run("logistic_regression", r"(?:accuracy|gradient) (\S+)")
    assert (accuracy > 0.9, gradient < 1e-6) == (True, True)


def test_kernel_ridge(run):
    assert (run("kernel_ridge", r"accuracy (\S+),", 4) > [0.9, 0.9]).all()


def test_graph_spectrum(run):
    ((low, high, truth),) = run("graph_spectrum", r"from (\d+) to (\d+) .* truth (\d+)", 4)
    assert low <= truth <= high


def test_custom_component(run):
    errors = run("custom_component", r"(?:steps|best) +(0\.\d+)", 4)
    assert len(errors) == 4
    assert (np.diff(errors) <= 0).all()


def test_comparison(run):
    rough, certified = run("comparison", r"(?:one pass|certified) +(\S+)", 3)
    assert certified <= 1e-3 < rough


def test_out_of_core(run):
    stream, file, dask = run("out_of_core", r"\[ *(\d+)\.", 8)
    assert file == dask == pytest.approx(stream, rel=0.05)


def test_backed_pca(run):
    variances = run("backed_pca", r"var=(\S+)", 3000)
    assert variances[4] > 4 * variances[5]
