"""The error of any algorithm's result, measured afresh, in one way for each kind of problem."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np

from randnla.classical.iterative import IterativeSolver
from randnla.core.checks import as_array, check_finite, is_finite
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps
from randnla.eigen.base import Eigensolver
from randnla.experiments.factors import factors_of, form_of
from randnla.experiments.truths import Truths
from randnla.leastsquares.base import LeastSquaresSolver
from randnla.leastsquares.drivers.saddle import SaddleSolver
from randnla.lowrank.principal.pca import PCAResult
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import KongValiant, SchattenNorm
from randnla.norms.spectral import SpectralNorm, SpectralNormBound
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import centered
from randnla.sampling.leverage import LeverageEstimator
from randnla.sampling.ridge import RidgeLeverageEstimator
from randnla.sampling.subspace import SubspaceLeverageEstimator
from randnla.traces.base import DiagonalEstimator, TraceEstimator
from randnla.traces.spectral_sums import DirectLogdet, SpectralSumEstimator

_NEAR = 10  # times what `lstsq` and `solve` promise, which allows for the error of measuring it
_SHARE_ROUNDING = 100  # eps, by which a share of the variance may fall short

# The arguments of a call after A, by their names and by their places.
Call = dict[Any, Any]


class Score(NamedTuple):
    """What a result is worth. `best` returns the least error possible at its rank."""

    error: float
    converged: bool
    best: Callable[[], float] = lambda: math.nan


FAILED = Score(math.inf, converged=False)


class Referee:
    """Scores results on one matrix, and keeps the truths that it has had to compute.

    Where a result's form does not show what the problem is, any of the `algorithms` may.
    """

    def __init__(self, A: Operator, algorithms: Sequence[Any]) -> None:
        self._A = A
        self._algorithms = algorithms
        self._truths = Truths(A)
        self._centred: dict[bool, Referee] = {}

    def is_breakdown(self, failure: Exception, inputs: tuple[Any, ...]) -> bool:
        """Tell whether a run failed numerically, rather than for being given a bad problem."""
        if isinstance(failure, ArithmeticError | np.linalg.LinAlgError):
            return True
        if "NaN or Inf" not in str(failure):
            return False
        self._A.dot(np.ones(self._A.shape[1], self._A.dtype))  # It raises if A is to blame.
        return all(is_finite(x) for x in inputs if isinstance(x, np.ndarray))

    def score(
        self,
        algorithm: Any,
        result: Any,
        arguments: tuple[Any, ...],
        options: dict[str, Any],
        *,
        is_spectral: bool,
    ) -> Score:
        """Measure the result of that call."""
        call = _named(algorithm, arguments) | options
        try:
            with np.errstate(all="ignore"):
                return self._score(algorithm, result, call, is_spectral)
        except ValueError as failure:
            if not self.is_breakdown(failure, ()):
                raise
            return FAILED

    def _score(self, algorithm: Any, result: Any, call: Call, is_spectral: bool) -> Score:
        tol = call.get("tol")
        b: Any = next((call[name] for name in ("b", "h", "g", 0) if name in call), None)
        x: Any = getattr(result, "x", result[0] if type(result) is tuple else result)
        if "mus" in call and hasattr(x, "shape"):
            return self._ridge_path(_finite(x, "x"), b, call["mus"])
        if hasattr(x, "shape") and (*np.shape(b)[:1], *x.shape[:1]) == self._A.shape:
            return self._solution(_finite(x, "x"), b, call)
        if isinstance(result, PCAResult):
            Vh = as_array(result.components, "components")
            return self._centred_as_in(result)._axes(Vh, call, is_spectral)
        if form_of(result) == "vM" and self._wants_inner_pairs(call):
            return _within(self._eigenpairs(result[0], result[1], call.get("B")), tol)
        factors = factors_of(algorithm, result, self._A)
        if factors is not None:
            return self._approximation(*factors, call, is_spectral)
        if isinstance(result, Estimate | Number | np.ndarray):
            value = _finite(getattr(result, "value", result), "it")
            for peer in (algorithm, *self._algorithms):
                truth = self._truth(peer, call)
                if truth is not None and np.shape(truth) == value.shape:
                    error = norm(np.ravel(value - truth)) / (norm(np.ravel(truth)) or 1)
                    return _within(error, tol)
        # Nothing can be measured. A failure that it owns up to is believed, and no success.
        return Score(math.nan, tol is None and bool(getattr(result, "converged", True)))

    # Approximations of A.

    def _approximation(self, L: Any, R: Any, call: Call, is_spectral: bool) -> Score:
        L = check_finite(self._A.medium.adopt(L, "the left factor"), "a factor")
        R = _finite(R, "the right factor")
        error = self._truths.distance(L, R, is_spectral=is_spectral)
        is_met = _within(error, call.get("tol")).converged and _is_allowed(len(R), call)
        best = partial(self._truths.least_error, len(R), is_spectral=is_spectral)
        return Score(error, is_met, best)

    def _centred_as_in(self, result: PCAResult) -> "Referee":
        is_scaled = bool((as_array(result.scale, "scale") != 1).any())
        if is_scaled not in self._centred:
            self._centred[is_scaled] = Referee(centered(self._A, scale=is_scaled), ())
        return self._centred[is_scaled]

    def _axes(self, Vh: Array, call: Call, is_spectral: bool) -> Score:
        """Measure principal components, given that the matrix is the centred one."""
        scores = self._A @ Vh.conj().T
        score = self._approximation(scores, Vh, call, is_spectral)
        if call.get("variance") is None:
            return score
        left = self._truths.distance(scores, Vh, is_spectral=False) if is_spectral else score.error
        is_enough = left**2 <= 1 - call["variance"] + _SHARE_ROUNDING * eps(self._A.dtype)
        return score._replace(converged=score.converged and is_enough)

    # Eigenpairs that do not dominate.

    def _wants_inner_pairs(self, call: Call) -> bool:
        """Tell whether eigenpairs are not meant to approximate the matrix."""
        ends = [call.get("which"), *(getattr(peer, "which", None) for peer in self._algorithms)]
        is_posed = "smallest" in ends or any(call.get(name) is not None for name in ("B", "sigma"))
        return is_posed or any(isinstance(peer, Eigensolver) for peer in self._algorithms)

    def _eigenpairs(self, w: Any, V: Any, B: Any) -> float:
        """Return the worst backward error of a pair, or the distance of VᴴBV from I if larger."""
        w = _finite(w, "w")
        V = _finite(V, "V")
        AV = np.asarray(self._A @ V)
        BV = V if B is None else np.asarray(as_operator(B) @ V)
        sizes = self._truths.frobenius_norm * column_norms(V) + np.abs(w) * column_norms(BV)
        loss = np.abs(V.conj().T @ BV - np.eye(len(w))).max()
        return float(max(ratio(column_norms(AV - BV * w), sizes).max(), loss))

    # Solutions.

    def _solution(self, x: Array, b: Any, call: Call) -> Score:
        m, n = self._A.shape
        if m == n and not any(map(_minimises, self._algorithms)):
            return self._of_square_system(x, b, call.get("mu", 0.0), call.get("tol"))
        return self._of_least_squares(x, b, call.get("c"), call.get("mu", 0.0), call.get("tol"))

    def _ridge_path(self, solutions: Array, b: Any, mus: Any) -> Score:
        """A path is as good as its worst solution."""
        pairs = zip(solutions, np.ravel(mus).tolist(), strict=True)
        scores = [self._of_least_squares(x, b, None, mu, None) for x, mu in pairs]
        return Score(max(one.error for one in scores), all(one.converged for one in scores))

    def _of_square_system(self, x: Array, b: Any, mu: float, tol: float | None) -> Score:
        """Measure the relative residual. Without `tol`, it should be down to rounding."""
        unit = eps(x.dtype)
        x, b = self._as_blocks(x, b)
        residuals = column_norms(b - self._truths.A @ x - mu * x)
        lengths = column_norms(b)
        if tol is None:
            sizes = lengths + self._truths.frobenius_norm * column_norms(x)
            allowed = _NEAR * (16 + math.sqrt(len(x))) * unit * sizes
        else:
            allowed = tol * lengths
        return Score(float(ratio(residuals, lengths).max()), bool((residuals <= allowed).all()))

    def _of_least_squares(self, x: Array, b: Any, c: Any, mu: float, tol: float | None) -> Score:
        """Measure the backward error. Without `tol`, it should be down to rounding."""
        if tol is None:
            tol = _NEAR * max(10, math.sqrt(self._A.shape[0]) / 4) * eps(x.dtype)
        x, b = self._as_blocks(x, b)
        r, gradient = self._truths.A.residual(x, b)
        gradient = gradient - mu * x
        if c is not None:
            gradient = gradient - as_array(c, "c").reshape(x.shape)
        return _within(float(self._backward_errors(x, b, r, gradient, mu).max()), tol)

    def _as_blocks(self, x: Array, b: Any) -> list[Array]:
        b = as_array(b, "b")
        dtype = np.result_type(self._truths.A.dtype, x, b)
        return [v.reshape(len(v), -1).astype(dtype) for v in (x, b)]

    def _backward_errors(self, x: Array, b: Array, r: Array, g: Array, mu: float) -> Array:
        """Return Karlson and Waldén's estimates; or bounds on them, if A is too large to factor."""
        # The ridge counts as the extra rows √μ·I.
        size = math.hypot(self._truths.frobenius_norm, math.sqrt(mu * len(x)))
        residuals = np.hypot(column_norms(r), math.sqrt(mu) * column_norms(x))
        data = np.hypot(column_norms(b), size * column_norms(x))
        shifts = np.hypot(ratio(size * residuals, data), math.sqrt(mu))

        # The estimate is ‖(AᴴA + shift²I)^(−1/2) g‖/data, which is at most ‖g‖/shift and ‖r‖.
        is_wide = self._A.shape[0] < self._A.shape[1]
        if self._truths.svd is None or (is_wide and mu):
            by_gradient = np.where(shifts, ratio(column_norms(g), shifts), np.inf)
            return ratio(np.minimum(residuals, by_gradient), data)
        s, Vh = self._truths.svd
        rotated = s[:, None] * (Vh @ r) if is_wide else Vh @ g
        return ratio(column_norms(ratio(rotated, np.hypot(s[:, None], shifts))), data)

    # Estimates.

    def _truth(self, algorithm: Any, call: Call) -> Any:
        """Return what an estimator was after, or ``None`` if that is unknown or too dear."""
        name = getattr(algorithm, "__name__", "")
        mu = call.get("mu", 0.0)
        if isinstance(algorithm, DiagonalEstimator) or name == "diag":
            return self._truths.diagonal(call.get("f"))
        if isinstance(algorithm, TraceEstimator | SpectralSumEstimator) or name == "trace":
            return self._trace(call.get("f"), mu)
        if isinstance(algorithm, DirectLogdet) or name == "logdet":
            return self._logdet(mu)
        if isinstance(algorithm, RidgeLeverageEstimator):
            return self._truths.leverage_scores(None, mu, psd=True)
        is_leverage = isinstance(algorithm, LeverageEstimator | SubspaceLeverageEstimator)
        if is_leverage or name == "leverage_scores":
            return self._truths.leverage_scores(call.get("k"), mu, psd=call.get("psd", False))
        p = _order(algorithm, name, call)
        return None if p is None else self._schatten_norm(p)

    def _trace(self, f: Any, mu: float) -> Any:
        if f is None:
            diagonal = self._truths.diagonal(None)
            return None if diagonal is None else (diagonal + mu).sum()
        diagonal = self._truths.diagonal(lambda w: f(w + mu))
        return None if diagonal is None else diagonal.sum()

    def _logdet(self, mu: float) -> Any:
        if self._truths.svd is None:
            return None
        if not mu:
            return np.log(self._truths.svd[0]).sum()
        return np.linalg.slogdet(self._truths.A.toarray() + mu * np.eye(self._A.shape[0]))[1]

    def _schatten_norm(self, p: float) -> Any:
        if p == 2 and self._A.frobenius_norm() is not None:
            return self._truths.frobenius_norm
        if self._truths.svd is None:
            return None
        s = self._truths.svd[0]
        return s[0] * np.linalg.norm(ratio(s, s[0]), p)


