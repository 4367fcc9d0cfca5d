"""Several sketches from one read of the matrix (Murray et al., 2023, §2.6).

A stored matrix is read a band of rows at a time, and each band serves every product while it is
at hand. A matrix-free operator has no bands, and is applied once for each product. An operator on
the right is formed explicitly, as it should be narrow.
"""

from collections.abc import Sequence

from randnla.core.events import observed
from randnla.core.types import Array, MatrixLike
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.passes import RowPass
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import as_sketch


@observed
def power_sketch(A: MatrixLike, S: MatrixLike) -> tuple[Array, Array]:
    """Return ``A S`` and ``Aᴴ A S``, in one read of A.

    Parameters
    ----------
    A, S
        Matrices, or for S a tall `SketchOp`.

    Returns
    -------
    Y, Z
        The two products.

    Examples
    --------
    >>> A = rn.testing.gaussian((200, 30), rng=0)
    >>> S = rn.Gaussian()(30, 5, rng=1)
    >>> Y, Z = rn.power_sketch(A, S)
    >>> np.allclose(Z, A.T @ Y)
    True
    """
    A = as_operator(A)
    X = _on_the_right(A, S, "S")

    def of_band(band: Operator, _: slice) -> tuple[Array, Array]:
        Y = band @ X
        return Y, band.H @ Y

    return A.run_pass(RowPass(of_band, has_long_output=True))


@observed
def quadratic_sketch(A: MatrixLike, S: MatrixLike) -> Array:
    """Return ``Aᴴ A S``, in one read of A and without keeping ``A S``. For ``A Aᴴ S``, pass Aᴴ.

    Parameters
    ----------
    A, S
        Matrices, or for S a tall `SketchOp`.

    Returns
    -------
    Array
        The product.

    Examples
    --------
    >>> A = rn.testing.gaussian((200, 30), rng=0)
    >>> S = rn.Gaussian()(30, 5, rng=1)
    >>> np.allclose(rn.quadratic_sketch(A, S), A.T @ (A @ S))
    True
    """
    A = as_operator(A)
    X = _on_the_right(A, S, "S")
    return A.run_pass(RowPass(lambda band, _: (None, band.gram_product(X))))[1]


@observed
def two_sided_sketch(A: MatrixLike, S1: MatrixLike, S2: MatrixLike) -> tuple[Array, Array]:
    """Return ``A S1`` and ``S2 A``, in one read of A.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    S1, S2
        A tall and a wide `SketchOp`, or any matrices.

    Returns
    -------
    Y1, Y2
        The two products.

    Examples
    --------
    >>> A = rn.testing.gaussian((200, 30), rng=0)
    >>> S = rn.Gaussian()(30, 5, rng=1)
    >>> [Y.shape for Y in rn.two_sided_sketch(A, S, rn.SASO()(11, 200, rng=2))]
    [(200, 5), (11, 30)]
    """
    A = as_operator(A)
    X = _on_the_right(A, S1, "S1")
    pairs = [(_on_the_left(A, S2, "S2"), None)]
    Y1, (Y2,) = _in_one_read(A, X, pairs)
    return Y1, Y2


@observed
def core_sketch(
    A: MatrixLike, S1: MatrixLike, S2: MatrixLike, S3: MatrixLike, S4: MatrixLike
) -> tuple[Array, Array, Array]:
    """Return ``A S1``, ``S2 A`` and the core ``S3 A S4``, in one read of A.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    S1, S2, S3, S4
        Each a `SketchOp` or any matrix: S2 and S3 are wide, and the others tall.

    Returns
    -------
    Y1, Y2, Y3
        The three products.

    Examples
    --------
    >>> A = rn.testing.gaussian((200, 30), rng=0)
    >>> S = rn.Gaussian()(30, 5, rng=1)
    >>> T = rn.SASO()(11, 200, rng=2)
    >>> [Y.shape for Y in rn.core_sketch(A, S, T, T, S)]
    [(200, 5), (11, 30), (11, 5)]
    """
    A = as_operator(A)
    core = _on_the_left(A, S3, "S3"), _on_the_right(A, S4, "S4")
    pairs = [(_on_the_left(A, S2, "S2"), None), core]
    Y1, (Y2, Y3) = _in_one_read(A, _on_the_right(A, S1, "S1"), pairs)
    return Y1, Y2, Y3


def _in_one_read(
    A: Operator, X: Array, pairs: Sequence[tuple[SketchOp, Array | None]]
) -> tuple[Array, Sequence[Array]]:
    """Return ``A X``, and ``S A`` or ``S A T`` for each pair."""

    def of_band(band: Operator, rows: slice) -> tuple[Array, tuple[Array, ...]]:
        return band @ X, tuple(S[:, rows] @ (band if T is None else band @ T) for S, T in pairs)

    Y, sums = A.run_pass(RowPass(of_band, has_long_output=True))
    if not all(blocks.is_finite(total) for total in sums):
        raise ValueError("a sketch of A overflowed")
    return Y, sums


def _on_the_right(A: Operator, S: MatrixLike, name: str) -> Array:
    operator = as_operator(S, name=name)
    if operator.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must have {A.shape[1]} rows, but has shape {operator.shape}")
    return operator.toarray()


def _on_the_left(A: Operator, S: MatrixLike, name: str) -> SketchOp:
    operator = as_sketch(S, name)
    if operator.shape[1] != A.shape[0]:
        raise ValueError(f"{name} must have {A.shape[0]} columns, but has shape {operator.shape}")
    return operator
