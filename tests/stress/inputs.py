"""The hardest inputs. Each makes a tall matrix of full rank, or a definite one of order n."""

from typing import NamedTuple

import numpy as np

from tests.matrices import coherent, gaussian, hermitian, with_spectrum


class Input(NamedTuple):
    tall: object
    definite: object


def _by_spectrum(values, floor):
    """A definite matrix needs a floor under its spectrum to stay so when it is rounded."""
    return Input(
        lambda m, n: with_spectrum(m, n, values(n)),
        lambda n: hermitian(n, np.maximum(values(n), floor)),
    )


def _clustered(n):
    """A lone value just above a cluster that is wider than a block, and a second cluster."""
    return np.r_[1.004, np.ones(11), np.full(12, 0.5), np.linspace(0.1, 0.05, n - 24)]


def _stepped(n):
    """Plateaus, on each of which a Krylov method seems to have converged."""
    return np.r_[np.ones(3), np.full(15, 1e-3), np.full(n - 18, 1e-6)] * np.linspace(1.1, 1, n)


def _heavy_rows(m, n):
    return coherent(m, n) * 0.7 ** np.minimum(np.arange(n), 20)


def _spiked_diagonal(n):
    return np.diag(np.r_[1e3 * 0.7 ** np.arange(12), np.ones(n - 12)]) + hermitian(n, [0.1])


def _badly_scaled(m, n):
    return 1e-100 * gaussian((m, n)) * np.geomspace(1, 1e-12, n) * np.geomspace(1, 1e-3, m)[:, None]


def _badly_scaled_definite(n):
    d = np.geomspace(1, 1e-3, n)
    return 1e100 * hermitian(n, np.linspace(1, 2, n)) * np.outer(d, d)


INPUTS = {
    "coherent": Input(_heavy_rows, _spiked_diagonal),
    "graded": _by_spectrum(lambda n: np.maximum(0.3 ** np.arange(n), 1e-10), 1e-6),
    "clustered": _by_spectrum(_clustered, 0),
    "stepped": _by_spectrum(_stepped, 0),
    "nearly singular": _by_spectrum(
        lambda n: np.r_[0.8 ** np.minimum(np.arange(n - 2), 12), 1e-12, 1e-13], 1e-10
    ),
    "badly scaled": Input(_badly_scaled, _badly_scaled_definite),
}
