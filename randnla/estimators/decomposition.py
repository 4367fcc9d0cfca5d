"""Principal components, and the truncated SVD of data that is not centred."""

import math
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, check_is_fitted

from randnla.backend.threads import spans
from randnla.classical.dense_svd import direct_rounding
from randnla.core.checks import check_count, check_real, screened
from randnla.core.results import amended
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, eps, is_single
from randnla.estimators.base import FLOATS, Transformer
from randnla.estimators.components import Components, likeliest_rank, unconverted
from randnla.functions.low_rank import fit_pca, svd
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.principal.gram_svd import GramSVD
from randnla.lowrank.principal.pca import PCAResult, PrincipalComponents, estimated_components
from randnla.lowrank.qb.decomposers import QB1
from randnla.lowrank.qb.power import TSOG1
from randnla.lowrank.qb.range_finders import RF1
from randnla.lowrank.spectral.svd import DIRECT_RTOL, QBSVD, DirectSVD, SVDecomposer, delegate
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import centered
from randnla.operators.views.widened import widened

# The variance that is left is a difference. Where the worst rounding of the total would be more
# than this share of it, it is summed from the residuals instead.
_NOISE_RTOL = 2e-3
# Where a large mean could blur the scores by more than this share of their spread, their variances
# are taken from centred data. Noise adds to a variance by its square.
_SCORE_RTOL = 1e-2
_MIN_CENTRED_SHARE = 0.1  # of the sum of squares, for the variance to be taken by difference
_BAND_ENTRIES = 2**20

# An axis whose variance is 0.1% from its neighbours' is to be within 1e-3. Iteration leaves an
# angle whose square is the variance's error over that gap; a Gram matrix, that ratio itself.
_ITERATED_RTOL = 1e-10
_SQUARED_RTOL = 5e-7
_USUAL_RTOL = 1e-3
_DOUBLY_SQUARED_RTOL = 1e-7  # Below single precision's eps, `GramSVD` squares in double.
_TIE = 1e-14  # As in scikit-learn, a share has to be exceeded, and not only met.
# scikit-learn's own defaults; and where its "auto" is exact: by squaring so many columns, with so
# many rows for each, or by LAPACK, for so short a side or so large a share of the components.
_THEIR_ITERATIONS = 5
_THEIR_OVERSAMPLING = 10
_THEIR_WIDTH = 1000
_THEIR_ASPECT = 10
_THEIR_SIDE = 500
_THEIR_SHARE = 0.8
_NORMALISERS = "auto", "QR", "LU", "none", "OR"  # The last is a slip that scikit-learn accepts.


