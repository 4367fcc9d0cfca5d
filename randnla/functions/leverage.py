"""`leverage_scores` and `coherence`."""

import numpy as np

from randnla.core.checks import check_real
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, real_dtype
from randnla.functions.planning import planned
from randnla.operators.convert import as_operator
from randnla.operators.views.hermitian import as_square
from randnla.routes.leverage import leverage_plan, subspace_leverage_plan
from randnla.routes.plan import Plan


@planned
def leverage_scores(
    A: MatrixLike,
    *,
    k: int | None = None,
    mu: float = 0.0,
    psd: bool = False,
    rtol: float = 0.5,
    rng: RNGLike = None,
) -> Plan[Array]:
    """Compute the leverage score of each row: the diagonal of A(AᴴA + μI)⁺Aᴴ.

    They are exact where that is as cheap, which for a matrix-free A takes a dense copy. To sample
    by them, use ``Sampling(probabilities=scores)``, or `LASO` likewise.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`, of any rank.
    k
        Give instead the exact scores of a rank-k approximation whose singular values are within
        rtol/50 of those of A. It does not go with `mu`.
    mu
        The ridge.
    psd
        A is positive semidefinite, and the scores are the diagonal of A(A + μI)⁺. With ``rtol=0``
        it is copied.
    rtol
        With high probability, every score is within this relative distance of the true one. It is
        below 1, and 0 is exact. Directions at rounding level are left out, as `ExactLeverage`,
        `SVDLeverage` and `ExactRidgeLeverage` say.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Array
        A score for each row.

    Examples
    --------
    >>> scores = rn.leverage_scores(rn.testing.coherent(100, 2, rng=0), rng=0)
    >>> scores[:4].round(6).tolist()
    [1.0, 1.0, 0.0, 0.0]
    """
    A = as_operator(A)
    mu = check_real(mu, "mu")
    rtol = check_real(rtol, "rtol")
    if rtol >= 1:
        raise ValueError(f"rtol must be below 1, not {rtol}")
    if k is None:
        return leverage_plan(A, mu, rtol, psd, rng)
    if mu:
        raise ValueError("give a rank k or a ridge mu, not both")
    plan = subspace_leverage_plan(as_square(A) if psd else A, k, rtol, psd, as_generator(rng))
    return plan.then(lambda scores: scores.astype(real_dtype(A.dtype), copy=False))


@planned
def coherence(A: MatrixLike) -> Plan[float]:
    """Return m times the largest leverage score, exactly, by `ExactLeverage`.

    It lies between the rank and m. Uniform sampling needs about this many rows, times a logarithm.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.

    Returns
    -------
    float
        The coherence.

    Examples
    --------
    >>> round(rn.coherence(rn.testing.coherent(100, 2, rng=0)))
    100
    """
    A = as_operator(A)
    plan = leverage_plan(A, mu=0.0, rtol=0.0, psd=False, rng=None)
    return plan.then(lambda scores: len(scores) * float(np.max(scores)))