def _finite(value: Any, name: str) -> Array:
    return check_finite(as_array(value, name), name)


def _within(error: float, tol: float | None) -> Score:
    return Score(error, tol is None or error <= tol)


def _is_allowed(rank: int, call: Call) -> bool:
    """Tell whether a result keeps to the rank that was asked for."""
    k = call.get("k", call.get(0))
    return not isinstance(k, Integral) or rank <= int(k)


def _minimises(algorithm: Any) -> bool:
    is_function = getattr(algorithm, "__name__", "") in ("lstsq", "saddle")
    return is_function or isinstance(algorithm, LeastSquaresSolver | SaddleSolver | IterativeSolver)


def _named(algorithm: Any, arguments: tuple[Any, ...]) -> Call:
    names = list(inspect.signature(algorithm).parameters)[1:]
    return dict(zip(names, arguments, strict=False)) | dict(enumerate(arguments))


def _order(algorithm: Any, name: str, call: Call) -> float | None:
    """Return the p of the Schatten norm that an algorithm estimates, if that is plain."""
    if name == "norm":
        return call.get("schatten") or {"fro": 2, "nuc": 1, 2: math.inf}[call.get("ord", "fro")]
    if isinstance(algorithm, FrobeniusNorm):
        return 2
    if isinstance(
        algorithm, SpectralNorm | SpectralNormBound | DirectNorm | SchattenNorm | KongValiant
    ):
        return getattr(algorithm, "p", None) or math.inf
    return None
