"""LU and LDLᴴ without pivoting, after mixing by random butterflies."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.backend.threads import parallel_map, spans
from randnla.core.fields import component, count
from randnla.core.homes import public
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, real_dtype
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import check_dense_symmetry
from randnla.systems.base import LinearSolver
from randnla.systems.direct import DirectSolver, LDLFactors, LUFactors
from randnla.systems.pivoted import RandomizedLDL, RandomizedLU

_LEAF = 16  # the order up to which elimination goes a column at a time
_JITTER = 0.2  # of an angle about π/4: enough to be random, and little enough to mix evenly
_PANEL_ENTRIES = 2**15  # A panel stays in cache through all the levels.
_LEAST_PANEL = 16  # columns


class Butterfly(Operator):
    """A random unitary matrix of any order, as levels of rotations.

    Each level changes phases, rotates entry i with entry i + n/2, and interleaves the halves. For a
    power of two, log₂n levels are a recursive butterfly transformation. Otherwise the odd entry out
    moves to the front, and gets its turn.
    """

    def __init__(self, n: int, depth: int | None, dtype: DType, rng: Generator) -> None:
        super().__init__(dtype, (n, n), "the butterfly")
        depth = depth or n.bit_length() + 1
        angles = rng.uniform(math.pi / 4 - _JITTER, math.pi / 4 + _JITTER, (depth, n // 2, 1))
        self._cos = np.cos(angles).astype(real_dtype(dtype))
        self._sin = np.sin(angles).astype(real_dtype(dtype))
        self._phases = np.sign(standard_normal(rng, (depth, n), dtype))[:, :, None]

    @override
    def product(self, X: Array) -> Array:
        return self._by_panels(self._forward, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._by_panels(self._backward, Y)

    def _forward(self, X: Array) -> Array:
        top, bottom = _halves(len(X))
        first, second = _interleaved(len(X))
        for c, s, phases in zip(self._cos, self._sin, self._phases, strict=True):
            Y = X * phases
            X = np.empty_like(Y)
            X[0] = Y[-1]  # the odd entry out; if there is none, this is overwritten
            X[first] = c * Y[top] + s * Y[bottom]
            X[second] = s * Y[top] - c * Y[bottom]
        return X

    def _backward(self, X: Array) -> Array:
        top, bottom = _halves(len(X))
        first, second = _interleaved(len(X))
        for c, s, phases in zip(self._cos[::-1], self._sin[::-1], self._phases[::-1], strict=True):
            Y = np.empty_like(X)
            Y[-1] = X[0]
            Y[top] = c * X[first] + s * X[second]
            Y[bottom] = s * X[first] - c * X[second]
            X = Y * phases.conj()
        return X

    def _by_panels(self, levels: Callable[[Array], Array], X: Array) -> Array:
        out = np.empty(X.shape, np.result_type(self.dtype, X))

        def on_panel(span: tuple[int, int]) -> None:
            J = slice(*span)
            out[:, J] = levels(np.array(X[:, J], out.dtype, order="C"))

        width = max(_LEAST_PANEL, _PANEL_ENTRIES // len(X))
        parallel_map(on_panel, spans(X.shape[1], width))
        return out


def _halves(n: int) -> tuple[slice, slice]:
    """Return the rows that a level rotates with each other."""
    return slice(n // 2), slice(n // 2, n - n % 2)


def _interleaved(n: int) -> tuple[slice, slice]:
    """Return the rows that it moves them to."""
    return slice(n % 2, n, 2), slice(n % 2 + 1, n, 2)


@public
@frozen(kw_only=True, eq=False)
class ButterflyFactors:
    """A = leftᴴ·core·right, for unitary operators `left` and `right` and the factors `core`.

    Attributes
    ----------
    left, right
        The butterflies.
    core
        `LUFactors` or `LDLFactors`.
    """

    left: Operator
    core: LUFactors | LDLFactors
    right: Operator

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        return self.right.adjoint_product(self.core.solve(self.left.product(B)))


@frozen(kw_only=True)
class ButterflyLU(DirectSolver):
    """Mix the rows and the columns at random, so that LU needs no pivoting, and then refine.

    It is for machines where pivoting is the cost; on a CPU it is slower than LAPACK. Its growth is
    about n^1.5, so a matrix that is nearer singular than that allows, or is badly scaled, goes to
    `fallback`. A full factorisation::

        P, Q = two random butterflies
        LU = PAQᴴ, without pivoting
        x = QᴴU⁻¹L⁻¹Pb, refined

    Parameters
    ----------
    depth
        Levels of rotations. The default mixes every entry; 2 often does for a matrix without
        zeros.
    fallback
        Takes over if trial solves show the factors to be unsound.

    References
    ----------
    Parker (1995). Random butterfly transformations with applications in computational linear
    algebra. Murray et al. (2023), §5.2.1.
    """

    depth: int | None = count(None)
    fallback: LinearSolver = component(LinearSolver, RandomizedLU())
    _equilibrates: ClassVar[bool] = False  # Mixing would undo what that gains for small entries.

    @override
    def _factor(self, X: Array, A: Operator, rng: Generator) -> ButterflyFactors:
        left = Butterfly(len(X), self.depth, X.dtype, rng)
        right = Butterfly(len(X), self.depth, X.dtype, rng)
        mixed = left.product(right.product(X.conj().T).conj().T)
        L, U = _unpivoted_lu(mixed)
        order = np.arange(len(X))
        return ButterflyFactors(left=left, core=LUFactors(L=L, U=U, I=order, J=order), right=right)

    @override
    def _fallback(self, *, is_stable: bool) -> LinearSolver:
        return self.fallback


@frozen(kw_only=True)
class ButterflyLDL(DirectSolver):
    """`ButterflyLU` for a Hermitian matrix, with one butterfly on both sides, and a diagonal D.

    On a CPU it is slower than LAPACK. A full factorisation.

    Parameters
    ----------
    depth
        Levels of rotations. The default mixes every entry.
    fallback
        Takes over if trial solves show the factors to be unsound.
    """

    depth: int | None = count(None)
    fallback: LinearSolver = component(LinearSolver, RandomizedLDL())
    _equilibrates: ClassVar[bool] = False

    @override
    def _factor(self, X: Array, A: Operator, rng: Generator) -> ButterflyFactors:
        check_dense_symmetry(X, A)
        B = Butterfly(len(X), self.depth, X.dtype, rng)
        L, d = _unpivoted_ldl(B.product(B.product(X).conj().T))
        core = LDLFactors(L=L, D=np.diag(d), I=np.arange(len(X)))
        return ButterflyFactors(left=B, core=core, right=B)

    @override
    def _fallback(self, *, is_stable: bool) -> LinearSolver:
        return self.fallback


def _unpivoted_lu(X: Array) -> tuple[Array, Array]:
    _overwrite_with_lu(X)
    return np.tril(X, -1) + np.eye(len(X), dtype=X.dtype), np.triu(X)


def _overwrite_with_lu(X: Array) -> None:
    if len(X) <= _LEAF:
        for k in range(len(X) - 1):
            X[k + 1 :, k] /= X[k, k]
            X[k + 1 :, k + 1 :] -= np.outer(X[k + 1 :, k], X[k, k + 1 :])
        return

    # Factor the top block, solve for the two beside it, and factor the Schur complement.
    h = len(X) // 2
    top = X[:h, :h]
    _overwrite_with_lu(top)
    pivots = top.diagonal()
    np.fill_diagonal(top, np.where(pivots == 0, np.nan, pivots))  # The trial will see a NaN.
    X[:h, h:] = solve_triangular(top, X[:h, h:], lower=True, unit_diagonal=True, check_finite=False)
    X[h:, :h] = solve_triangular(top, X[h:, :h].T, trans="T", check_finite=False).T
    X[h:, h:] -= X[h:, :h] @ X[:h, h:]
    _overwrite_with_lu(X[h:, h:])


def _unpivoted_ldl(X: Array) -> tuple[Array, Array]:
    if len(X) <= _LEAF:
        L, U = _unpivoted_lu(X / 2 + X.conj().T / 2)
        return L, U.diagonal().real
    h = len(X) // 2
    L11, d1 = _unpivoted_ldl(X[:h, :h])
    W = solve_triangular(L11, X[:h, h:], lower=True, unit_diagonal=True, check_finite=False)
    L21 = W.conj().T / d1
    L22, d2 = _unpivoted_ldl(X[h:, h:] - L21 @ W)
    return np.block([[L11, np.zeros_like(W)], [L21, L22]]), np.append(d1, d2)
