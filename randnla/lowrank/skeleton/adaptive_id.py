"""A column ID that grows until it meets a tolerance."""

import math
from functools import partial

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.gram_schmidt import orthogonalize
from randnla.classical.orthogonalization import fast_qr
from randnla.classical.pivoting import pivoted_triangle
from randnla.classical.span import Span
from randnla.core.checks import check_target
from randnla.core.events import observed, report
from randnla.core.fields import count
from randnla.core.scaling import column_norms
from randnla.core.streams import as_generator, draw_distinct, draw_key, normal_rows
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, require_rank
from randnla.lowrank.skeleton.column_id import (
    ColumnID,
    ColumnIDResult,
    id_result,
    sketched_id_cost,
    with_identity,
    with_rounding,
)
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost

_PROBES = 12
_SLACK = 64  # eps below `tol` at which to stop, which leaves room for the rounding errors of X
_TIGHTER = 0.99  # times the last bound: a goal just below it, which takes at least one more column


@frozen(kw_only=True)
class AdaptiveID(ColumnID):
    """Robust blockwise random pivoting: the choice when the rank is not known.

    Each step samples a block of columns by what is left of their norms, pivots within it, and keeps
    those that are not redundant, for one pass over A. The coefficients are the best for the columns
    chosen, and it meets `tol` down to about 1e-13.

    The paper downdates the norms, which fails below an error of 1e-7 and needs the entries. Here
    they are read from a small sketch of the residual. Until A − QB is small enough::

        draw columns C of A − QB, in proportion to their squared norms
        pivot on C, and add the leading pivots to J
        Qᵢ = orth(those columns);  Q, B = [Q, Qᵢ], [B; QᵢᴴA]

    Then X = B[:, J]⁻¹B.

    Parameters
    ----------
    block_size
        The columns that are sampled for each pass.

    References
    ----------
    Dong, Chen, Martinsson and Pearce (2023). Robust blockwise random pivoting: fast and accurate
    adaptive interpolative decomposition.
    """

    block_size: int = count(32)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        cap, tol = check_target(k, tol, A)
        estimator = FrobeniusErrorEstimator(A, rng, precise=bool(tol))

        # E = Gᴴ(A − QB) is a sketch of the residual, with about the same column norms.
        G = A.medium.block(m, partial(normal_rows, draw_key(rng), _PROBES, A.dtype))
        Q = Basis(m, A.dtype)
        Bh = Basis(n, A.dtype)
        J = np.arange(0)
        Eh = A.H @ G
        captured = 0.0
        steps = 0
        slack = min(_SLACK * eps(A.dtype), (tol or 0) / 2)
        while True:
            # Draw candidates, and keep those that are not redundant.
            b = min(self.block_size, n - len(J), 2 * (cap - len(J)))
            require_rank(A, len(J) + b)
            candidates = draw_distinct(_squared(column_norms(Eh.T)), b, rng, J)
            C = Q.project_out(A.columns(candidates))
            kept = _robust_pivots(C)[: cap - len(J)]

            # Extend Q and B, and take the new part out of E.
            Q_i = orthogonalize(Q, C[:, kept], rng)[0]
            Q.append(Q_i)
            Bh_i = A.H @ Q_i
            Bh.append(Bh_i)
            J = np.append(J, candidates[kept])
            Eh = Eh - Bh_i @ blocks.inner(Q_i, G)
            captured = math.hypot(captured, blocks.norm(Bh_i))
            steps += 1

            # At a fixed rank, the error is measured only at the end.
            is_last = (tol is None and report()) or len(J) == cap
            if tol is not None or is_last:
                error = estimator.projection(captured, lambda X: Q.times(Bh.inner(X)))
                is_met = tol is not None and (report(error.error) or error.bound <= tol - slack)
                if is_last or is_met or error.is_rounding(A.dtype):
                    break

        # In a basis that follows the order of J, dropping its last entries drops B's last rows.
        B = Bh.toarray().conj().T
        B = np.linalg.qr(B[:, J]).Q.conj().T @ B
        sizes = column_norms(B.T)
        goal = tol
        while True:  # Forming X adds rounding errors, which may call for a few more columns.
            truncation = Truncation.of_projection(sizes, error, cap, goal)._replace(tol=tol)
            r = truncation.rank
            X = with_identity(Span(B[:r, J[:r]]).solve(B[:r]), J[:r])
            whole = with_rounding(truncation, B[:r], X, J[:r])
            if whole.suffices or goal is None or r == len(J):
                return id_result(self, A, X, J[:r], whole, steps)
            goal = _TIGHTER * truncation.bound or None


def _squared(sizes: Array) -> Array:
    return np.asarray((sizes / (sizes.max() or 1)) ** 2)


def _robust_pivots(C: Array) -> Array:
    """Return the pivots of b columns for as long as 1/b of their weight is still left."""
    R, order = pivoted_triangle(fast_qr(C)[1])
    left = np.cumsum(_squared(column_norms(R.T))[::-1])[::-1]
    return order[: np.count_nonzero(left >= left[0] / C.shape[1])]


@cost.register(AdaptiveID)
def _cost(algorithm: AdaptiveID, size: Size) -> float:
    return sketched_id_cost(size)
