"""Householder QR with pivots chosen a block at a time from a sketch."""

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.pivoting import LUPP, Pivoting
from randnla.core.checks import check_rank, check_tolerance
from randnla.core.events import observed, report
from randnla.core.fields import component, count, real
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.factorizations.base import PivotedQRDecomposer, PivotedQRResult, revealed_rank
from randnla.factorizations.elimination import Elimination
from randnla.factorizations.reflectors import SHARED_COLUMNS, Reflectors
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.skeleton.column_id import select
from randnla.norms.residual import RelativeError
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian


class Packed(NamedTuple):
    """LAPACK's form: R in the first `done` rows of `W`, and reflectors below its diagonal."""

    W: Array
    Q: Reflectors
    J: Array
    done: int

    def R(self, *, overwrite: bool = False) -> Array:
        """Return the rows of R that are done; with `overwrite`, at the cost of the reflectors."""
        R = self.W[: self.done] if overwrite else self.W[: self.done].copy("F")
        for j in range(self.done):
            R[j + 1 :, j] = 0
        return R


@frozen(kw_only=True)
class HQRRP(PivotedQRDecomposer):
    """Pivoted QR of any shape at nearly the speed of unpivoted QR. It can stop early.

    One sketch, updated as the factorisation goes, proposes each block of pivots; exact
    pivoting among those orders them and drops the spare ones. So the diagonal of R descends within
    a block, and can rise a little from one to the next. A full factorisation, even if it stops
    early.

    It is::

        Y = SA, for a sketch S of block_size + s rows
        until the rank or the tolerance is reached
            propose columns by pivoting(Y)
            factor them with exact pivoting, and keep the first block_size
            apply their reflectors to the rest of A, and downdate Y

    Parameters
    ----------
    sketch
        The distribution of S, whose entries are formed.
    pivoting
        Proposes the columns, from the sketch.
    block_size, s
        The pivots in a block, and the spare ones proposed.
    rank_tol
        The last rows of R are left out, up to this relative Frobenius error. By default it is
        rounding level: (8 + √m/2 + n/4)·eps for m ≥ n, or about 1,000 eps after a steep drop.

    References
    ----------
    Martinsson, Quintana-Ortí, Heavner and van de Geijn (2017). Householder QR factorization with
    randomization for column pivoting (HQRRP). Melnichenko, Murray, Killian, Demmel, Mahoney,
    Luszczek and Gates (2025). Anatomy of high-performance column-pivoted QR decomposition.
    Murray et al. (2023), §5.1.2.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    pivoting: Pivoting = component(Pivoting, LUPP())
    block_size: int = count(96)
    s: int = count(32, minimum=0)
    rank_tol: float | None = real(None)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> PivotedQRResult:
        """Factor A, or stop at rank `k` or at relative Frobenius error `tol`."""
        A = as_operator(A)
        tol = check_tolerance(tol)
        cap = min(A.shape) if k is None else check_rank(k, A)
        packed = self._pack(A, cap, tol, as_generator(rng))
        W, Q, J, done = packed
        R = packed.R()

        # Drop the last rows of R that are only rounding, or that `tol` does not need.
        rank, error = revealed_rank(R, A, self.rank_tol)
        if self.rank_tol is None and tol is not None and error > tol:
            rank = len(R)
        sizes = column_norms(R.T)
        left = norm(W[done:, done:]) if done < min(A.shape) else 0.0
        missed = left / (np.hypot(norm(sizes), left) or 1)
        truncation = Truncation.of_projection(sizes, RelativeError(missed, missed), rank, tol)
        converged = truncation.diagnostics(self, A)["converged"]
        r = truncation.rank
        return PivotedQRResult(
            Q=Q.columns(r),
            R=R[:r],
            J=J,
            rank=r,
            error=truncation.error,
            converged=converged,
            algorithm=self,
        )

    def _pack(self, A: Operator, cap: int, tol: float | None, rng: Generator) -> Packed:
        """Follow the pseudocode, to rank `cap` at most."""
        m, n = A.shape
        d = min(self.block_size + self.s, m, n)
        require_memory(m * (2 * n + cap + 2 * d), A.dtype, f"The QR factors of a {m}×{n} matrix")
        with quiet_blas(m * n if n >= SHARED_COLUMNS else None):
            # Y = GᴴA, where the columns of G are about unit vectors.
            G = draw(self.sketch, m, d, rng, A.dtype).toarray()
            work = Elimination(A, G * (d / m) ** 0.5)
            Q = Reflectors(m, A.dtype)
            target = tol * work.remainder() if tol else 0.0

            while work.done < cap:
                if tol and work.done and work.remainder() <= target:
                    break
                proposed = select(self.pivoting, work.sketch, min(d, n - work.done), rng)
                V, T = work.eliminate(proposed, min(self.block_size, cap - work.done))
                Q.append(V, T)
                report(total=math.ceil(cap / self.block_size))
            return Packed(work.finished(), Q, work.J, work.done)


@cost.register(HQRRP)
def _cost(algorithm: HQRRP, size: Size) -> float:
    sketching = costs.flops(1500 * size.m * size.n, size.dtype)  # with the pivots of each block
    return sketching + 2 * costs.qr(size.m, size.n, size.dtype)
