"""Fixed effects against within-py, a back end of pyfixest, at the accuracy of its residuals.

Each side gets the table in its own form: level codes, or their indicators. The truth is within-py's
residual at a far finer tolerance, so neither check rests on our own code.
"""

import numpy as np
from scipy.sparse import block_array
from scipy.sparse.csgraph import connected_components

import randnla as rn
from benchmarks import sparse_problems as problems
from benchmarks.harness import Accuracy, UnavailableError, apart, case, compare, measure
from benchmarks.race.sparse_inputs import Workers

norm = np.linalg.norm
TOL = 1e-8  # ours, and the default of within-py
RESIDUAL_ERROR = 1e-7


@case(runs=5)
def fixed_effects_flights():
    """Arrival delay on aircraft, flight number, day and destination: 327,346×10,212."""
    A, b = problems.flights(numbers=())
    against_within(A, b[:, None])


@case(runs=2)
def fixed_effects_workers():
    """Four variables on worker, firm and year: 2,000,000×210,010."""
    A = Workers(200_000, years=10).make(0)
    rng = np.random.default_rng(1)
    effects = rng.standard_normal((A.shape[1], 4))
    against_within(A, A @ effects + rng.standard_normal((A.shape[0], 4)))


def against_within(A, B):
    try:
        import within
    except ImportError:
        raise UnavailableError("within-py is not installed") from None

    columns = A.indices.reshape(A.shape[0], -1)
    starts = columns.min(axis=0)
    codes = np.asfortranarray(columns - starts, np.uint32)
    B = np.asfortranarray(B)

    def demeaned(**options):
        return within.solve_batch(codes, B, **options).demeaned

    truth = apart(lambda: demeaned(options=within.LsmrOptions(tol=1e-13)))

    def error(R):
        return (norm(R - truth, axis=0) / norm(truth, axis=0)).max()

    peer = measure("within-py", demeaned, Accuracy("residuals off by", error, RESIDUAL_ERROR))
    ours = measure(
        "rn.lstsq",
        lambda: rn.lstsq(A, B, tol=TOL, rng=0).x,
        Accuracy("residuals off by", lambda X: error(B - A @ X), RESIDUAL_ERROR),
        Accuracy("share in the null space", lambda X: null_share(A, starts, X), RESIDUAL_ERROR),
    )
    compare(ours, peer, 1)


def null_share(A, starts, X):
    """Return the largest cosine of X with a null vector from a component of two factors' graph."""
    G = (A.T @ A).tocsr()
    factors = [slice(*span) for span in zip(starts, [*starts[1:], A.shape[1]], strict=True)]
    worst = 0.0
    for i, first in enumerate(factors):
        for second in factors[:i]:
            links = G[first, second]
            labels = connected_components(block_array([[None, links], [links.T, None]]))[1]
            for x in X.T:
                products = np.bincount(labels, np.concatenate([x[first], -x[second]]))
                worst = max(worst, np.abs(products / np.sqrt(np.bincount(labels))).max() / norm(x))
    return worst
