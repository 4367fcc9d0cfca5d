"""Condition numbers."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, splu, svds

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, measure
from benchmarks.problems import convection_diffusion, with_spectrum
from benchmarks.real_problems import patches


def _race(A, name, peer, target):
    theirs = measure(name, peer, keep=True)
    accuracy = Accuracy("off by", lambda kappa: abs(kappa.value / theirs.answer - 1), 1e-2)
    compare(measure("rn.cond", lambda: rn.cond(A, rng=0), accuracy), theirs, target)


@case(runs=1)
def cond_dense():
    """Gaussian 4,000×4,000; a photograph's patches, 125,000×675; 50,000×1,000 at 1e10; 300×300."""
    rng = np.random.default_rng(0)
    for make, target in [
        (lambda: rng.standard_normal((4_000, 4_000)), 4),
        (patches, 4),
        (lambda: with_spectrum(50_000, 1_000, np.geomspace(1, 1e-10, 1_000)), 1.2),
        (lambda: rng.standard_normal((300, 300)), 0.8),
    ]:
        _race(A := make(), "numpy.linalg.cond", lambda A=A: np.linalg.cond(A), target)


@case(runs=1)
def cond_sparse():
    """Convection and diffusion on a 300×300 grid. SciPy's answer comes with no bounds."""
    A = convection_diffusion(300)

    def by_scipy():
        lu = splu(A.tocsc())
        inverse = LinearOperator(A.shape, lu.solve, lambda y: lu.solve(y, "T"), dtype=float)
        options = {"k": 1, "tol": 0.1, "return_singular_vectors": False, "rng": 0}
        return svds(A, **options)[0] * svds(inverse, **options)[0]

    _race(A, "splu, and svds twice", by_scipy, 0.5)
