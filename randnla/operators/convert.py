"""Choosing the operator for whatever a user passes as a matrix."""

from typing import Any

from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randnla.core.checks import as_numeric
from randnla.core.types import MatrixLike
from randnla.operators.base import Operator
from randnla.operators.blocks import is_on_dask
from randnla.operators.chunked import DEFAULT_MEMORY, is_on_disk, on_disk
from randnla.operators.dense import DenseOperator
from randnla.operators.matrix_free import MatrixFreeOperator
from randnla.operators.sparse import SparseOperator


def as_operator(A: MatrixLike, *, name: str = "A") -> Operator:
    """View a matrix as an `Operator`, checking its type and shape but reading no entries.

    Parameters
    ----------
    A
        Anything that NumPy takes as a two-dimensional array, a SciPy sparse matrix, a
        `~scipy.sparse.linalg.LinearOperator`, a Dask array, or a file as for `chunked`. An
        `Operator` is returned as it is.
    name
        What error messages call the matrix.
    """
    matrix: Any = A
    if is_on_disk(matrix):
        return on_disk(matrix, DEFAULT_MEMORY, name)
    if is_on_dask(matrix):
        from randnla.operators.dask_array import on_dask

        return on_dask(matrix, name)
    if hasattr(matrix, "matvec") and hasattr(matrix, "shape"):
        matrix = aslinearoperator(matrix)
    elif not issparse(matrix):
        matrix = as_numeric(matrix, name)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}")
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return MatrixFreeOperator(matrix, name)
    return SparseOperator(matrix, name) if issparse(matrix) else DenseOperator(matrix, name)
