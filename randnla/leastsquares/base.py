"""The interface of least-squares drivers, and their result."""

from abc import ABC, abstractmethod
from typing import Any

from attrs import frozen
from numpy.typing import ArrayLike

from randnla.core.results import Result
from randnla.core.types import Array, MatrixLike, RNGLike


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class LeastSquaresResult(Result):
    """A solution of min ‖Ax − b‖² + μ‖x‖², and how far to trust it.

    With several right-hand sides, `residual_norm` and `backward_error` have an entry for each.

    Attributes
    ----------
    x
        The solution; the one of least norm if there are many.
    residual_norm
        ‖b − Ax‖, recomputed, without the penalty.
    rank
        The numerical rank of A, or of [A; √μI], or ``None`` if the method cannot tell.
    backward_error
        An estimate of the least relative change to A and b that makes `x` exact. It refers to
        the problem without the directions that `rank` leaves out.
    iterations
        Steps of the iterative solver, in all.
    converged
        Whether the tolerance was met.
    algorithm
        The object that computed it.
    """

    x: Array
    residual_norm: Any
    rank: int | None
    backward_error: Any
    iterations: int
    converged: bool
    algorithm: Any


class LeastSquaresSolver(ABC):
    """A way to minimise ‖Ax − b‖² + μ‖x‖²."""

    @abstractmethod
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        mu: float = 0.0,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        """Solve to a backward error of `tol`, in at most `maxiter` iterations.

        `b` is a vector, or a matrix whose columns are right-hand sides.
        """
