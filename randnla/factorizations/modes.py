"""QR factors in the shapes of `scipy.linalg.qr`."""

import math
import mmap
import platform
import sys
from typing import Any

import numpy as np
import scipy.linalg
from numpy.random import Generator

from randnla.backend.householder import HouseholderQR
from randnla.classical.gram_schmidt import completed
from randnla.classical.pivoting import pivoted_triangle
from randnla.core.memory import require_memory
from randnla.core.results import amended
from randnla.core.types import Array, DType
from randnla.factorizations.base import (
    DirectPivotedQR,
    DirectQR,
    PivotedQRResult,
    QRResult,
    dense_copy,
    revealed_rank,
)
from randnla.factorizations.cholesky_qr import CQRRPT, RandomizedCholeskyQR
from randnla.factorizations.hqrrp import HQRRP
from randnla.operators.base import Operator

MODES = ("economic", "full", "r", "raw")

_MAPPED_BYTES = 2**22  # Fewer zeros are not worth a call to the system.
# Python names this flag from 3.13. Its value on Linux varies with the processor.
_IS_USUAL_LINUX = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")
_NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if _IS_USUAL_LINUX else 0)


def unpivoted(
    algorithm: DirectQR | RandomizedCholeskyQR, A: Operator, mode: str, rng: Generator
) -> tuple[Any, ...]:
    """Return the outputs of a mode. All but the economic one need Householder's reflectors."""
    if mode == "economic":
        return algorithm(A, rng=rng)
    if mode == "r":
        return (_as_tall_as(A, HouseholderQR(dense_copy(A), overwrite=True).R),)
    outputs = _by_scipy(A, mode, pivoting=False)
    if mode == "raw":
        return outputs
    Q, R = outputs
    return QRResult(Q=Q, R=R, algorithm=DirectQR())


def pivoted(
    algorithm: DirectPivotedQR | CQRRPT | HQRRP, A: Operator, mode: str, rng: Generator
) -> tuple[Any, ...]:
    """Return the outputs of a mode. `CQRRPT` has only the economic one."""
    if isinstance(algorithm, CQRRPT):
        result = algorithm(A, rng=rng)
        k = min(A.shape)
        Q = completed(result.Q, k, rng)
        R = np.pad(result.R, ((0, k - len(result.R)), (0, 0)))
        return amended(result, Q=Q, R=R, rank=revealed_rank(R, A, None)[0])

    if isinstance(algorithm, DirectPivotedQR):
        outputs = _by_scipy(A, mode, pivoting=True)
        if mode in ("r", "raw"):
            return outputs
        Q, R, J = outputs
    else:
        _require_room(A, mode)
        packed = algorithm._pack(A, min(A.shape), None, rng)
        R = packed.R(overwrite=mode == "r")
        J = packed.J
        if mode == "raw":
            return (packed.W, packed.Q.scalars()), R, J
        if mode != "economic":
            R = _as_tall_as(A, R)
        if mode == "r":
            return R, J
        Q = packed.Q.columns(len(R))
    rank = revealed_rank(R, A, None)[0]
    return PivotedQRResult(Q=Q, R=R, J=J, rank=rank, error=0.0, algorithm=algorithm)


def r_alone(
    algorithm: RandomizedCholeskyQR, A: Operator, rng: Generator, *, pivoting: bool
) -> tuple[Array, ...]:
    """Return R, and perhaps J, for a tall matrix. Whatever has A's Gram matrix has its pivots."""
    if not pivoting:
        return (_as_tall_as(A, algorithm.r_factor(A, rng=rng)),)
    R, J = pivoted_triangle(algorithm._gram_root(A, rng), overwrite=True)
    return _as_tall_as(A, R), J


def _by_scipy(A: Operator, mode: str, *, pivoting: bool) -> tuple[Any, ...]:
    _require_room(A, mode)
    options = {"mode": mode, "pivoting": pivoting, "overwrite_a": True, "check_finite": False}
    return tuple(scipy.linalg.qr(dense_copy(A), **options))


def _require_room(A: Operator, mode: str) -> None:
    if mode == "full":
        m, n = A.shape
        require_memory(m * (m + 2 * n), A.dtype, f"A {m}×{m} Q", 'Use mode="economic".')


def _as_tall_as(A: Operator, R: Array) -> Array:
    """Add the rows of zeros that SciPy's R has."""
    if len(R) == A.shape[0]:
        return R
    padded = _untouched_zeros(A.shape, A.dtype)
    padded[: len(R)] = R
    return padded


def _untouched_zeros(shape: tuple[int, int], dtype: DType) -> Array:
    """Return zeros that take memory only where they are written to.

    Those of NumPy are reserved, and so are refused if they outnumber the machine's memory.
    """
    size = math.prod(shape) * dtype.itemsize
    if sys.platform == "win32" or size < _MAPPED_BYTES:
        return np.zeros(shape, dtype)
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | _NO_RESERVE)
    except OSError as error:
        raise MemoryError(
            f"This machine cannot address a {shape[0]}×{shape[1]} R. "
            "RandomizedCholeskyQR().r_factor(A) leaves out its rows of zeros."
        ) from error
    return np.ndarray(shape, dtype, pages)
