"""Each function against the usual NumPy or SciPy call, over shapes, ranks, dtypes and layouts.

Where that call takes over 20 ms, ours should take at most 1.25 times as long. Gaussian matrices,
whose spectrum is flat, are our worst case. Every answer is compared with the peer's.
"""

import itertools
from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg.interpolative import interp_decomp

import randnla as rn
from benchmarks.harness import Accuracy, case, measure, report
from randnla.testing import gaussian, with_spectrum

FORMS = [("f8", "C"), ("f4", "F"), ("c16", "C"), ("f8", "F"), ("c8", "F"), ("f4", "C")]
OBLONG = [(300_000, 10), (30_000, 50), (3_000, 200), (20_000, 400), (100, 10_000), (600, 2_000)]
SQUARE = [(400, 400), (1_200, 1_200)]
# What the functions that approximate may differ by. The rest agree but for rounding.
_LIMITS = {"svd": 1e-3, "pca": 2e-3, "eigh": 1e-3, "norm": 1e-2}
_LIMITS |= {"column_id": 0.25, "leverage_scores": 0.5, "spectral_density": 1e-2}


def matrices(shapes, forms=2):
    """Yield each shape in a few forms, by turns."""
    turns = itertools.cycle(FORMS)
    for shape, (dtype, order) in ((shape, next(turns)) for shape in shapes for _ in range(forms)):
        yield (
            f"{shape} {dtype} {order}",
            np.asarray(gaussian(shape, dtype=dtype, rng=0), order=order),
        )


def definite(orders):
    for name, G in matrices([(n, n) for n in orders]):
        H = (G + G.conj().T) / (8 * len(G) ** 0.5) + np.eye(len(G), dtype=G.dtype)
        yield name, np.asarray(H, order=name[-1])


def _least_squares():
    for name, A in matrices([*OBLONG, *SQUARE, (2_000_000, 3), (5_000, 1_000)]):
        b = A.sum(axis=1) + gaussian(len(A), dtype=A.dtype, rng=1)
        yield f"lstsq {name}", partial(np.linalg.lstsq, A, b), partial(rn.lstsq, A, b), _of("x")
    for m, n in [(300_000, 10), (30_000, 50), (3_000, 200), (20_000, 400)]:
        A = with_spectrum(m, n, np.geomspace(1, 1e-8, n), rng=0)
        arguments = (A, A.sum(axis=1))
        peer, ours = (partial(f, *arguments) for f in (np.linalg.lstsq, rn.lstsq))
        yield f"lstsq {m, n} cond 1e8", peer, ours, _of("x")


