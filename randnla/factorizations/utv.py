"""UTV factorisations: A = U T Vᴴ with triangular T, whose diagonal follows the singular values."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import get_blas_funcs
from typing_extensions import override

from randnla.backend.lapack import apply_reflectors, reflect_panel
from randnla.classical.gram_schmidt import completed
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_indices, check_rank, check_tolerance
from randnla.core.components import check_shapes
from randnla.core.events import observed, report
from randnla.core.fields import component, count
from randnla.core.results import TupleResult
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, in_double
from randnla.factorizations.base import DirectPivotedQR, PivotedQRDecomposer, dense_copy
from randnla.factorizations.hqrrp import HQRRP
from randnla.factorizations.reflectors import Reflectors
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.norms.residual import RelativeError
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class UTVResult(TupleResult, tuple[Array, Array, Array], unpacks="U, T, Vh"):
    """Unpacks to ``U, T, Vh``. The diagonal of T is real and not negative.

    Attributes
    ----------
    U, Vh
        The orthonormal factors, on either side of the triangle ``T``.
    error, converged
        The relative Frobenius error of an early stop, and whether it met `tol`.
    algorithm
        The object that computed it.
    """

    U: Array
    T: Array
    Vh: Array
    error: float = 0.0
    converged: bool = True
    algorithm: Any


class UTVDecomposer(Algorithm):
    """A way to compute A = U T Vᴴ, with orthonormal U and V and a square, triangular T.

    Built in: `DirectUTV`, `PowerURV`, `QLP`, `RandUTV`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, rng: RNGLike = None) -> UTVResult | Any:
        """Return U, T and Vh, where T has order min(m, n)."""


@frozen(kw_only=True)
class DirectUTV(UTVDecomposer):
    """LAPACK's SVD, which is a UTV with diagonal T: for small matrices. A full factorisation."""

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> UTVResult:
        A = as_operator(A)
        U, s, Vh = DirectSVD()(A, min(A.shape))
        return UTVResult(U=U, T=np.diag(s).astype(U.dtype), Vh=Vh, algorithm=self)


@frozen(kw_only=True)
class QLP(UTVDecomposer):
    """Pivoted QR of A, then of the adjoint of its R: cheap, and the only UTV with lower T.

    With the default `second`, the diagonal descends. A full factorisation.

    Parameters
    ----------
    first, second
        The factorisation of A, and that of Rᴴ.

    References
    ----------
    Stewart (1999). The QLP approximation to the singular value decomposition.
    Murray et al. (2023), §5.1.3.
    """

    first: PivotedQRDecomposer = component(PivotedQRDecomposer, HQRRP(rank_tol=0))
    second: PivotedQRDecomposer = component(PivotedQRDecomposer, DirectPivotedQR(rank_tol=0))

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> UTVResult:
        A = as_operator(A)
        rng = as_generator(rng)
        Q1, R1, J1, error1 = _economic(self.first, A, rng)
        Q2, R2, J2, error2 = _economic(self.second, as_operator(R1.conj().T), rng)

        # A[:, J₁] = Q₁R₁ and R₁ᴴ[:, J₂] = Q₂R₂, so A[:, J₁] = Q₁[:, J₂] R₂ᴴ Q₂ᴴ.
        U = Q1[:, J2]
        V = Q2[np.argsort(J1)]
        return _result(self, U, R2.conj().T, V.conj().T, error=math.hypot(error1, error2))


@frozen(kw_only=True)
class PowerURV(UTVDecomposer):
    """V from `q` steps of subspace iteration on all directions at once, then unpivoted QR of AV.

    The simplest UTV, but slower than LAPACK's SVD on a CPU. A full factorisation.

    Parameters
    ----------
    q
        The number of steps, each a product with A and one with Aᴴ.

    References
    ----------
    Gopal and Martinsson (2018). The PowerURV algorithm for computing rank-revealing full
    factorizations. Murray et al. (2023), §5.1.3.
    """

    q: int = count(2, minimum=0)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> UTVResult:
        X = dense_copy(as_operator(A), copies=5)
        rng = as_generator(rng)

        # A wide matrix is first made square: A = XPᴴ.
        P = None
        if len(X) < X.shape[1]:
            P, R = blocks.qr(X.conj().T)
            X = R.conj().T

        n = X.shape[1]
        V = blocks.qr(standard_normal(rng, (n, n), X.dtype))[0]
        for _ in range(self.q):
            V = X.conj().T @ blocks.qr(X @ V)[0]
            V = blocks.qr(V)[0]
        U, T = blocks.qr(X @ V)

        if P is not None:
            V = P @ V
        return _result(self, U, T, V.conj().T)


