"""Principal component analysis, as the SVD of implicitly centred data."""

import math
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.checks import as_array, check_finite, check_rank, check_real, count_axes
from randnla.core.errors import warn_unconverged
from randnla.core.events import exported, observed
from randnla.core.fields import component, flag
from randnla.core.foreign import is_out_of_reach
from randnla.core.results import Result, amended, fields_of
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, RNGLike, eps, with_precision
from randnla.lowrank.accuracy import reported
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.samples import Samples
from randnla.lowrank.spectral.grading import resolved
from randnla.lowrank.spectral.svd import SVDecomposer, delegate
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import Centered, Centre

_LEAST_ERROR = 100  # eps: what a share of 1 asks for, as no error is exactly 0


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class PCAResult(Result):
    """Principal components: X ≈ mean + (scores @ components)·scale.

    Attributes
    ----------
    components
        An orthonormal row for each component, whose largest entry is real and positive.
    explained_variance, explained_variance_ratio
        The variance of each score, on m − 1 degrees of freedom, and its share of the total. For a
        matrix-free X, the total is an estimate, good to about 5%.
    mean, scale
        What was subtracted from each column, and what it was then divided by.
    scores
        The samples' coordinates, as `transform` gives them.
    converged, iterations, algorithm
        Whether every tolerance was met; the SVD's iterations; the object that computed it.
    """

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    scores: Array
    converged: bool
    iterations: int
    algorithm: Any
    _centre: Centre

    def transform(self, X: MatrixLike) -> Array:
        """Return the scores of other samples, or of one. Sparse data stays sparse."""
        if count_axes(X, "X") == 1 and is_out_of_reach(X):
            return self.transform(X[None, :])[0, :]  # type: ignore[call-overload, index]
        if count_axes(X, "X") == 1:
            return np.asarray(self.transform(as_array(X, "X")[None])[0])
        X = as_operator(X, name="X")
        n = self.mean.shape[0]
        if X.shape[1] != n:
            raise ValueError(f"X must have {n} columns, but has shape {X.shape}")
        V = as_array(self.components, "components").conj().T
        return exported(Centered(X, self._centre) @ V, X.medium)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """Return the samples that have these scores and nothing else."""
        scores = check_finite(blocks.as_block(scores, "scores"), "scores")
        Vh, scale, mean = (as_array(x, "the fit") for x in (self.components, self.scale, self.mean))
        k = len(Vh)
        if scores.shape[-1:] != (k,):
            raise ValueError(f"scores must have {k} columns, but has shape {scores.shape}")
        return exported(scores @ Vh * scale + mean)


@frozen(kw_only=True)
class PrincipalComponents(Algorithm):
    """PCA by any SVD of `centered` data, which is never formed.

    For m samples, it is::

        U, s, Vh = svd((X − mean)/scale, k)
        components = Vh;  explained_variance = s²/(m − 1);  scores = ((X − mean)/scale)·V

    Parameters
    ----------
    svd
        It must take `tol` if `variance` is to be asked for. It is called again if a few columns
        are so wide that double precision loses the others.
    scale
        Give each column unit variance first.
    """

    svd: SVDecomposer = component(SVDecomposer, KrylovSVD())
    scale: bool = flag(False)

    @observed
    def __call__(
        self,
        X: MatrixLike,
        k: int | None = None,
        *,
        variance: float | None = None,
        rng: RNGLike = None,
    ) -> PCAResult:
        """Find `k` components, or enough for a share `variance`; with both, `k` is a cap."""
        return _analysis(self, X, k, variance, rng, "svd", with_scores=True)


@observed
def estimated_components(
    pca: PrincipalComponents,
    X: Operator,
    k: int | None,
    *,
    variance: float | None,
    rng: RNGLike,
    with_scores: bool,
) -> PCAResult:
    """Do as `pca` does, for an estimator. Its SVD is its ``algorithm``, and scores take a pass."""
    return _analysis(pca, X, k, variance, rng, "algorithm", with_scores=with_scores)


def _analysis(
    pca: PrincipalComponents,
    X: MatrixLike,
    k: int | None,
    variance: float | None,
    rng: RNGLike,
    slot: str,
    *,
    with_scores: bool,
) -> PCAResult:
    X = as_operator(X, name="X")
    rng = as_generator(rng)
    tol = variance_tolerance(k, variance, X)

    # The SVD of the centred data.
    A = Samples(X, scale=pca.scale)
    decompose = partial(delegate, pca.svd, k=k, tol=tol, rng=rng, slot=slot)
    svd = resolved(decompose, A) if tol is None else decompose(A)
    s = svd.s
    Vh = svd.Vh
    converged = svd.converged
    iterations = svd.iterations

    # The total variance. A matrix-free X has no column norms, but the SVD has estimated its error.
    centre, norms = A.moments
    if norms is None:
        total = norm(s) / math.sqrt(max(1 - reported(svd.error) ** 2, eps(A.dtype)))
    else:
        total = norm(norms)
    del svd  # Its U is as large as the scores.
    shares = (s / (total or 1)) ** 2
    if not converged:
        warn_unconverged(
            f"The SVD missed its tolerance; {len(s)} components explain {shares.sum():.4g} of "
            "the variance. Raise k, or the SVD's maxiter."
        )

    with np.errstate(over="ignore", under="ignore"):
        variances = (s / math.sqrt(max(X.shape[0] - 1, 1))) ** 2
    return PCAResult(
        components=Vh,
        explained_variance=variances,
        explained_variance_ratio=shares,
        mean=centre.shift + centre.rest,
        scale=centre.divisor,
        scores=A.scores(Vh) if with_scores else Vh[:0, :0],
        converged=converged,
        iterations=iterations,
        algorithm=pca,
        centre=centre,
    )


def centre_of(fit: PCAResult) -> Centre:
    """Return the mean and the scale, in the form that loses no digits."""
    return fit._centre


def narrowed_fit(fit: PCAResult, dtype: DType) -> PCAResult:
    """Round a fit to the precision of `dtype`, which is that of the data."""
    if fit.components.dtype == dtype:
        return fit

    def rounded(X: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return X.astype(with_precision(X.dtype, dtype))

    # What rounding takes from the shift goes into the rest, so the mean keeps its digits.
    shift, rest, divisor = fit._centre
    centre = Centre(rounded(shift), rounded(shift - rounded(shift) + rest), rounded(divisor))
    arrays = {name: rounded(x) for name, x in fields_of(fit).items() if getattr(x, "ndim", 0)}
    return amended(fit, **arrays, centre=centre)


def variance_tolerance(k: int | None, variance: float | None, X: Operator) -> float | None:
    """Check the target of a PCA, and return the relative error that leaves such a share."""
    if k is not None:
        check_rank(k, X)
    elif variance is None:
        raise ValueError("give a number of components k, a share of the variance, or both")
    if variance is None:
        return None
    if check_real(variance, "variance", strict=True) > 1:
        raise ValueError(f"variance is a share of the total, so at most 1, not {variance}")
    return max(math.sqrt(1 - variance), _LEAST_ERROR * eps(X.dtype))
