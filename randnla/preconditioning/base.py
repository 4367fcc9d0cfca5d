"""The interface of preconditioners for G + μI, and the simplest of them."""

from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, MatrixLike, RNGLike, real_dtype
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cg_step, cost
from randnla.operators.views.hermitian import SelfAdjoint, check_semidefinite
from randnla.operators.views.sparse_hermitian import as_structured
from randnla.preconditioning.costs import FEWEST_STEPS


class PSDPreconditioner(Algorithm):
    """A way to approximate (G + μI)⁺, for a Hermitian positive semidefinite G.

    Built in: `ApproximateCholesky`, `Jacobi`, `NystromPreconditioner`, `SparseCholesky`.
    """

    @abstractmethod
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        """Return a Hermitian operator M that is positive definite on the range of G + μI.

        The nearer the nonzero eigenvalues of M(G + μI) are to each other, the better it is. A
        subclass may return anything that `as_operator` takes.
        """


@cost.register(PSDPreconditioner)
def _cost(preconditioner: PSDPreconditioner, size: Size) -> float:
    """That of a solve by PCG with it. Unless it bounds the steps, this is only the least."""
    return FEWEST_STEPS * cg_step(size)


@frozen(kw_only=True)
class Jacobi(PSDPreconditioner):
    """The reciprocals of the diagonal: nearly free, and all that a well-connected graph needs.

    No other scaling does much better. A matrix-free G pays a product for each entry.

    References
    ----------
    van der Sluis (1969). Condition numbers and equilibration of matrices.
    """

    @override
    @observed
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        G = as_structured(G, as_generator(rng))
        mu = check_real(mu, "mu")
        diagonal = G.diagonal().real.astype(np.float64)
        check_semidefinite(diagonal, G)
        return _Diagonal(reciprocals(np.maximum(diagonal, 0) + mu, G.dtype), G.dtype)


@frozen(eq=False)
class Given(PSDPreconditioner):
    """An operator that the user has made already. A result that names it is pickled without it."""

    M: Any = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Given, ()

    @override
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        return check_inverse(self.M, as_operator(G, name="G"))


def as_preconditioner(M: "MatrixLike | PSDPreconditioner") -> PSDPreconditioner:
    """Take the argument `M` of a function: an approximate inverse, or a way to make one."""
    return M if isinstance(M, PSDPreconditioner) else Given(M)


def inverse_by(
    preconditioner: PSDPreconditioner, G: Operator, mu: float, rng: Generator
) -> Operator:
    """Call any preconditioner, and check what it returns."""
    M = preconditioner(G, mu=mu, rng=rng)
    check_shapes(preconditioner, "preconditioner", M, M=G.shape)
    return check_inverse(M, G)


def check_inverse(M: MatrixLike, G: Operator) -> Operator:
    """View what is meant to be an approximate inverse of G."""
    M = as_operator(M, name="M")
    if M.shape != G.shape:
        raise ValueError(f"M must have the shape of {G.name}, {G.shape}, not {M.shape}")
    if M.dtype.kind == "c" and G.dtype.kind != "c":
        raise TypeError(f"M is complex, but {G.name} is real; convert {G.name} to complex")
    return M


def reciprocals(sizes: Array, dtype: DType) -> Array:
    """Return them within the range of `dtype`. A zero counts as the least size."""
    least = sizes.min()
    most = sizes.max()
    tiny = float(np.finfo(dtype).tiny)
    if not tiny <= least <= most <= 1 / tiny:
        least = sizes.min(initial=most or 1, where=sizes > 0)
        sizes = np.clip(np.maximum(sizes, least), tiny, 1 / tiny)
    return np.asarray(1 / sizes, real_dtype(dtype))


class _Diagonal(SelfAdjoint):
    def __init__(self, diagonal: Array, dtype: DType) -> None:
        super().__init__(dtype, (len(diagonal),) * 2, "the preconditioner")
        self._column = diagonal[:, None]

    @override
    def product(self, X: Array) -> Array:
        return self._column * X
