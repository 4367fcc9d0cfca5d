"""Choosing the operator for whatever a user passes as a matrix."""

from typing import Any

from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randnla.core.checks import as_numeric
from randnla.core.foreign import is_xarray
from randnla.core.frames import is_frame, sparse_entries
from randnla.core.structure import check_structure
from randnla.core.types import MatrixLike
from randnla.operators.base import Operator
from randnla.operators.blocks import is_on_dask
from randnla.operators.chunked import DEFAULT_MEMORY, on_disk
from randnla.operators.dense import DenseOperator
from randnla.operators.files import is_on_disk
from randnla.operators.filled import Filled
from randnla.operators.matrix_free import MatrixFreeOperator
from randnla.operators.sparse import SparseOperator


def as_operator(A: MatrixLike, *, name: str = "A") -> Operator:
    """View a matrix as an `Operator`, checking its type and shape but reading no entries.

    The indices of a sparse matrix are checked too, and a DataFrame is converted unless it is one
    array already. To pay for either only once, pass the operator to each call.

    Parameters
    ----------
    A
        Anything that NumPy takes as a two-dimensional array, a DataFrame, a SciPy sparse matrix, a
        `~scipy.sparse.linalg.LinearOperator`, a Dask or xarray array, or a file as for `chunked`.
        An `Operator` is returned as it is.
    name
        What error messages call the matrix.
    """
    matrix: Any = A
    if is_on_disk(matrix):
        return on_disk(matrix, DEFAULT_MEMORY, name)
    matrix = matrix.data if is_xarray(matrix) else matrix
    if is_on_dask(matrix):
        from randnla.operators.dask_array import on_dask

        return on_dask(matrix, name, may_keep_blocks=not is_xarray(A))
    if is_frame(matrix) and (parts := sparse_entries(matrix, name, may_fill=True)):
        matrix, fill = parts
        if matrix.shape[0]:
            S = SparseOperator(matrix, name)
            S._has_sparse_skeletons = False  # Any frame's are arrays.
            return Filled(S, fill) if fill.any() else S
    elif issparse(matrix):
        check_structure(matrix, name)
    elif hasattr(matrix, "matvec") and hasattr(matrix, "shape"):
        matrix = aslinearoperator(matrix)
    else:
        matrix = as_numeric(matrix, name)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}")
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return MatrixFreeOperator(matrix, name)
    return SparseOperator(matrix, name) if issparse(matrix) else DenseOperator(matrix, name)
