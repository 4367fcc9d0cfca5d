"""The routes of `solve_psd`."""

import math
from typing import Any

import numpy as np
from attrs import frozen
from scipy.sparse import csr_array

from randnla.core.algorithm import Algorithm
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.row_balance import PRINTED
from randnla.operators.views.sparse_hermitian import SparseHermitian, checked_hermitian
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.cholesky import SparseCholesky
from randnla.quadratics.base import QuadraticResult
from randnla.quadratics.direct import DirectPSD
from randnla.quadratics.equilibration import spread
from randnla.quadratics.nystrom_pcg import HARD, NystromPCG
from randnla.quadratics.preconditioned import PreconditionedPSD, settled_by
from randnla.routes import costs
from randnla.routes.base import Because, FirstConverged, Route
from randnla.routes.fallback import IterateOrFactor
from randnla.routes.sparse_psd import SparseTrials

_SMALL = 4000  # the order up to which Cholesky is as fast as a successful trial of low rank
_DENSE_COPIES = 4  # of G, that `DirectPSD` may hold
_TRIAL_SHARE = 12  # A trial of rank n/12 that fails adds under a tenth to Cholesky's flops.
_FACTOR_BYTES = 2**31
_SKETCH_COPIES = 4  # of its factor, that `NystromEVD` holds
_MATRIX_FREE_RANK = 256  # Each unit of rank costs as much there as a step does.
_SPARSE_SHARE = 4  # With under a quarter of its entries, products are cheaper than columns.
_RANK_SHARE = 4  # Beyond a rank of n/4, an approximation costs as much as factoring would.
_TO_BUILD = 12  # times the root of a row's entries: the rank that twenty products pay for
_TO_APPLY = 2  # times a row's entries: the rank that takes a few products to apply
_PIVOTED_LEVEL = 0.3  # of μ. Pivots miss more than a sketch does, so they go further down.


def psd_route(G: Operator, M: Any) -> Route:
    """Choose by the storage of G, unless the user has a preconditioner."""
    if M is not None:
        return Because("M is given", PreconditionedPSD(preconditioner=as_preconditioner(M)))
    if G.shape[0] <= _SMALL and _can_copy(G):
        return SparseFirst(otherwise=Because("it is dense and small", DirectPSD()))
    return SparseFirst(otherwise=IterateOrFactor(_iteration(G), DirectPSD()))


@frozen
class SparseFirst(Algorithm):
    """`SparseTrials` and then their last resorts, if G is sparse or a singular Laplacian."""

    otherwise: Route

    def __call__(self, G: Operator, h: Array, **options: Any) -> QuadraticResult:
        H = _with_graph(G, h, options["mu"], options["tol"])
        if H is None:
            return self.otherwise(G, h, **options)
        trials = SparseTrials(H, **options)

        def last_resort(h: Array) -> QuadraticResult:
            if trials.is_irregular:  # A guess could have a part in a null space that is not known.
                return _irregular_route(H)(H, h, **options | {"x0": None})
            return _iteration(H)(H, h, **options)

        return trials.solve(h, last_resort)


@frozen
class _Capped(Algorithm):
    route: Route
    maxiter: int

    def __call__(self, G: Operator, h: Array, **options: Any) -> QuadraticResult:
        return self.route(G, h, **options | {"maxiter": self.maxiter})


def _with_graph(G: Operator, h: Array, mu: float, tol: float | None) -> SparseHermitian | None:
    """View G by its graph if it is sparse, or if that shows a null space: pivots may not."""
    entries = sparse_entries(G)
    if entries is not None:
        H = checked_hermitian(entries, G.name)
        return H if mu else settled_by(H, h, tol)
    if mu or not _may_be_laplacian(G):
        return None
    H = settled_by(checked_hermitian(csr_array(G.toarray()), G.name), h, tol)
    return None if H.null_space is None else H


def _may_be_laplacian(G: Operator) -> bool:
    """Glance at the heaviest row of a full matrix, if it is held in memory."""
    if not _can_copy(G) and sparse_entries(G, may_be_full=True) is None:
        return False
    heaviest = np.argmax(np.abs(G.diagonal()))
    sizes = np.abs(G.rows(np.array([heaviest]))[0]).astype(np.float64)
    return bool(abs(2 * sizes[heaviest] - sizes.sum()) < PRINTED * sizes.sum())


def _irregular_route(G: Operator) -> Route:
    n, reason = G.shape[0], "it is singular or indefinite"
    if n > _SMALL:
        return Because(reason, PreconditionedPSD(preconditioner=SparseCholesky()))
    direct = Because(reason, DirectPSD())
    # An iteration that had to scale G would not find the solution of least norm.
    is_even = spread(np.abs(G.diagonal())) <= HARD
    return FirstConverged(_Capped(_iteration(G), n), direct) if is_even else direct


def _can_copy(G: Operator) -> bool:
    return costs.is_dense(G) and fits_in_memory(_DENSE_COPIES * G.shape[0] ** 2, G.dtype)


def _iteration(G: Operator) -> Route:
    """Let a preconditioner cost about twenty products to build, and at most a few to apply."""
    n = G.shape[0]
    if _can_copy(G):
        trial = NystromPCG(evd=RPCholesky(), max_rank=1 + n // _TRIAL_SHARE, fallback=DirectPSD())
        return Because("it is dense, but may be nearly of low rank", trial)
    room = max(1, _FACTOR_BYTES // (n * G.dtype.itemsize))
    if G.stored_entries is None:
        solver = NystromPCG(
            max_rank=max(1, min(_MATRIX_FREE_RANK, n // _RANK_SHARE, room // _SKETCH_COPIES))
        )
        return Because("it has only products", solver)
    per_row = G.stored_entries / n
    rank = max(1, min(int(min(_TO_BUILD * math.sqrt(per_row), _TO_APPLY * per_row)), room))
    if per_row < n / _SPARSE_SHARE or G.medium.is_slow:
        solver = NystromPCG(max_rank=max(1, min(rank, room // _SKETCH_COPIES)))
        return Because("its products are cheap beside its columns", solver)
    solver = NystromPCG(evd=RPCholesky(), max_rank=rank, threshold=_PIVOTED_LEVEL)
    return Because("its columns are cheap beside its products", solver)
