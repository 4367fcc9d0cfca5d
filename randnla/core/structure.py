"""Checking the index arrays of a sparse matrix, which SciPy's loops and ours follow blindly.

SciPy's constructors let a compressed matrix's indices be out of range, and any format's arrays can
be changed afterwards. Its own full check rewrites the matrix, and only some formats have one.
"""

from itertools import chain

import numpy as np

from randnla.core.types import Array, Sparse

# A diagonal may lie outside the matrix, but not so far that SciPy's 32-bit sums wrap round.
_MAX_OFFSET = 2**30


def check_structure(matrix: Sparse, name: str) -> Sparse:
    """Require that every stored entry have a place in the matrix. It reads the indices once."""
    check = _CHECKS.get(matrix.format)  # DOK is read only through COO's constructor, which checks.
    try:
        if check is not None:
            check(matrix)
    except ValueError as error:
        raise ValueError(f"{name} is a malformed {matrix.format.upper()} matrix: {error}") from None
    return matrix


def _compressed(matrix: Sparse) -> None:
    shape = (1, *matrix.shape)[-2:]
    indptr = matrix.indptr
    data = matrix.data
    block = data.shape[1:] if matrix.format == "bsr" else (1, 1)
    if data.ndim != (3 if matrix.format == "bsr" else 1) or 0 in block or any(np.mod(shape, block)):
        raise ValueError(f"data of shape {data.shape} does not fit its shape {matrix.shape}")
    rows = shape[0] // block[0]
    columns = shape[1] // block[1]
    lines, length, axis = (
        (columns, rows, "row") if matrix.format == "csc" else (rows, columns, "column")
    )
    _require_integers(indptr, lines + 1, "indptr")
    _require_integers(matrix.indices, len(data), "indices")
    if indptr[0] or indptr[-1] > len(data) or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"indptr must start at 0, never decrease, and end by {len(data)}")
    _require_range(matrix.indices[: indptr[-1]], length, axis)


def _coordinates(matrix: Sparse) -> None:
    if matrix.data.ndim != 1 or len(matrix.coords) != matrix.ndim:
        raise ValueError(f"data and coords do not fit its shape {matrix.shape}")
    for axis, (indices, length) in enumerate(zip(matrix.coords, matrix.shape, strict=True)):
        _require_integers(indices, len(matrix.data), "coords")
        _require_range(indices, length, "column" if axis else "row")


def _diagonals(matrix: Sparse) -> None:
    if matrix.data.ndim != 2:
        raise ValueError(f"data must have a row for each offset, not shape {matrix.data.shape}")
    _require_integers(matrix.offsets, len(matrix.data), "offsets")
    offsets = matrix.offsets.tolist()
    reach = max(_MAX_OFFSET, *matrix.shape)
    if len(set(offsets)) < len(offsets) or any(abs(offset) > reach for offset in offsets):
        raise ValueError("an offset is repeated or out of range")


def _lists(matrix: Sparse) -> None:
    lengths = list(map(len, matrix.rows))
    if len(lengths) != matrix.shape[0] or lengths != list(map(len, matrix.data)):
        raise ValueError("rows and data must have, for each row, lists of the same length")
    indices = np.fromiter(chain.from_iterable(matrix.rows), np.int64, sum(lengths))
    _require_range(indices, matrix.shape[1], "column")


def _require_integers(array: Array, count: int, what: str) -> None:
    if array.shape != (count,) or array.dtype.kind not in "iu":
        raise ValueError(f"{what} must hold {count} integers, not {array.shape} of {array.dtype}")


def _require_range(indices: Array, length: int, axis: str) -> None:
    """Read as unsigned, a negative index is beyond any other, so one maximum finds both faults."""
    unsigned = indices.view(indices.dtype.str.replace("i", "u"))
    if len(indices) and int(unsigned.max()) >= min(length, np.iinfo(indices.dtype).max + 1):
        index = indices[unsigned.argmax()]
        raise ValueError(f"{axis} index {index} is out of range for {length} {axis}s")


_CHECKS = {
    "csr": _compressed,
    "csc": _compressed,
    "bsr": _compressed,
    "coo": _coordinates,
    "dia": _diagonals,
    "lil": _lists,
}