class PCA(Components):
    """Principal components, by `randnla.pca` or any `SVDecomposer`. Sparse data stays sparse.

    By default the variances are as accurate as `randnla.pca` says. Wherever scikit-learn's default
    solver is exact, an axis whose variance is 0.1% from its neighbours' is within 1e-3 too.

    Parameters
    ----------
    n_components
        A number, a share of the variance between 0 and 1, ``"mle"``, or ``None`` for all.
    whiten, random_state
        As in scikit-learn, but whitening changes neither the covariance nor the score.
    svd_solver
        ``"full"`` is `DirectSVD`, and ``"covariance_eigh"`` `GramSVD` in the precision of the data.
        ``"arpack"``, and those two on sparse data, iterate until the axes are at rounding level.
        ``"randomized"`` is as ``"auto"``.
    tol
        If it is not 0, the standard deviations are at least this accurate. For ``"arpack"``, the
        axes have the residual that ARPACK's would.
    iterated_power, n_oversamples
        Given a number of iterations, ``"randomized"`` is scikit-learn's fixed pipeline instead.
    copy, power_iteration_normalizer
        They cannot matter: X is never written to, and every product is normalised.
    algorithm
        The SVD to use, whatever `svd_solver` and `tol` are.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_
        As in scikit-learn.
    mean_, noise_variance_, n_components_, n_samples_
        Likewise.
    """

    def __init__(
        self,
        n_components: float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        algorithm: SVDecomposer | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.algorithm = algorithm
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components."""
        self._fitted(X, with_scores=False)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Find the components, and return the scores of X."""
        return self._in_units(self._fitted(X, with_scores=True))

    def _fitted(self, X: Any, *, with_scores: bool) -> Array:
        self._chosen(SVDecomposer, fit_pca)
        X = self._validated(X, **unconverted(X))
        fit = self._analysis(X, *self._target(*X.shape), with_scores=with_scores)
        variances = fit.explained_variance
        shares = fit.explained_variance_ratio
        total = float(ratio(variances[:1], shares[:1]).sum())
        if self.n_components in (0, "mle"):
            fit = _leading(fit, self.n_components and likeliest_rank(shares, X.shape[0]))
        self._fit = amended(fit, scores=None)
        self.components_ = fit.components
        self.mean_ = fit.mean.copy()
        variances = fit.explained_variance
        shares = fit.explained_variance_ratio
        self.explained_variance_ = variances
        self.explained_variance_ratio_ = shares
        self.n_samples_ = X.shape[0]
        self.n_components_ = len(variances)
        self.singular_values_ = np.sqrt(variances) * math.sqrt(max(self.n_samples_ - 1, 1))
        is_held = np.isfinite(variances) & (variances >= np.finfo(variances.dtype).tiny)
        if not is_held[shares > 0].all():  # The values themselves may still be in range.
            self.singular_values_ = column_norms(fit.transform(X)).astype(variances.dtype)
        left = total - float(variances.sum(dtype=np.float64))
        blur = direct_rounding(max(X.shape), variances.dtype) * total
        if _NOISE_RTOL * left < blur and self.n_components_ < min(X.shape):
            left = self._distances(X).sum() / (self.n_samples_ - 1)
        self.noise_variance_ = float(ratio(left, min(X.shape) - self.n_components_))
        return fit.scores

    def _analysis(self, X: Any, k: Any, variance: Any, *, with_scores: bool) -> PCAResult:
        A = as_operator(X, name="X")
        rng = self.random_state
        solver = self._one_of(
            "svd_solver", "auto", "full", "covariance_eigh", "arpack", "randomized"
        )
        self._one_of("power_iteration_normalizer", *_NORMALISERS)
        tol = check_real(self.tol, "tol")
        svd = self.algorithm or self._named_svd(solver, X, k)
        if svd is not None:
            analysis = PrincipalComponents(svd=svd)
            return estimated_components(
                analysis, A, k, variance=variance, rng=rng, with_scores=with_scores
            )
        accuracy: dict[str, Any]
        if solver in ("auto", "randomized"):
            accuracy = {name: min(rtol, tol or 1) for name, rtol in _accuracy(X, k).items()}
        else:
            accuracy = {"rtol": _to_residual(tol if solver == "arpack" else 0, A.dtype)}
        return fit_pca(A, k, variance, rng, with_scores=with_scores, **accuracy)

    def _named_svd(self, solver: str, X: Any, k: int | None) -> SVDecomposer | None:
        """Return the SVD that `svd_solver` stands for, unless that is for `randnla.pca` to say."""
        if solver == "randomized" and self.iterated_power != "auto" and k and not self.tol:
            return _fixed_pipeline(self.iterated_power, "iterated_power", self.n_oversamples)
        if issparse(X) or solver not in ("full", "covariance_eigh"):
            return None
        if self.tol and self.tol < (DIRECT_RTOL if is_single(X.dtype) else _DOUBLY_SQUARED_RTOL):
            return None
        rtol = _USUAL_RTOL if is_single(X.dtype) else _DOUBLY_SQUARED_RTOL
        return DirectSVD() if solver == "full" else GramSVD(rtol=rtol, fallback=DirectSVD())

    def score_samples(self, X: Any) -> Array:
        """Return the log-likelihood of each sample (Tipping and Bishop, 1999)."""
        X = self._new_data(X)
        n = X.shape[1]
        scores = self._scores(X)
        inverses, beyond = self._precisions()
        every = np.append(inverses, np.full(n - len(inverses), beyond))
        constant = n * math.log(2 * math.pi) - float(np.log(every[every > 0]).sum())
        outside = beyond * self._distances(X).astype(scores.dtype) if beyond else 0
        return -(scores**2 @ inverses + outside + constant) / 2

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood."""
        return float(self.score_samples(X).mean())

    def _distances(self, X: Any) -> Array:
        """Return the squared distance of each sample from its projection, in double precision."""
        A = as_operator(X)
        V = self.components_.astype(np.float64)
        centre = self._centre(X)
        dual = np.linalg.pinv(V @ V.T, hermitian=True) @ V  # Rounded, V is not quite orthonormal.

        def of_band(start: int, stop: int) -> Array:
            E = np.subtract(A.rows(np.arange(start, stop)), centre.shift, dtype=np.float64)
            E -= centre.rest
            for _ in range(2):  # A vast column leaves rounding errors along its own component.
                E -= E @ V.T @ dual
            return np.asarray(np.einsum("ij,ij->i", E, E))

        bands = spans(A.shape[0], 1 + _BAND_ENTRIES // A.shape[1])
        return np.concatenate([of_band(*band) for band in bands])

    def _target(self, m: int, n: int) -> tuple[Any, Any]:
        """Return the rank or the share to compute. A component is needed to know the total."""
        k = self.n_components
        if isinstance(k, str) and k == "mle" and m < n:
            raise ValueError("n_components='mle' needs at least as many samples as features")
        if k is None and self.svd_solver == "arpack":  # ARPACK cannot find them all.
            return max(min(m, n) - 1, 1), None
        if k is None or (isinstance(k, str) and k == "mle"):
            return min(m, n), None
        if isinstance(k, Integral) and 0 <= int(k) <= min(m, n):
            return k or 1, None
        if isinstance(k, Real) and 0 < float(k) < 1:
            return None, min(float(k) + _TIE, 1.0)
        raise ValueError(
            f"n_components={k!r} must be 'mle', a share below 1, or an integer from 0 to "
            f"min(n_samples, n_features)={min(m, n)}"
        )


def _leading(fit: PCAResult, k: Any) -> PCAResult:
    names = "components", "explained_variance", "explained_variance_ratio"
    return amended(fit, scores=fit.scores[:, :k], **{n: getattr(fit, n)[:k].copy() for n in names})


def _to_residual(tol: float, dtype: DType) -> float:
    """Return the accuracy of values whose vectors have a residual of tol², as `svds` asks."""
    return min(max(tol**2, eps(dtype)) ** 2, _USUAL_RTOL)


def _fixed_pipeline(iterations: Any, name: str, oversampling: int) -> SVDecomposer:
    p = 2 * check_count(iterations, name, 0)
    return QBSVD(qb=QB1(rf=RF1(tsog=TSOG1(p=p))), s=check_count(oversampling, "n_oversamples", 0))


def _accuracy(X: Any, k: int | None) -> dict[str, Any]:
    """Return tolerances that give exact axes wherever scikit-learn's default solver does."""
    m, n = X.shape
    is_squared = not issparse(X) and n <= _THEIR_WIDTH and m >= _THEIR_ASPECT * n
    is_direct = k is None or k >= _THEIR_SHARE * min(m, n) or max(m, n) <= _THEIR_SIDE
    if not (is_squared or is_direct or issparse(X)):
        return {"rtol": _USUAL_RTOL}
    # Where it squares in single precision, so may we: our sums are shorter, and centred.
    is_rough = is_squared and is_single(X.dtype)
    return {"rtol": _ITERATED_RTOL, "gram_rtol": _USUAL_RTOL if is_rough else _SQUARED_RTOL}


class TruncatedSVD(Transformer):
    """The leading singular vectors of data that is not centred, as in latent semantic analysis.

    Parameters
    ----------
    n_components, random_state
        As in scikit-learn.
    algorithm, tol
        ``"randomized"`` and ``"arpack"`` both run `randnla.svd`, which certifies the singular
        values to `tol`. By default that is 1e-3 for the first, and the second goes on until the
        vectors are at rounding level. Or any `SVDecomposer`.
    n_iter, n_oversamples
        If either is given, ``"randomized"`` is scikit-learn's fixed pipeline instead, which has no
        use for `tol`.
    power_iteration_normalizer
        It cannot matter, as every product is normalised.

    Attributes
    ----------
    components_, singular_values_, explained_variance_, explained_variance_ratio_
        As in scikit-learn.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        algorithm: str | SVDecomposer = "randomized",
        n_iter: int | None = None,
        n_oversamples: int | None = None,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        tol: float = 0.0,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.tol = tol

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Find the components, and return the coordinates of X."""
        A = as_operator(self._validated(X, **unconverted(X)), name="X")
        m, n = A.shape
        k = check_count(self.n_components, "n_components")
        if k > n:
            raise ValueError(f"n_components={k} must be at most n_features={n}")
        rng = as_generator(self.random_state)
        U, s, Vh = delegate(self._svd(A.dtype), A, min(k, m), None, rng, "algorithm")
        self.singular_values_ = s
        self.components_ = Vh
        # One pass sums the columns, and tells by a probe whether the scores AV are US already.
        probe = standard_normal(rng, (m, 1), A.dtype)
        rounding = ROUNDING * eps(A.dtype) * s[0]
        sums, probed = (A.T @ np.hstack([np.ones_like(probe), probe])).T
        mismatch = norm(Vh @ probed - blocks.inner(U, probe)[:, 0] * s)
        scores = U * s if mismatch <= min(rounding, _SCORE_RTOL**2 * s[-1]) else A @ Vh.T
        variances = scores.var(axis=0, dtype=np.float64)
        size = A.frobenius_norm() or 0.0
        is_blurred = _SCORE_RTOL * math.sqrt(m * variances.min()) < rounding
        left = 1 - float(ratio(norm(sums), size)) ** 2 / m
        if is_blurred or left < _MIN_CENTRED_SHARE:
            C = centered(A)
            size = C.frobenius_norm() or 0.0
            left = 1.0
            variances = (widened(C) @ Vh.T).var(axis=0) if is_blurred else variances
        shares = ratio(variances, left * size**2 / m)
        self.explained_variance_ = variances.astype(scores.dtype)
        self.explained_variance_ratio_ = shares.astype(scores.dtype)
        return scores

    def transform(self, X: Any) -> Array:
        """Return the coordinates of new samples."""
        return as_operator(self._new_data(X, **unconverted(X)), name="X") @ self.components_.T

    def inverse_transform(self, X: Any) -> Array:
        """Return the samples that have these coordinates and nothing else."""
        check_is_fitted(self)
        return check_array(screened(X, "X"), dtype=FLOATS) @ self.components_

    def _svd(self, dtype: DType) -> Any:
        if isinstance(self.algorithm, SVDecomposer):
            return self.algorithm
        if self.algorithm not in ("randomized", "arpack"):
            raise ValueError(
                'algorithm must be "randomized", "arpack" or an SVDecomposer, '
                f"not {self.algorithm!r}"
            )
        self._one_of("power_iteration_normalizer", *_NORMALISERS)
        if self.algorithm == "arpack":
            return partial(svd, rtol=self.tol or _to_residual(0, dtype))
        if self.n_iter is None and self.n_oversamples is None:
            return partial(svd, rtol=self.tol or _USUAL_RTOL)
        oversampling = _THEIR_OVERSAMPLING if self.n_oversamples is None else self.n_oversamples
        iterations = _THEIR_ITERATIONS if self.n_iter is None else self.n_iter
        return _fixed_pipeline(iterations, "n_iter", oversampling)
