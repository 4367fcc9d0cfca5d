"""A matrix on a device: an array there, or a pair of functions that multiply there."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse
from typing_extensions import override

from randnla.core.foreign import is_from
from randnla.core.types import Array, DType, Sparse, in_double
from randnla.operators.base import Operator
from randnla.operators.passes import RowPass
from randnla.operators.storage.device.block import there
from randnla.operators.storage.device.functions import Functions
from randnla.operators.storage.device.host_copy import HostCopy
from randnla.operators.storage.device.medium import DeviceMedium
from randnla.operators.storage.device.place import Place

_GATHERED_ENTRIES = 2**22  # of the rows that a sparse sketch takes at once
_GRAM_PANEL = 256  # columns. No library has a symmetric product, so only the upper panels are made.


def on_device(
    A: Any, *, shape: tuple[int, int] | None = None, like: Any = None, takes_blocks: bool = False
) -> Operator:
    """View a dense array of PyTorch, JAX, CuPy or another array-API library, where it is.

    Products, and blocks as tall as A, stay on its device, and the arrays of a result are that
    library's. Half precision is computed in float32, and a tensor that requires gradients is read
    without them. An array that NumPy cannot read gets this view without the call. It needs the
    extra ``device``.

    Products with an array have the full precision of its dtype, even where the library would round
    them to TF32 or bfloat16. Functions are called outside PyTorch's ``autocast``, and at JAX's
    highest precision. At their first use, two more vectors (eight, if they take blocks) measure
    their `Operator.accuracy`. There is a warning if that is like half precision, and `like` is not.

    Parameters
    ----------
    A
        The array; or a pair of functions that multiply the library's vectors by A and by Aᴴ.
        A JAX array that is sharded among devices has to be given as such a pair.
    shape, like
        For a pair: the shape of A, and any array with the dtype and the device of those vectors.
    takes_blocks
        Whether the functions take a matrix of columns, and not only one flat vector.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> import array_api_strict as xp
    >>> A = xp.asarray(np.diag([3.0, 2.0, 1.0]), device=xp.Device("device1"))
    >>> s = rn.svd(rn.on_device(A), 2, rng=0).s
    >>> s.device == A.device, round(float(s[0]), 6)
    (True, 3.0)
    """
    if not isinstance(A, tuple | list):
        if shape is not None or like is not None or takes_blocks:
            raise TypeError("shape, like and takes_blocks are for a pair of functions")
        return device_array(A, "A")
    if len(A) != 2 or not all(map(callable, A)) or shape is None or like is None:
        raise TypeError("A must be an array, or two functions with their shape= and like=")
    place = Place(like)
    _check_shape(tuple(shape), "A")
    return Functions(place, (A[0], A[1]), shape, like, takes_blocks=takes_blocks)


def device_array(A: Any, name: str) -> Operator:
    """Do as `on_device` does for an array, which errors call by `name`."""
    if str(getattr(A, "layout", "strided")).startswith("torch.sparse") or issparse(A):
        raise TypeError(
            f"{name} must be dense; for a sparse matrix, pass its two products as functions"
        )
    if is_from("jax.core", A, "Tracer"):
        raise TypeError(f"{name} is being traced; call randnla outside jax.jit, grad and vmap")
    if is_from("jax", A, "Array") and not A.is_fully_replicated:
        raise TypeError(
            f"{name} is sharded among devices. Put it on one with jax.device_put, or pass its two "
            "products to rn.on_device as functions."
        )
    place = Place(A)
    _check_shape(tuple(A.shape), name)
    stored = _Stored(place, place.whole(A))
    stored.name = name
    return stored


def _check_shape(shape: tuple[Any, ...], name: str) -> None:
    if len(shape) != 2 or not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {shape}")


class _Stored(Operator):
    """An array, less a `shift` from each row. It is converted, and shifted, a band at a time."""

    medium: DeviceMedium

    def __init__(
        self, place: Place, array: Any, shift: Array | None = None, copy: HostCopy | None = None
    ) -> None:
        own = place.dtype_of(array)
        super().__init__(own if shift is None else np.result_type(own, shift), array.shape)
        self._place = place
        self._array = array
        self._shift = shift
        self._own = own
        self._copy = copy or HostCopy(place, array)
        self.stored_entries = math.prod(self.shape)
        self.medium = DeviceMedium(
            is_slow=True,
            room=0,
            band_passes=math.inf,  # No route is worth bringing the entries here.
            has_own_moments=True,
            place=place,
            length=max(self.shape),
        )

    @property
    @override
    def T(self) -> Operator:
        if self._shift is not None:
            return super().T
        transposed = _Stored(self._place, self._array.T, copy=self._copy.T)
        transposed.name = self.name
        return transposed

    @property
    @override
    def H(self) -> Operator:
        return super().H if self.dtype.kind == "c" else self.T

    @override
    def product(self, X: Array) -> Array:
        place = self._place
        dtype = np.result_type(self.dtype, X.dtype)
        if not place.has(dtype):
            return np.concatenate([band @ np.asarray(X) for _, band in self._fetched_bands()])
        if self._shift is None and self.shape[1] > self.shape[0]:  # The long sums go by bands.
            return self.T.adjoint_product(X.conj()).conj()
        X = there(place, X, dtype)
        bands = self._bands(dtype, may_be_whole=not place.rounds_operands(dtype))
        multiply = place.multiplier(dtype)
        parts = [multiply(band, X) for _, band in bands]
        return self.medium.kept(parts[0] if len(parts) == 1 else place.xp.concat(parts), dtype)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        place = self._place
        dtype = np.result_type(self.dtype, Y.dtype)
        if not place.has(dtype):
            Y = np.asarray(Y)
            return functools.reduce(np.add, (B.conj().T @ Y[i] for i, B in self._fetched_bands()))
        if self._shift is None and self.shape[1] > self.shape[0]:
            return self.T.product(Y.conj()).conj()
        Y = there(place, Y, dtype)
        multiply = place.multiplier(dtype)
        terms = (multiply(place.adjoint(B), Y[rows, :]) for rows, B in self._bands(dtype))
        return self.medium.kept(place.total(terms, dtype), dtype)

    @override
    def sketched(self, S: Any) -> Array:
        dtype = np.result_type(self.dtype, S.dtype)
        if not (S.long_axis and self._place.has(dtype)):
            return super().sketched(S)
        if S.has_cheap_pieces and issparse(S.piece(0, 1)):
            SA = self._gathered_sums(S.piece(0, S.shape[1]).tocsr(), dtype)
        else:
            place = self._place
            multiply = place.multiplier(dtype)
            bands = self._bands(dtype)
            terms = (multiply(place.put(S[:, i].toarray(), dtype), B) for i, B in bands)
            SA = place.total(terms, dtype)
        is_wide = self.shape[1] >= self.shape[0]
        return (
            self.medium.kept(SA.T, dtype).T
            if is_wide
            else self._place.get(self._place.cast(SA, dtype))
        )

    @override
    def read_rows(self, I: Array) -> Array:
        entries = self._copy.entries()
        if entries is None:
            rows = self._place.get(self._place.cast(self._rows(I), self._own))
        else:
            rows = entries[I]
        return rows if self._shift is None else rows - self._shift

    @override
    def read_columns(self, J: Array) -> Array:
        place = self._place
        entries = self._copy.entries()
        if entries is None:
            columns = self.medium.kept(place.xp.take(self._array, place.put(J), axis=1), self._own)
        else:
            columns = entries[:, J]
        return columns if self._shift is None else columns - self._shift[J]

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        place = self._place
        entries = place.get(
            place.cast(place.xp.take(self._rows(I), place.put(J), axis=1), self._own)
        )
        return entries if self._shift is None else entries - self._shift[J]

    @override
    def read_diagonal(self) -> Array:
        place = self._place
        diagonal = place.get(place.cast(place.xp.linalg.diagonal(self._array), self._own))
        return diagonal if self._shift is None else diagonal - self._shift[: len(diagonal)]

    @override
    def read_nonzeros(self) -> None:
        return None

    @override
    def read_norm(self) -> float | None:
        if not self._place.has(self.dtype):
            return None
        tall = self if self.shape[0] >= self.shape[1] or self._shift is not None else self.T
        if tall is not self:
            return tall.read_norm()
        norms = [self._place.column_norms(band, self.dtype) for _, band in self._bands(self.dtype)]
        return float(np.hypot.reduce(np.hypot.reduce(norms)))

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        if job.height and not self._place.has(in_double(self._own)):
            self._copy.fetch()  # All bands are coming here, and work in double may want them again.
        return super().run_pass(job)

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        place = self._place
        n = self.shape[1]
        if not (place.has(dtype) and place.has(self.dtype)):
            return super().gram_matrix(dtype)
        panels = [(a, min(a + _GRAM_PANEL, n)) for a in range(0, n, _GRAM_PANEL)]
        multiply = place.multiplier(dtype)

        def upper(band: Any) -> Any:
            parts = [multiply(place.adjoint(band[:, a:b]), band[:, a:]) for a, b in panels]
            return place.xp.concat([place.xp.reshape(part, (-1,)) for part in parts])

        bands = self._bands(np.result_type(self.dtype, dtype))
        packed = place.get(place.total((upper(place.cast(B, dtype)) for _, B in bands), dtype))
        G = np.zeros((n, n), packed.dtype)
        ends = np.cumsum([(b - a) * (n - a) for a, b in panels])
        for (a, b), part in zip(panels, np.split(packed, ends[:-1]), strict=True):
            G[a:b, a:] = part.reshape(b - a, n - a)
        return (np.triu(G) + np.triu(G, 1).conj().T).astype(dtype)

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        place = self._place
        wide = np.result_type(self.dtype, centre, np.float64)
        if not place.has(wide):
            return super().deviations(centre)
        sums = 0
        norms = np.zeros(self.shape[1])
        origin = place.put(centre, wide)
        for _, band in self._bands(wide):
            band = band - origin if centre.any() else band
            sums = sums + place.xp.sum(band, axis=0) / self.shape[0]
            norms = np.hypot(norms, place.column_norms(band, wide))
        return place.get(sums), norms

    @override
    def minus(self, row: Array) -> Operator | None:
        if self._shift is not None:
            return None
        moved = _Stored(self._place, self._array, row, self._copy)
        moved.name = self.name
        return moved

    def _bands(self, dtype: DType, *, may_be_whole: bool = False) -> Iterator[tuple[slice, Any]]:
        place = self._place
        m, n = self.shape
        is_ready = self._shift is None and place.is_in(self._array, dtype)
        shift = None if self._shift is None else place.put(self._shift, dtype)
        for rows in [slice(0, m)] if is_ready and may_be_whole else place.bands(m, n, dtype):
            band = place.cast(self._array[rows, :], dtype)
            yield rows, band if shift is None else band - shift

    def _fetched_bands(self) -> Iterator[tuple[slice, Array]]:
        """Bring them here, for a precision that the device lacks."""
        self._copy.fetch()
        for rows in self._place.bands(*self.shape, self.dtype):
            yield rows, self.read_band(rows.start, rows.stop)

    def _rows(self, I: Array) -> Any:
        return self._place.xp.take(self._array, self._place.put(I), axis=0)

    def _gathered_sums(self, S: Sparse, dtype: DType) -> Any:
        """Return SA. The standard cannot scatter, so each row of S gathers what it sums."""
        place = self._place
        n = self.shape[1]
        counts = np.diff(S.indptr)
        d = S.shape[0]
        width = int(counts.max())
        if not width:
            return place.put(np.zeros((d, n), dtype))
        step = max(1, min(width, _GATHERED_ENTRIES // n))
        height = max(1, _GATHERED_ENTRIES // (step * n))
        multiply = place.multiplier(dtype)

        def term(rows: slice, first: int) -> Any:
            slots = np.arange(first, min(first + step, width))
            at = np.minimum(S.indptr[rows, None] + slots, S.nnz - 1)
            weights = np.where(slots < counts[rows, None], S.data[at], 0)[:, None]
            taken = place.cast(self._rows(S.indices[at].ravel().astype(np.intp)), dtype)
            taken = taken if self._shift is None else taken - place.put(self._shift, dtype)
            taken = place.xp.reshape(taken, (*at.shape, n))
            return multiply(place.put(weights, dtype), taken)[:, 0, :]

        def of_rows(rows: slice) -> Any:
            terms = (term(rows, first) for first in range(0, width, step))
            return place.cast(place.total(terms, dtype), dtype)

        return place.xp.concat([of_rows(slice(i, min(i + height, d))) for i in range(0, d, height)])
