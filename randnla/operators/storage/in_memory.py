"""Choosing between the storages that are in this process."""

from typing import Any

from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randnla.core.checks import as_numeric
from randnla.core.frames import is_frame, sparse_entries
from randnla.core.structure import check_structure
from randnla.operators.base import Operator
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.storage.frame import Filled, SparseFrame
from randnla.operators.storage.matrix_free import MatrixFreeOperator
from randnla.operators.storage.sparse import SparseOperator


def in_memory(matrix: Any, name: str) -> Operator:
    """View an array, a sparse matrix, a DataFrame or a SciPy operator."""
    parts = sparse_entries(matrix, name, may_fill=True) if is_frame(matrix) else None
    if parts:
        matrix, fill = parts
        if matrix.shape[0]:
            S = SparseFrame(matrix, name)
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
