"""The Gram matrix of a stored matrix, or of its centred rows, from one pass over bands.

Each band is squared in the precision asked for, and the bands are added up in double. To centre, a
band is first moved to about its own mean, so nothing cancels however the rows are sorted, and the
scatter between the bands is added at the end (Chan, Golub and LeVeque, 1983).
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from randnla.core.types import Array, DType, eps, in_double, is_single
from randnla.kernels import jit, rounding
from randnla.kernels.blas import quiet_blas, thread_count
from randnla.kernels.threads import spans
from randnla.operators.base import Operator
from randnla.operators.moments import SMALL_BAND
from randnla.operators.passes import RowPass, all_rows

_MAX_HEIGHT = 4096
_CACHED_ENTRIES = 2**16
_SAMPLE = 64  # rows of a band, whose mean it is moved by
_MAX_SQUARE = 1e120  # It will be squared again, for a norm.
_FAINT = 0.6  # the power of the least normal number, below which squares may have underflowed
_BANDS, _LEAST_ROUNDS = 12, 8  # so that the copies at work are a small part of A
_BANDS_IN_ROOM = 16  # A file's budget is mostly taken by its tiles and by n×n arrays.

# A run of k like terms, the worst case, loses under k/4 eps. BLAS cuts a large product into runs of
# a few hundred, but may take a narrow one, which is never made in single precision, in one.
_SINGLE_LOSS, _DOUBLE_LOSS = 128, _MAX_HEIGHT // 4


class Scatter(NamedTuple):
    """G = (A − 1μᵀ)ᴴ(A − 1μᵀ), in double precision. The mean μ is `origin` + `offset`, or zero.

    Attributes
    ----------
    loss
        The rounding errors in G are at most this share of it, in Frobenius norm and in trace.
        If it is centred, the mean and the diagonal are as precise as A, whatever the rest is.
    """

    G: Array
    origin: Array
    offset: Array
    loss: float

    @classmethod
    def of(cls, A: Operator, dtype: DType, *, centre: bool) -> "Scatter | None":
        """Square bands of A in `dtype`. Return ``None`` if its range cannot hold the squares."""
        if A.medium.has_own_moments and (own := cls._by_hooks(A, dtype, centre=centre)):
            return own if _is_in_range(own.G, dtype) else None
        (m, n), (height, at_once) = A.shape, _banding(A, dtype)
        if centre and eps(dtype) > eps(A.dtype):
            jit.expect(rounding.WORK * m * n)
        merge = partial(_merged, in_place=not A.medium.is_slow)  # A cluster may run a task twice.
        job = RowPass(partial(_of_band, dtype, centre), (), merge, height=height, at_once=at_once)
        with np.errstate(all="ignore"), quiet_blas(m * n if at_once > 1 else None):
            G, moves = A.run_pass(job)[1]
        G = G.astype(in_double(dtype), copy=False)
        if not G.diagonal().real.max() < _MAX_SQUARE:
            return None
        loss = eps(dtype) * (_SINGLE_LOSS if is_single(dtype) else _DOUBLE_LOSS)
        if not centre:
            return cls(G, np.zeros(n, G.dtype), np.zeros(n, G.dtype), loss)

        counts, shifts, sums, missing = (np.array(part) for part in zip(*moves, strict=True))
        roots, origin = np.sqrt(counts)[:, None], shifts[0].astype(G.dtype)
        with np.errstate(all="ignore"), quiet_blas(m * n if at_once > 1 else None):
            means = (shifts - origin) + sums / counts[:, None]
            offset, squared = counts @ means / m, G.diagonal().real.copy()
            within, between = sums / roots, (means - offset) * roots
            G[np.diag_indices(n)] += missing.sum(axis=0)
            left, right = np.vstack([between, -within]).conj().T, np.vstack([between, within])
            for start, stop in spans(n, _CACHED_ENTRIES // n):
                G[start:stop] += left[start:stop] @ right
            squares = G.diagonal().real
        if not squares.max() < _MAX_SQUARE:
            return None
        # A sample that misses a band's mean leaves larger squares, and so larger errors.
        excess = (squared[squares > 0] / squares[squares > 0]).max(initial=1)
        return cls(G, origin, offset, loss * float(excess))

    @classmethod
    def _by_hooks(cls, A: Operator, dtype: DType, *, centre: bool) -> "Scatter | None":
        """Have the storage square itself, about the mean. Return ``None`` if it cannot centre."""
        (m, n), double = A.shape, in_double(dtype)
        origin, offset = np.zeros(n, double), np.zeros(n, double)
        with np.errstate(all="ignore"):
            if centre:
                if (moments := A.deviations(origin)) is None:
                    return None
                origin, offset = (
                    (rough := moments[0].astype(A.dtype)).astype(double),
                    moments[0] - rough,
                )
                if (moved := A.minus(rough)) is None:
                    return None
                A = moved
                offset = offset if is_single(A.dtype) else (A.deviations(0 * origin) or moments)[0]
            G = A.gram_matrix(dtype).astype(double) - m * np.outer(offset.conj(), offset)
        return cls(
            G, origin, offset, eps(dtype) * (_SINGLE_LOSS if is_single(dtype) else _DOUBLE_LOSS)
        )


def _is_in_range(G: Array, dtype: DType) -> bool:
    """Without the entries, a square of zero is believed only beside others that are far from it."""
    squares = G.diagonal().real
    faint = max(np.finfo(dtype).tiny ** _FAINT, 1 / _MAX_SQUARE)
    return bool(
        faint < squares[squares != 0].min(initial=squares.max()) and squares.max() < _MAX_SQUARE
    )


def _banding(A: Operator, dtype: DType) -> tuple[int, int]:
    """Return the height of a band, and how many to take at once: an eighth of A, at most."""
    (m, n), threads = A.shape, thread_count()
    if A.medium.is_slow:  # A file limits what is held. A cluster has no room here.
        most = min(_MAX_HEIGHT, (A.medium.room or np.inf) / (_BANDS_IN_ROOM * n * dtype.itemsize))
        return int(max(1, min(most, max(m // _BANDS, SMALL_BAND // n)))), 1
    # With a band for each thread, the copying is shared out too, and no thread waits for another.
    rounds = max(_LEAST_ROUNDS, -(-m // (threads * _MAX_HEIGHT)))
    height = -(-m // (threads * rounds))
    if threads > 1 and height >= max(n, _CACHED_ENTRIES // n):
        return height, threads
    return min(_MAX_HEIGHT, max(m // _BANDS, n, SMALL_BAND // n)), 1


def _of_band(dtype: DType, centre: bool, band: Operator, _: slice) -> tuple[None, Any]:
    """Return its Gram matrix; and if centred, its height, shift, sums and the diagonal's error."""
    X, (m, n) = all_rows(band), band.shape
    with np.errstate(all="ignore"):
        if not centre:
            return None, (_squared(X.astype(dtype, copy=False)), [])
        sample = X[:: max(1, m // _SAMPLE) | 1]  # An odd step resonates with fewer layouts.
        shift = (X[0] + (sample - X[0]).mean(axis=0)).astype(X.dtype)
        if eps(dtype) > eps(X.dtype):
            D, sums, squares = rounding.shifted_and_rounded(X, shift, dtype)
            G = _squared(D)
            return None, (G, [(m, shift, sums, squares - G.diagonal().real)])
        D = np.empty_like(X, dtype, shape=(m, n + 1))
        np.subtract(X, shift, out=D[:, :n], dtype=dtype)
        D[:, n] = 1  # The product then sums the columns too.
        G = _squared(D)
    return None, (G[:n, :n], [(m, shift, G[n, :n].astype(in_double(dtype)), np.zeros(n))])


def _squared(D: Array) -> Array:
    """Return DᴴD, with a NaN in it if the squares of a column may have underflowed."""
    G = D.conj().T @ D if D.dtype.kind == "c" else D.T @ D
    is_faint = G.diagonal().real < max(np.finfo(D.dtype).tiny ** _FAINT, 1 / _MAX_SQUARE)
    if D[:, is_faint].any():
        G[0, 0] = np.nan
    return np.asarray(G)


def _merged(top: Any, bottom: Any, *, in_place: bool) -> tuple[Array, list[Any]]:
    G = top[0].astype(in_double(top[0].dtype), copy=not in_place)
    with np.errstate(all="ignore"):
        G += bottom[0]
    return G, top[1] + bottom[1]
