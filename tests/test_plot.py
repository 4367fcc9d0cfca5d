import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import randnla as rn
from randnla import plot
from tests.matrices import gaussian, with_spectrum

A, b = with_spectrum(200, 30, 0.7 ** np.arange(30)), gaussian(200)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_spectrum_is_logarithmic_unless_it_has_negative_values(ax):
    assert plot.spectrum(svd := rn.svd(A, 5), ax=ax, label="ours", ls=":") is ax
    assert ax.lines[0].get_ydata().tolist() == svd.s.tolist()
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "singular value")
    assert plot.spectrum([2, -1], ax=ax).get_yscale() == "linear"


def test_convergence_from_an_iterate_and_from_events(ax):
    iterate, events = rn.LSQR()(A, b, tol=1e-4, maxiter=999), []
    assert plot.convergence(iterate, ax=ax).lines[0].get_ydata().tolist() == [*iterate.history]
    with rn.monitor(events.append):
        rn.SPIR()(A, b, rng=0)
    labels = [text.get_text() for text in plot.convergence(events, ax=ax).get_legend().texts]
    assert labels == ["NormalCG", "SPIR"]
    with pytest.raises(ValueError, match="none of these"):
        plot.convergence(events[:1])


def test_error_against_cost_shows_the_medians(ax):
    frame = pd.DataFrame(rn.compare({"one": rn.QB1(), "two": rn.SinglePassQB()}, A, 5, seeds=3))
    plot.error_against_cost(frame, "products", ax=ax)
    points = [container.lines[0].get_xydata()[0] for container in ax.containers]
    np.testing.assert_allclose(points, frame.groupby("algorithm")[["products", "error"]].median())
    with pytest.raises(ValueError, match="seconds"):
        plot.error_against_cost(frame, "time")


def test_the_density_that_is_drawn_has_area_one(ax):
    density = rn.spectral_density(np.diag(np.linspace(-1, 3, 50)))
    x, y = plot.spectral_density(density, ax=ax).lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=1e-2)
