"""The Gram matrix of a stored matrix, or of its centred rows, from one pass over bands.

Each band is squared in the precision asked for, and the bands are added up in double. To centre, a
band is first moved to about its own mean, so nothing cancels however the rows are sorted, and the
scatter between the bands is added at the end (Chan, Golub and LeVeque, 1983). A band of small
integers is squared in single precision whatever is asked for, since that is then exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from randnla.backend import jit, rounding
from randnla.backend.blas import quiet_blas, thread_count
from randnla.backend.threads import spans
from randnla.core.types import Array, DType, eps, in_double, is_single
from randnla.operators import squares
from randnla.operators.base import Operator
from randnla.operators.moments import SMALL_BAND
from randnla.operators.passes import RowPass
from randnla.operators.squares import MAX_SQUARE, THREADED_ORDER
from randnla.operators.storage.dense import DenseOperator, stored_rows

_MAX_HEIGHT = 4096
_CACHED_ENTRIES = 2**16
_SHARED_ENTRIES = 2**19  # Fewer are squared before a second thread has been found.

# So that the copies at work are a small part of A.
_BANDS = 12
_LEAST_ROUNDS = 8

_BANDS_IN_ROOM = 16  # A file's budget is mostly taken by its tiles and by n×n arrays.

# A run of k like terms, the worst case, loses under k/4 eps. BLAS cuts a large product into runs of
# a few hundred, but may take a narrow one, which is never made in single precision, in one.
_SINGLE_LOSS = 128
_DOUBLE_LOSS = _MAX_HEIGHT // 4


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
        own = cls._by_hooks(A, dtype, centre=centre) if A.medium.has_own_moments else None
        if own:
            return own if _is_in_range(own.G, dtype) else None
        m, n = A.shape
        if centre and eps(dtype) > eps(A.dtype):
            jit.expect(rounding.WORK * m * n)
        squared = sum_of_bands(A, dtype, partial(_of_band, dtype, centre))
        if squared is None:
            return None
        G, moves, loss = squared
        if not centre:
            return cls(G, np.zeros(n, G.dtype), np.zeros(n, G.dtype), loss)

        counts, shifts, sums, missing = (np.array(part) for part in zip(*moves, strict=True))
        roots = np.sqrt(counts)[:, None]
        origin = shifts[0].astype(G.dtype)
        with np.errstate(all="ignore"), quiet_blas(m * n):
            means = (shifts - origin) + sums / counts[:, None]
            offset = counts @ means / m
            before = G.diagonal().real.copy()
            within = sums / roots
            between = (means - offset) * roots
            G[np.diag_indices(n)] += missing.sum(axis=0)
            left = np.vstack([between, -within]).conj().T
            right = np.vstack([between, within])
            for start, stop in spans(n, _CACHED_ENTRIES // n):
                G[start:stop] += left[start:stop] @ right
            after = G.diagonal().real
        if not after.max() < MAX_SQUARE:
            return None
        # A sample that misses a band's mean leaves larger squares, and so larger errors.
        excess = (before[after > 0] / after[after > 0]).max(initial=1)
        return cls(G, origin, offset, loss * float(excess))

    @classmethod
    def _by_hooks(cls, A: Operator, dtype: DType, *, centre: bool) -> "Scatter | None":
        """Have the storage square itself, about the mean. Return ``None`` if it cannot centre."""
        m, n = A.shape
        double = in_double(dtype)
        origin = np.zeros(n, double)
        offset = np.zeros(n, double)
        with np.errstate(all="ignore"):
            if centre:
                moments = A.deviations(origin)
                if moments is None:
                    return None
                rough = moments[0].astype(A.dtype)
                origin = rough.astype(double)
                offset = moments[0] - rough
                moved = A.minus(rough)
                if moved is None:
                    return None
                A = moved
                offset = offset if is_single(A.dtype) else (A.deviations(0 * origin) or moments)[0]
            G = A.gram_matrix(dtype).astype(double) - m * np.outer(offset.conj(), offset)
        return cls(G, origin, offset, _loss(dtype))


class Square(NamedTuple):
    """The upper triangle of some bands' Gram matrix, and what else each band has to tell."""

    G: Array
    notes: list[Any]
    is_exact: bool


