"""Choosing the operator for whatever a user passes as a matrix."""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from randnla.core.calls import note_medium
from randnla.core.checks import check_real, count_axes
from randnla.core.foreign import is_out_of_reach, is_xarray, refuse_containers
from randnla.core.remote import RemoteBlock
from randnla.core.types import MatrixLike
from randnla.operators.base import Operator
from randnla.operators.blocks import is_on_dask
from randnla.operators.storage.device.operator import device_array
from randnla.operators.storage.disk.compressed import sparse_file, sparse_group
from randnla.operators.storage.disk.dense import dense_file
from randnla.operators.storage.disk.files import is_on_disk
from randnla.operators.storage.in_memory import in_memory

DEFAULT_MEMORY = 2**27
_SPARSE_MEMORY = 2**28  # The Gram matrix of the usual 2,000 genes then fits its share.


def as_operator(A: MatrixLike, *, name: str = "A") -> Operator:
    """View a matrix as an `Operator`, checking its type and shape but reading no entries.

    The indices of a sparse matrix are checked too, and a DataFrame is converted unless it is one
    array already. To pay for either only once, pass the operator to each call.

    Parameters
    ----------
    A
        Anything that NumPy takes as a two-dimensional array, a DataFrame, a SciPy sparse matrix, a
        `~scipy.sparse.linalg.LinearOperator`, a Dask or xarray array, a file as for `chunked`,
        or an array on another device, as for `on_device`. An `Operator` is returned as it is.
    name
        What error messages call the matrix.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> A = rn.as_operator([[1, 2], [3, 4]])
    >>> A.dtype.name, (A.H @ np.ones(2)).tolist()
    ('float64', [4.0, 6.0])
    """
    operator = _stored(A, name)
    note_medium(operator.medium)
    return operator


def chunked(source: Any, *, memory: float = DEFAULT_MEMORY) -> Operator:
    """View a matrix on disk, to be read within a budget of memory.

    A `numpy.memmap`, an h5py dataset or a view of one, a Zarr array, or an xarray array that is
    not yet loaded gets the default budget without this call. So does a sparse matrix, with twice
    that budget: an HDF5 or Zarr group of ``data``, ``indices`` and ``indptr``, or AnnData's backed
    matrix. The file must not change while it is in use. A failed read raises `OSError`, with its
    place.

    The view pickles as its file's name. The pickle holds the entries instead if the file has no
    name, or if it is a memory map of which two copies fit in the machine's memory.

    Parameters
    ----------
    source
        One of those, or anything else with a `shape`, a `dtype` and indexing by two slices. If it
        has `chunks`, every read is of whole ones. It may be read from a thread of ours.
    memory
        The bytes of the matrix to hold at once: half for the tile at work, and half for the next,
        which is read meanwhile. A tile is never less than one chunk. A matrix that fits in the
        budget may be copied whole. The factors and sketches that an algorithm holds are extra.

    Returns
    -------
    Operator
        The view.

    Examples
    --------
    >>> A = rn.chunked(np.ones((1000, 50)), memory=1e5)
    >>> rn.norm(A).passes
    1.0
    """
    memory = check_real(memory, "memory", strict=True)
    refuse_containers(source, "source")
    group = sparse_group(source)
    if group is not None:
        return sparse_file(group, memory, "A")
    return dense_file(source, memory, "A")


def is_matrix(value: Any) -> bool:
    """Tell a matrix in any storage from a vector or a number."""
    is_operator = isinstance(value, LinearOperator)
    return is_operator or sparse_group(value) is not None or count_axes(value, "the operand") == 2


def _stored(matrix: Any, name: str) -> Operator:
    if is_on_disk(matrix):
        return dense_file(matrix, DEFAULT_MEMORY, name)
    group = sparse_group(matrix)
    if group is not None:
        return sparse_file(group, _SPARSE_MEMORY, name)
    if isinstance(matrix, RemoteBlock) and not is_on_dask(matrix):
        matrix = matrix.exported()
    if is_out_of_reach(matrix):
        matrix = device_array(matrix, name)
    is_labelled = is_xarray(matrix)
    matrix = matrix.data if is_labelled else matrix
    if is_on_dask(matrix):
        from randnla.operators.storage.dask_array import on_dask

        return on_dask(matrix, name, may_keep_blocks=not is_labelled)
    return in_memory(matrix, name)