def _low_rank():
    for name, A in matrices([*OBLONG, *SQUARE], forms=1):
        n, svd = min(A.shape), partial(np.linalg.svd, A, full_matrices=False)
        for target in ({"k": 1 + n // 30}, {"k": 1 + n // 10}, {"k": n}, {"tol": 0.8}):
            yield f"svd {name} {target}", svd, partial(rn.svd, A, **target), _of("s", 1)
        k = 1 + n // 10
        yield (
            f"pca {name} k={k}",
            lambda A=A: np.linalg.svd(A - A.mean(0), full_matrices=False).S ** 2 / (len(A) - 1),
            partial(rn.pca, A, k),
            _of("explained_variance", ...),
        )
        if A.dtype in (float, complex):
            yield (
                f"column_id {name} k={k}",
                partial(interp_decomp, A, k),
                partial(rn.column_id, A, k),
                partial(_excess_error, A),
            )
    for name, H in definite([400, 1_200]):
        for k in (len(H) // 60, len(H) // 20, len(H)):
            ours = partial(rn.eigh, H, k, which="smallest")
            yield f"eigh {name} k={k}", partial(np.linalg.eigh, H), ours, _of("w")


def _factorisations():
    for name, A in matrices([*OBLONG, *SQUARE], forms=1):
        for pivoting in (False, True):
            peer = partial(scipy.linalg.qr, A, mode="economic", pivoting=pivoting)
            ours = partial(rn.qr, A, pivoting=pivoting)
            yield (
                f"qr {name} {pivoting=}",
                peer,
                ours,
                lambda a, b: np.linalg.norm(a[1]) / np.linalg.norm(b[1]) - 1,
            )
        svd = partial(np.linalg.svd, A, full_matrices=False)
        yield (
            f"utv {name}",
            svd,
            partial(rn.utv, A),
            lambda a, b: np.linalg.norm(a.T) / np.linalg.norm(b.S) - 1,
        )
    for name, H in definite([1_000, 2_000, 3_500]):
        b, solve = H[0].copy(), partial(scipy.linalg.solve, assume_a="pos")
        yield (
            f"solve {name}",
            partial(np.linalg.solve, H, b),
            partial(rn.solve, H, b),
            _of("x", ...),
        )
        yield f"solve_psd {name}", partial(solve, H, b), partial(rn.solve_psd, H, b), _of("x", ...)
        yield (
            f"logdet {name}",
            partial(np.linalg.slogdet, H),
            partial(rn.logdet, H),
            _of("value", 1),
        )


def _measures():
    for name, A in matrices([*OBLONG, *SQUARE], forms=1):
        for ord in (2, "nuc"):
            peer = partial(np.linalg.norm, A, ord)
            yield f"norm {name} {ord}", peer, partial(rn.norm, A, ord), _of("value", ...)
        peer, ours = (
            partial(np.linalg.matrix_rank, A, rtol=1e-4),
            partial(rn.numerical_rank, A, tol=1e-4),
        )
        yield f"numerical_rank {name}", peer, ours, lambda a, b: a - b
        yield (
            f"leverage_scores {name}",
            lambda A=A: np.sum(np.abs(scipy.linalg.qr(A, mode="economic")[0]) ** 2, axis=1),
            partial(rn.leverage_scores, A),
            lambda a, b: np.abs(a / b - 1).max(),
        )
    for name, A in matrices([(20_000, 5_000)]):
        yield f"norm {name} fro", partial(np.linalg.norm, A), partial(rn.norm, A), _of("value", ...)
    for name, H in definite([600, 1_500]):
        yield (
            f"spectral_density {name}",
            partial(np.linalg.eigvalsh, H),
            partial(rn.spectral_density, H),
            lambda a, b: a.nodes @ a.weights / b.sum() - 1,
        )


def _of(field, index=0):
    def difference(ours, theirs):
        ours = np.atleast_1d(getattr(ours, field))
        theirs = np.atleast_1d(theirs if index is ... else theirs[index])[: len(ours)]
        return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)

    return difference


def _sweep(contests):
    ratios, timed = {}, (None, None)
    for name, peer, ours, difference in contests:
        if timed[0] is not peer:
            timed = peer, measure(f"the peer of {name}", peer, keep=True)
        if (theirs := timed[1]).seconds > 0.02:
            limit = _LIMITS.get(name.split()[0], 1e-4 if " f4" in name or " c8" in name else 1e-6)
            accuracy = Accuracy("differs by", partial(_size, difference, theirs.answer), limit)
            ratios[name] = measure(name, partial(ours, rng=0), accuracy).seconds / theirs.seconds
    print(f"  {sum(ratio <= 1.25 for ratio in ratios.values())} of {len(ratios)} are within 1.25")
    report(f"the worst, {max(ratios, key=ratios.get)}", max(ratios.values()), at_most=1.25)


def _size(difference, theirs, ours):
    return abs(difference(ours, theirs))


def _excess_error(A, ours, theirs):
    """Return by how much our ID's error is above SciPy's."""
    (X, J), (order, T) = ours, theirs
    k = len(T)
    peers = np.linalg.norm(A[:, order[k:]] - A[:, order[:k]] @ T)
    return max(0, np.linalg.norm(A - A[:, J] @ X) / peers - 1)


@case(runs=2)
def sweep_least_squares():
    """Against numpy.linalg.lstsq."""
    _sweep(_least_squares())


@case(runs=2)
def sweep_low_rank():
    """Against NumPy's svd and eigh, and SciPy's interp_decomp."""
    _sweep(_low_rank())


@case(runs=2)
def sweep_factorisations():
    """Against SciPy's qr and solve, and NumPy's svd, solve and slogdet."""
    _sweep(_factorisations())


@case(runs=2)
def sweep_measures():
    """Against NumPy's norm, matrix_rank and eigvalsh, and the rows of SciPy's Q."""
    _sweep(_measures())