def sum_of_bands(
    A: Operator, dtype: DType, square: Callable[[Operator], Square]
) -> tuple[Array, list[Any], float] | None:
    """Add up the squares of A's bands in double precision, unless that is out of range.

    It returns the whole matrix, the notes in order, and the loss from squaring in `dtype`.
    """
    height, at_once = _banding(A, dtype)
    merge = partial(_merged, in_place=not A.medium.is_slow)  # A cluster may run a task twice.
    job = RowPass(partial(_summary, square), (), merge, height=height, at_once=at_once)
    with np.errstate(all="ignore"), quiet_blas(A.stored_entries if at_once > 1 else None):
        upper, notes, is_exact = A.run_pass(job)[1]
    if not float(upper.diagonal().real.max()) < MAX_SQUARE:
        return None
    G = squares.mirrored(upper.astype(in_double(dtype), copy=A.medium.is_slow))
    return G, notes, _loss(in_double(dtype) if is_exact else dtype)


def _loss(dtype: DType) -> float:
    return eps(dtype) * (_SINGLE_LOSS if is_single(dtype) else _DOUBLE_LOSS)


def _is_in_range(G: Array, dtype: DType) -> bool:
    """Without the entries, a square of zero is believed only beside others that are far from it."""
    diagonal = G.diagonal().real
    least = diagonal[diagonal != 0].min(initial=diagonal.max())
    return bool(squares.faintest(dtype) < least and diagonal.max() < MAX_SQUARE)


def _banding(A: Operator, dtype: DType) -> tuple[int, int]:
    """Return the height of a band, and how many to take at once: an eighth of a tall A."""
    m, n = A.shape
    if A.medium.is_slow:  # A file limits what is held. A cluster has no room here.
        most = min(_MAX_HEIGHT, (A.medium.room or np.inf) / (_BANDS_IN_ROOM * n * dtype.itemsize))
        return int(max(1, min(most, max(m // _BANDS, SMALL_BAND // n)))), 1
    if m <= min(_MAX_HEIGHT, _LEAST_ROUNDS * n):  # A band's square would be as large as the band.
        return m, 1
    # With a band for each thread, the copying is shared out too, and no thread waits for another.
    threads = thread_count() if m * n >= _SHARED_ENTRIES else 1
    rounds = max(_LEAST_ROUNDS, -(-m // (threads * _MAX_HEIGHT)))
    height = -(-m // (threads * rounds))
    if threads == 1 or (height < n and n >= THREADED_ORDER):  # BLAS shares out a large square well.
        return min(_MAX_HEIGHT, max(m // _BANDS, n, SMALL_BAND // n)), 1
    height = min(_MAX_HEIGHT, max(height, min(n, -(-m // threads)), _CACHED_ENTRIES // n))
    # Bands of an array are only views until their turn, and then leave only their squares.
    held = 2 * n if isinstance(A, DenseOperator) else height
    return height, threads * max(1, m // (_LEAST_ROUNDS * threads * held))


def _summary(square: Callable[[Operator], Square], band: Operator, _: slice) -> tuple[None, Square]:
    with np.errstate(all="ignore"):
        return None, square(band)


def _of_band(dtype: DType, centre: bool, band: Operator) -> Square:
    """Square it. If it is centred, note its height, shift and sums, and the diagonal's error."""
    X = stored_rows(band)
    m, n = X.shape
    is_whole = squares.is_whole(X)
    if not centre:
        G = squares.exact_gram(X.astype(np.float32, copy=False)) if is_whole else None
        if G is not None:
            return Square(G, [], is_exact=True)
        return Square(squares.gram(X.astype(dtype, copy=False)), [], is_exact=False)

    shift = squares.rough_mean(X, band.dtype)
    G = squares.exact_gram(_bordered(X, shift, np.dtype(np.float32))) if is_whole else None
    is_exact = G is not None
    if G is None and eps(dtype) > eps(band.dtype):
        X = X.astype(band.dtype, copy=False)
        D, sums, column_squares = rounding.shifted_and_rounded(X, shift, dtype)
        G = squares.gram(D)
        return Square(G, [(m, shift, sums, column_squares - G.diagonal().real)], is_exact)
    if G is None:
        G = squares.gram(_bordered(X, shift, dtype))
    sums = G[:n, n].conj().astype(in_double(dtype))
    return Square(G[:n, :n], [(m, shift, sums, np.zeros(n))], is_exact)


def _bordered(X: Array, shift: Array, dtype: DType) -> Array:
    """Return X − shift with a column of ones, so that its Gram matrix sums the columns too."""
    m, n = X.shape
    D = np.empty_like(X, dtype, shape=(m, n + 1))
    squares.subtract(X, shift, out=D[:, :n])
    D[:, n] = 1
    return D


def _merged(top: Square, bottom: Square, *, in_place: bool) -> Square:
    G = top.G.astype(in_double(top.G.dtype), copy=not in_place)
    with np.errstate(all="ignore"):
        G += bottom.G
    return Square(G, top.notes + bottom.notes, top.is_exact and bottom.is_exact)
