"""Cholesky factorisation, dense or sparse, behind the interface of quadratic solvers."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.linalg
from attrs import frozen
from scipy.sparse import csr_array, diags_array
from typing_extensions import override

from randnla.core.checks import check_real
from randnla.core.events import as_one_call, observed
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, RNGLike, eps
from randnla.lowrank.spectral.evd import small_evd
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import (
    Regularised,
    as_square,
    check_dense_symmetry,
    check_semidefinite,
    check_sparse_symmetry,
)
from randnla.operators.views.row_balance import PRINTED
from randnla.operators.views.scaled import Scaled
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning.base import reciprocals
from randnla.preconditioning.superlu import NOISE, SparseLU, are_sound
from randnla.quadratics.base import (
    Prepared,
    PreparedQuadratic,
    QuadraticResult,
    QuadraticSolver,
    Solve,
    check_side,
    solve_once,
)
from randnla.quadratics.equilibration import ResidualMetric, is_graded
from randnla.quadratics.factoring import REGULAR, RESOLVED, trial
from randnla.quadratics.progress import Progress

_CLEARLY = 4  # Eigenvalues that are noise lower the residual by less than this factor.
_ROUNDING = 8  # eps of the largest eigenvalue: the noise in the others, besides that of long sums

Inverse = Callable[[Array], Array]


@frozen(kw_only=True)
class DirectPSD(QuadraticSolver):
    """Cholesky factorisation of G + μI: for small matrices, and those far from low rank.

    A full factorisation: it makes a dense copy of G, or gives a sparse one to SuperLU. It turns to
    double precision where single would lose more than three digits. If G + μI is singular to within
    (8 + √n)·eps of its norm, it takes the solution of least norm from the eigenvectors of a dense
    copy. Rounding in G beyond that may pass for an eigenvalue, and x is then another solution.

    `maxiter` caps the steps of iterative refinement, which starts from `x0` if G + μI is clearly
    definite. That saves none of the factorisation, and a solver that is `updated` factors afresh.
    """

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        return solve_once(self, G, h, mu, x0, tol, maxiter, None)

    @override
    @as_one_call
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        G, mu = as_square(G, "G"), check_real(mu, "mu")
        with suppress(np.linalg.LinAlgError):
            return prepare_sparse(self, G, mu)
        return prepare_dense(self, G, mu)

    @observed
    def _solve(
        self,
        G: Operator,
        mu: float,
        size: float,
        inverse: "Inverse | _NearlySingular",
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        metric: ResidualMetric | None = None,
        in_double: bool = False,
    ) -> QuadraticResult:
        h, H, metric = (
            check_side(h, G),
            Regularised(G, mu, 0.0),
            metric or ResidualMetric(columns=(size,)),
        )

        def refined(inverse: Inverse, x0: Array | None = None) -> Progress:
            progress = Progress(H, h, tol, maxiter, metric)
            progress.in_double = in_double
            progress.warm_start(x0, mu)
            progress.refine(inverse)
            if progress.best_error().any():
                progress.trust_if_settled(inverse, REGULAR)
            return progress

        if isinstance(inverse, _NearlySingular):
            progress = inverse.best(refined)
        else:
            progress = refined(inverse, x0)
        advice = "G + μI is singular and h is not in its range. Raise mu, or use rn.lstsq."
        return QuadraticResult(rank=None, **progress.diagnostics(self, advice))


def prepare_dense(solver: DirectPSD, G: Operator, mu: float) -> PreparedQuadratic:
    """Use LAPACK, on a dense copy."""
    n = G.shape[0]
    require_memory(3 * n * n, G.dtype, f"Factoring a {n}×{n} matrix", "Use NystromPCG.")
    H = G.toarray()
    check_dense_symmetry(H, G)
    H[np.diag_indices(n)] += mu
    size, diagonal, double = norm(H), H.diagonal().real, np.result_type(H, np.float64)
    metric = ResidualMetric.of(Regularised(G, mu, 0.0)) if is_graded(np.abs(diagonal)) else None
    solve = partial(solver._solve, G, mu, size, metric=metric)
    inverse, pivots = _cholesky(H)
    is_ridged = pivots.all() and mu > NOISE * eps(H.dtype) * diagonal.max()
    is_regular = is_ridged or are_sound(pivots, diagonal)
    is_resolved = H.dtype == double or (is_regular and _drift(inverse, H) <= RESOLVED)
    if not is_resolved and fits_in_memory(4 * n * n, double):
        H = G.toarray().astype(double)
        H[np.diag_indices(n)] += mu
        (inverse, pivots), solve = _cholesky(H), partial(solve, in_double=True)
    if pivots.all() and (is_regular or (not mu and _is_grounded(H, G.dtype))):
        return _prepared(solver, G, mu, partial(solve, inverse))
    nearly_singular = _NearlySingular(H, mu, G, inverse if pivots.all() else None)
    return _prepared(solver, G, mu, partial(solve, nearly_singular))


def prepare_sparse(solver: DirectPSD, G: Operator, mu: float) -> PreparedQuadratic:
    """Use SuperLU, or raise `LinAlgError` unless G is sparse and G + μI clearly definite."""
    if (entries := sparse_entries(G)) is None:
        raise np.linalg.LinAlgError("G is not sparse")
    check_sparse_symmetry(entries, G)
    check_semidefinite(diagonal := entries.diagonal().real.astype(np.float64), G)
    lu, diagonal = SparseLU(entries + diags_array(np.full(G.shape[0], mu)), True), diagonal + mu
    pivots = lu.pivots()
    is_regular = are_sound(pivots, diagonal)
    if not is_regular and not mu and (pivots > 0).all():
        is_regular = SparseHermitian(entries).is_grounded()
    if not is_regular:
        raise np.linalg.LinAlgError("G + μI is singular or indefinite")
    metric = ResidualMetric.of(Regularised(G, mu, 0.0))
    solve = partial(solver._solve, G, mu, metric.size, lu.solve, metric=metric, in_double=True)
    return _prepared(solver, G, mu, solve)


def _prepared(solver: DirectPSD, G: Operator, mu: float, solve: Solve) -> PreparedQuadratic:
    return Prepared(solver, G, mu, solve, rng=0)  # Nothing in it is random.


class _NearlySingular:
    """H = G + μI, whose least eigenvalues may or may not be rounding errors."""

    def __init__(self, H: Array, mu: float, G: Operator, cholesky: Inverse | None) -> None:
        self._H, self._mu, self._G, self._cholesky = H, mu, G, cholesky
        diagonal = np.abs(H.diagonal())[:, None]
        self._s = np.sqrt(reciprocals(diagonal, H.dtype)) if is_graded(diagonal) else None
        if cholesky is None:
            self._eigenpairs  # noqa: B018 (They show whether G is indefinite.)

    def best(self, refined: Callable[[Inverse], Progress]) -> Progress:
        """Take the solution of least norm, unless the eigenvalues that it drops prove to be real.

        A ridge says that they are meant to be.
        """
        full = self._cholesky or self._inverse
        if self._mu and self._cholesky and not (first := refined(full)).best_error().any():
            return first
        best = refined(self._pseudoinverse)
        if self._s is not None and not self._mu:
            best = _better(refined(self._least_norm), best, 1)
        return _better(best, refined(full), _CLEARLY) if best.best_error().any() else best

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array, Array]:
        """Return w and V with H⁻¹ = V diag(1/w) Vᴴ, and which of w are above the noise."""
        s, n = self._s, len(self._H)
        w, V = small_evd(self._H if s is None else s * self._H * s.T, "largest")
        if s is None:
            check_semidefinite(w - self._mu, self._G, float(w[0]))
        else:
            V = s * V
            check_semidefinite(w / column_norms(V) ** 2, self._G, norm(self._H))
        return w, V, w > max((_ROUNDING + n**0.5) * eps(self._G.dtype) * w[0], -2 * w[-1])

    @cached_property
    def _null_space(self) -> Array:
        _, V, kept = self._eigenpairs
        return np.linalg.qr(V[:, ~kept]).Q

    def _inverse(self, h: Array) -> Array:
        w, V, _ = self._eigenpairs
        return V @ ratio(V.conj().T @ h, w[:, None])

    def _pseudoinverse(self, h: Array) -> Array:
        w, V, kept = self._eigenpairs
        return V @ ratio(V.conj().T @ h, (w * kept)[:, None])

    def _least_norm(self, h: Array) -> Array:
        """Scaling changes which solution is the shortest, so take the null space out again."""
        N = self._null_space
        x = self._pseudoinverse(h - N @ (N.conj().T @ h))
        return x - N @ (N.conj().T @ x)


def _better(first: Progress, second: Progress, margin: float) -> Progress:
    """Prefer the first, unless the second is better by this factor."""
    return second if margin * second.best_error().max() < first.best_error().max() else first


def _cholesky(H: Array) -> tuple[Inverse, Array]:
    """Return the inverse as a function, and the pivots, which are zeros if it broke down."""
    R, info = scipy.linalg.get_lapack_funcs("potrf", (H,))(H)
    pivots = R.diagonal().real ** 2 if not info else np.zeros(len(H), R.real.dtype)
    return partial(scipy.linalg.cho_solve, (R, False), check_finite=False), pivots


def _is_grounded(H: Array, dtype: DType) -> bool:
    """Ask the graph of H, whose entries were given in `dtype`, if its diagonal may dominate."""
    sizes = np.abs(H).sum(axis=1)
    if (2 * H.diagonal().real < (1 - PRINTED) * sizes).any():
        return False
    return SparseHermitian(csr_array(H, dtype=dtype)).is_grounded()


def _drift(inverse: Inverse, H: Array) -> float:
    s = np.sqrt(reciprocals(H.diagonal().real[:, None], H.dtype))
    unit = Scaled(as_operator(H), s, s)
    return trial(lambda B: inverse(B / s) / s, unit, len(H) ** 0.5, as_generator(0))[0]
