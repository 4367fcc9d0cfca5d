"""A fallback that overrides ``__call__`` runs when its driver is prepared, too."""

import numpy as np
import pytest

import randnla as rn
from tests.matrices import distance, gaussian, hermitian, with_spectrum

ILL = with_spectrum(200, 12, np.geomspace(1, 1e-10, 12))
G = hermitian(60, np.linspace(1, 2, 60))


def noting(kind, calls):
    class Mine(kind):
        def __call__(self, *arguments, x0=None, **options):
            calls.append(x0)
            return super().__call__(*arguments, x0=x0, **options)

    return Mine()


@pytest.mark.parametrize("driver", [rn.NormalLstsq, rn.SparseLstsq])
def test_least_squares(driver):
    calls, b, x0 = [], ILL @ np.ones(12), np.ones(12)
    solve = driver(fallback=noting(rn.SPIR, calls)).prepare(ILL, rng=0)
    assert distance(ILL @ solve(b, x0=x0).x, b) < 1e-14
    assert distance(ILL @ solve.updated(rows=np.full(200, 2.0))(2 * b).x, b) < 1e-14
    assert [guess is x0 for guess in calls] == [True, False]


def test_quadratics():
    calls, h = [], gaussian(60)
    solver = rn.NystromPCG(max_rank=2, fallback=noting(rn.DirectPSD, calls))
    solve = solver.prepare(G, mu=0.1, rng=0)
    assert distance(solve(h).x, np.linalg.solve(G + 0.1 * np.eye(60), h)) < 1e-14
    assert distance(solve.updated(mu=0)(h).x, np.linalg.solve(G, h)) < 1e-14
    assert len(calls) == 2


def test_a_square_system_lists_a_fallback_that_prepares_in_its_own_way():
    class Mine(rn.DirectLU):
        def prepare(self, A, *, rng=None):
            factorization = super().prepare(A, rng=rng)
            return lambda b, **limits: factorization(b, **limits)

    A, x = np.eye(64)[np.roll(np.arange(64), 8)], gaussian(64)  # One level leaves zero pivots.
    fit = rn.ButterflyLU(depth=1, fallback=Mine()).prepare(A, rng=0)(A @ x)
    assert distance(fit.x, x) < 1e-15
    assert fit.repairs == ("ButterflyLU: the factors failed their trial, so Mine took over",)