@frozen(kw_only=True)
class RandUTV(UTVDecomposer):
    """Rotate the leading singular directions of what is left to the front, a block at a time.

    The usual choice: the diagonal is close to the singular values, and it can stop early. A full
    factorisation, even then.

    With T = A at first, and X the part of T below and right of the finished blocks, it is::

        until the rank or the tolerance is reached
            Y = (XᴴX)^q XᴴG, for block_size Gaussian columns G
            rotate T from the right by the Q of Y
            rotate it from the left by the Q of the first block_size columns of X
            make the new diagonal block diagonal, by its SVD

    Parameters
    ----------
    q
        Steps of power iteration for each block.
    block_size
        The order of the diagonal blocks of T, which are themselves diagonal.

    References
    ----------
    Martinsson, Quintana-Ortí and Heavner (2019). randUTV: a blocked randomized algorithm for
    computing a rank-revealing UTV factorization. Murray et al. (2023), §5.1.3.
    """

    q: int = count(1, minimum=0)
    block_size: int = count(96)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> UTVResult:
        """Factor A, or stop at rank `k` or at relative Frobenius error `tol`."""
        A = as_operator(A)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        m, n = A.shape
        cap = min(A.shape) if k is None else check_rank(k, A)
        T = dense_copy(A, copies=4)
        total = norm(T)

        # U and V are each a product of reflectors, times a block diagonal matrix.
        U = Reflectors(m, A.dtype)
        V = Reflectors(n, A.dtype)
        U_blocks = []
        V_blocks = []

        i = 0  # the rows and columns that are finished
        while i < cap:
            if tol and i and norm(T[i:, i:]) <= tol * total:
                break
            b = min(self.block_size, m - i, n - i)
            block = slice(i, i + b)
            rest = slice(i + b, None)

            # From the right, rotate the leading right singular directions to the front.
            Y = self._leading_directions(T[i:, i:], b, rng)
            H = reflect_panel(Y)
            V.append(Y, H)
            apply_reflectors(Y, H, T[:, i:], right=True)

            # From the left, make those columns triangular.
            panel = T[i:, block].copy("F")
            H = reflect_panel(panel)
            U.append(panel, H)
            apply_reflectors(panel, H, T[i:, rest], adjoint=True)

            # Make the triangle diagonal.
            W, s, Zh = _small_svd(np.triu(panel[:b]))
            Z = Zh.conj().T
            T[block, rest] = _multiply(W, T[block, rest], adjoint=True)
            T[:i, block] = _multiply(T[:i, block], Z)
            T[i:, block] = 0
            T[block, block] = np.diag(s)
            U_blocks.append(W)
            V_blocks.append(Z)

            i += b
            report(total=math.ceil(cap / self.block_size))

        # Keep the rows that the rank or the tolerance calls for.
        missed = norm(T[i:, i:]) / (total or 1) if i < min(m, n) else 0.0
        sizes = column_norms(T[:i].T)
        truncation = Truncation.of_projection(sizes, RelativeError(missed, missed), cap, tol)
        r = truncation.rank
        if r == n:
            core = T[:r]
            Vh = V.columns(n, V_blocks).conj().T
        else:  # Fold the rest of each row into the triangle.
            core, Ph = scipy.linalg.rq(T[:r], mode="economic") if r else (T[:0, :0], T[:0])
            Vh = V.times(Ph.conj().T, V_blocks).conj().T
        converged = truncation.diagnostics(self, A)["converged"]
        left = U.columns(i, U_blocks)[:, :r]
        return _result(self, left, core, Vh, error=truncation.error, converged=converged)

    def _leading_directions(self, X: Array, b: int, rng: Generator) -> Array:
        """Return (XᴴX)^q XᴴG, with its columns kept apart."""
        X = np.asfortranarray(X)
        G = standard_normal(rng, (len(X), b), X.dtype)
        Y = _multiply(X, G, adjoint=True)
        for _ in range(self.q):
            Z = _multiply(X, blocks.qr(Y)[0])
            Y = _multiply(X, blocks.qr(Z)[0], adjoint=True)
        return Y


def _small_svd(R: Array) -> tuple[Array, Array, Array]:
    """Work in double precision: QR iteration's many rotations cost the vectors up to 100 eps."""
    W, s, Zh = scipy.linalg.svd(R.astype(in_double(R.dtype), copy=False), lapack_driver="gesvd")
    return W.astype(R.dtype, copy=False), s, Zh.astype(R.dtype, copy=False)


def _economic(
    qr: PivotedQRDecomposer, A: Operator, rng: Generator
) -> tuple[Array, Array, Array, float]:
    """Return Q, R, J and the error of a pivoted QR, padded to min(m, n) with zero rows of R."""
    m, n = A.shape
    result = qr(A, rng=rng)
    check_shapes(qr, "the pivoted QR", result, Q=(m, "k"), R=("k", n), J=(n,))
    Q, R = (np.asarray(blocks.adopt(factor, A, "the pivoted QR")) for factor in result[:2])
    J = check_indices(result[2], n, n, "the pivoted QR")
    R = np.pad(R, ((0, min(m, n) - len(R)), (0, 0)))
    return completed(Q, min(m, n), rng), R, J, getattr(result, "error", 0.0)


def _multiply(X: Array, Y: Array, *, adjoint: bool = False) -> Array:
    """Multiply through SciPy's BLAS, which the reflectors use: NumPy's threads would fight it."""
    if not (X.size and Y.size):
        return (X.T if adjoint else X) @ Y
    return np.asarray(get_blas_funcs("gemm", (X, Y))(1, X, Y, trans_a=2 * adjoint))


def _result(algorithm: object, U: Array, T: Array, Vh: Array, **diagnostics: Any) -> UTVResult:
    """Move the phases of the diagonal into U."""
    phase = np.where(T.diagonal() == 0, 1, np.sign(T.diagonal()))
    T = T * phase.conj()[:, None]
    np.fill_diagonal(T, T.diagonal().real)
    return UTVResult(U=U * phase, T=T, Vh=Vh, algorithm=algorithm, **diagnostics)


@cost.register(DirectUTV)
def _direct_cost(algorithm: DirectUTV, size: Size) -> float:
    reducing = 2 * costs.qr(size.m, size.n, size.dtype)
    return reducing + costs.flops(15 * size.n**3, size.dtype)  # the SVD of the triangle


@cost.register(RandUTV)
def _randomized_cost(algorithm: RandUTV, size: Size) -> float:
    # Its narrow blocks make each entry dear, as if there were 700 more columns.
    return costs.flops(10 * size.m * size.n * (size.n + 700), size.dtype)
