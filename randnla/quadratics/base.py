"""The interface of solvers of (G + μI)x = h, and how their answers are judged."""

from abc import abstractmethod
from functools import partial
from typing import Any, Protocol

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.results import Result
from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators.base import Operator
from randnla.operators.hermitian import as_square


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QuadraticResult(Result):
    """The solution of (G + μI)x = h.

    Attributes
    ----------
    x
        The solution, with the shape of h.
    residual_norm
        ‖h − (G + μI)x‖, recomputed, for each right-hand side; or ``None`` if that would have cost
        more than the solve.
    rank
        That of the approximation to G, or ``None`` if there was none.
    iterations, converged, algorithm
        The solver's steps; whether the tolerance was met; the object that computed it.
    """

    x: Array
    residual_norm: Any
    rank: int | None
    iterations: int
    converged: bool
    algorithm: Any


class PreparedQuadratic(Protocol):
    """What `QuadraticSolver.prepare` returns."""

    def __call__(
        self, h: ArrayLike, *, tol: float | None = None, maxiter: int | None = None
    ) -> QuadraticResult:
        """Solve for one right-hand side, or several."""


class QuadraticSolver(Algorithm):
    """A way to minimise xᴴ(G + μI)x − 2 Re(hᴴx), for a positive semidefinite G."""

    @abstractmethod
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        """Solve (G + μI)x = h to a relative residual of `tol`, in at most `maxiter` iterations."""

    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        """Do the work that depends only on G and μ, and return a solver for right-hand sides.

        It keeps a reference to G, which must not change. A subclass that does not override this
        gets a solver that starts afresh each time.
        """
        return partial(self, as_square(G, "G"), mu=check_real(mu, "mu"), rng=as_generator(rng))


def check_side(h: ArrayLike, G: Operator) -> Array:
    """Check a right-hand side, and put it in the dtype of the solution."""
    h = check_vectors(h, "h", G.shape[0], G)
    return h.astype(np.result_type(G.dtype, h), copy=False)


def judge(
    algorithm: object,
    G: Operator,
    mu: float,
    h: Array,
    x: Array,
    tol: float | None,
    size: float,
    advice: str,
) -> dict[str, Any]:
    """Recompute the residual, and warn if it misses `tol`. `size` is about ‖G‖.

    Without `tol` it must be at rounding level. It must also be small beside h, for a huge x would
    put any residual at that level.
    """
    Gx = G @ x
    r, h_norm, x_norm, Gx_norm = (
        column_norms(v.reshape(len(h), -1)) for v in (h - Gx - mu * x, h, x, Gx)
    )
    size, unit = max(size, float(ratio(Gx_norm, x_norm).max())) + mu, eps(x.dtype)
    rounding = (16 + len(h) ** 0.5) * unit * (h_norm + size * x_norm)
    limit = np.minimum(rounding, unit**0.25 * h_norm) if tol is None else tol * h_norm
    if not (converged := bool((r <= limit).all())):
        if (r <= rounding).all():
            advice = "That is rounding level: G + μI is too near singular. Raise mu or tol."
        target = "working precision" if tol is None else f"tol={tol:.2e}"
        warn_unconverged(
            f"{type(algorithm).__name__} reached a relative residual of "
            f"{ratio(r, h_norm).max():.2e}, not {target}. {advice}"
        )
    residual = float(r[0]) if h.ndim == 1 else r
    return {"x": x, "residual_norm": residual, "converged": converged, "algorithm": algorithm}
