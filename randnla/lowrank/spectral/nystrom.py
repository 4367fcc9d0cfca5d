"""The Nyström approximation of a positive semidefinite matrix, from a general sketch."""

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_svd import wide_svd
from randnla.classical.gram_schmidt import completed, orthogonalize
from randnla.core.checks import check_target
from randnla.core.events import observed, report
from randnla.core.fields import component, count
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, require_rank
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog, explicit
from randnla.lowrank.results import EVDResult, evd_result
from randnla.lowrank.spectral.evd import EVDecomposer, small_evd
from randnla.norms.residual import FrobeniusErrorEstimator, Probes
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.hermitian import as_hermitian, check_semidefinite

_FIRST_WIDTH = 32


@frozen(kw_only=True)
class NystromEVD(EVDecomposer):
    """The eigenpairs of (AS)(SᴴAS)†(AS)ᴴ, for a positive semidefinite A: the monograph's EVD2.

    The most accurate use of each product with such a matrix. Its eigenvalues are never too high.
    Given `tol`, the sketch grows by half until it is met, which it can be down to about 1e-13.

    The monograph keeps the core definite by a shift, which costs about n·eps in accuracy. Here the
    directions in which the core is only rounding error are left out instead.

    At a fixed rank::

        S = orth(tsog(A, k + s));  Y = AS
        d, W = eigh(SᴴY), without the d that are rounding errors
        V, σ = the left factors of svd(YW diag(d)^−½)
        w = σ², and keep the leading k pairs

    Parameters
    ----------
    tsog
        Makes S, which is then orthonormalised. Power iteration helps when the decay is slow.
    s
        Oversampling: S gets this many columns beyond k, where A has room.

    References
    ----------
    Tropp, Yurtsever, Udell and Cevher (2017). Fixed-rank approximation of a positive-semidefinite
    matrix from streaming data. Frangella, Tropp and Udell (2023). Randomized Nyström
    preconditioning. Murray et al. (2023), §4.2.2.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1(p=0))
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        return self._decompose(A, k, tol, rng, is_measured=True)

    @observed
    def _unmeasured(self, A: Operator, k: int, *, rng: Generator) -> EVDResult:
        """Do as a call does, without the products that only estimate the error."""
        return self._decompose(A, k, None, rng, is_measured=False)

    def _decompose(
        self, A: MatrixLike, k: int | None, tol: float | None, rng: RNGLike, *, is_measured: bool
    ) -> EVDResult:
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        n = A.shape[0]
        cap, tol = check_target(k, tol, A)
        none = np.zeros((n, 0), A.dtype)
        probes = None if is_measured else Probes(none, none, None)
        estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None, probes=probes)

        most = min(cap + self.s, n)
        S = Basis(n, A.dtype)
        Y = Basis(n, A.dtype)
        steps = 0
        while True:
            # Extend the orthonormal sketch S, and Y = AS.
            width = most if tol is None else min(most, max(_FIRST_WIDTH, 3 * S.width // 2))
            require_rank(A, width)
            S_i = explicit(checked_tsog(self.tsog, A, width - S.width, rng), A)
            S_i = orthogonalize(S, S_i, rng)[0]
            S.append(S_i)
            Y.append(A @ S_i)
            steps += 1

            # FFᴴ = Y(SᴴY)†Yᴴ. If F is much narrower than S, then A has no more rank to give.
            F = nystrom_factor(S.inner(Y.toarray()), Y, A)
            error = estimator.measure(F, F.conj().T)
            is_spent = width == most or F.shape[1] + self.s < width
            if report(error.error) or is_spent or error.bound <= (tol or 0):
                break
        if not estimator.is_off:
            _check_residual(estimator.probes, F, A)

        w, V = factor_eigenpairs(F, cap if tol is None else 0, rng)
        truncation = Truncation.of_factors(estimator, V, (V * w).conj().T, cap, tol)
        diagnostics = truncation.diagnostics(self, A, steps if tol else 0)
        return evd_result(w, V, truncation.rank, diagnostics)


def factor_eigenpairs(F: Array, width: int, rng: Generator) -> tuple[Array, Array]:
    """Return the eigenpairs of FFᴴ, padded with zero eigenvalues to at least `width`."""
    _, s, Vh = wide_svd(F.conj().T)
    return np.pad(s**2, (0, max(0, width - len(s)))), completed(Vh.conj().T, width, rng)


def nystrom_factor(core: Array, Y: Basis, A: Operator) -> Array:
    """Return F with FFᴴ = Y core† Yᴴ."""
    d, W = small_evd(core, "largest")
    check_semidefinite(d, A)
    # A negative eigenvalue shows how large the rounding errors are.
    kept = d > max(2 * eps(A.dtype) * d[0], -2 * d[-1])
    return Y.times(W[:, kept] / np.sqrt(d[kept]))


def _check_residual(probes: Probes, F: Array, A: Operator) -> None:
    """Require A − FFᴴ to be semidefinite on the probes, as it is if A is."""
    whole = blocks.inner(probes.G, probes.AG)
    part = blocks.inner(F, probes.G)
    check_semidefinite(small_evd(whole - part.conj().T @ part)[0], A, blocks.norm(whole))
