"""Schatten norms, (Σσᵢᵖ)^(1/p), as traces of powers of AᴴA."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_svd import singular_values_cost
from randnla.classical.lanczos import Lanczos, gauss_rule, radau_rule
from randnla.classical.orthogonalization import fast_qr
from randnla.core.budget import is_on_budget, spend
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.fields import count, real
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.norms.direct import exact_norm
from randnla.norms.estimate import Estimate, NormEstimator, Root, Student, estimate, exact
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.composite import rescaled, safely_scaled

_BLOCK = 16
_LEVEL = 0.95  # of the interval that must be within `rtol`
_BLUR = 16  # eps: how far below zero rounding may put a Ritz value of the scaled AᴴA
_PROBE_VALUES, _USUAL_DEPTH = 1e5, 40  # probes times values, for 1%; and the steps for each probe
_STEP = 25 * costs.CALL
_MOST_GROUPS = 32  # of probes in the jackknife, each of which costs another estimate


@frozen(kw_only=True)
class SchattenNorm(NormEstimator):
    """Any Schatten norm, the nuclear one by default, by Lanczos quadrature on AᴴA.

    The leading directions are summed one by one, and the rest by Gaussian probes. Gauss and
    Gauss–Radau rules bracket each term, so the interval covers the quadrature's error too.

    Parameters
    ----------
    p
        The power of the singular values.
    rtol
        Probes are added until the 95% interval is within this relative distance of the value.
    probes, steps
        The most probes, and the most Lanczos steps for each.

    References
    ----------
    Ubaru, Chen and Saad (2017). Fast estimation of tr(f(A)) via stochastic Lanczos quadrature.
    """

    p: float = real(1.0, minimum=1.0)
    rtol: float = real(1e-2, strict=True)
    probes: int = count(1024, minimum=2 * _BLOCK)
    steps: int = count(300)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        A = as_operator(A)
        rng = as_generator(rng)
        if min(A.shape) <= 3 * _BLOCK:
            return exact_norm(self, A, self.p)
        with quiet_blas(A.stored_entries):
            terms = _Terms(A, self, rng)
            if not terms.unit:
                return exact(self, 0.0, 0.0, terms.matvecs)
            leading = terms.bracket(terms.Q.toarray()).sum(axis=1)
            rest = np.zeros((3, 0))
            while True:
                rest = np.hstack([rest, terms.bracket(terms.probes(), floor=leading[0])])
                c = rest.shape[1]
                low, mean, high = leading + rest.mean(axis=1)
                bias = max(high - mean, mean - low)
                trace = Student(mean, rest[1].std(ddof=1) / math.sqrt(c), c - 1, bias)
                root = Root(trace, self.p, terms.unit)
                value = trace.mean ** (1 / self.p) * terms.unit
                converged = bool(root.interval(_LEVEL)[0] >= (1 - self.rtol) * value)
                is_hopeless = bias > self.p * self.rtol * trace.mean
                is_spent = report(trace.stderr / trace.mean / self.p) or c + _BLOCK > self.probes
                if c >= 2 * _BLOCK and (converged or is_hopeless or is_spent):
                    break
        if not converged:
            is_biased = 2 * bias > self.p * self.rtol * trace.mean
            warn_unconverged(
                f"SchattenNorm missed rtol={self.rtol:.1e}; its interval still holds. Raise rtol, "
                f"{'steps or the precision' if is_biased else 'probes'}, or use DirectNorm."
            )
        return estimate(self, value, root, terms.matvecs, converged)


class _Terms:
    """The forms zᴴ(AᴴA)^(p/2)z, in units of about ‖A‖ᵖ, and a basis Q of leading directions."""

    def __init__(self, A: Operator, settings: SchattenNorm, rng: Generator) -> None:
        A, scale = safely_scaled(A if A.shape[0] >= A.shape[1] else A.T, rng)
        self._settings = settings
        self._rng = rng
        n = A.shape[1]
        # Squaring blurs singular values below √eps, which in single precision could add up.
        dtype = A.dtype if A.stored_entries is None else np.result_type(A.dtype, np.float64)
        Q = standard_normal(rng, (n, _BLOCK), dtype)
        passes = 2 + int(math.log2(settings.p)) * 2
        for _ in range(passes):
            Q, R = fast_qr(A.gram_product(Q))
        top = math.sqrt(np.linalg.norm(R, 2))
        self._A = rescaled(A, 1 / (top or 1))
        self.Q = Basis.of(Q)
        self.unit = top / scale
        self.matvecs = 1 + 2 * passes * _BLOCK

    def probes(self) -> Array:
        return self.Q.project_out(standard_normal(self._rng, (self.Q.length, _BLOCK), self.Q.dtype))

    def bracket(self, Z: Array, floor: float = 0.0) -> Array:
        """Return a lower bound, an estimate and an upper bound for each column, as three rows.

        The bounds need only be close beside `floor` plus the mean of the forms.
        """
        lanczos = Lanczos(self._A.gram_product, Z)
        p = self._settings.p
        blur = _BLUR * eps(Z.dtype)
        while True:
            wanted = max(4, math.ceil(p / 4) + 1, lanczos.steps // 2)
            steps = min(wanted, self._settings.steps - lanczos.steps)
            if is_on_budget(self._settings):
                spend(steps * _step_cost(Size.of(self._A)))
            lanczos.advance(steps)
            alpha, beta = lanczos.coefficients()
            rules = gauss_rule(alpha, beta), radau_rule(alpha, beta, -blur)
            forms, lows, highs = (
                np.array([_integral(x, w, p, blur, side) for x, w in rules]) * lanczos.lengths**2
                for side in (0, -1, 1)
            )
            low, high = sorted(forms.mean(axis=1))
            is_tight = high - low <= p * self._settings.rtol / 2 * (floor + low)
            if is_tight or lanczos.is_finished or lanczos.steps == self._settings.steps:
                self.matvecs += 2 * _BLOCK * lanczos.steps
                return np.array([lows.min(axis=0), forms.mean(axis=0), highs.max(axis=0)])


def _integral(nodes: Array, weights: Array, p: float, blur: float, side: int) -> Array:
    """Apply a rule to x^(p/2), with its nodes moved by their rounding error to one `side`."""
    x = nodes + side * blur * (1 + nodes) if side else np.where(nodes > blur, nodes, 0)
    # Only a rounding error, of no weight, puts a node far above 1.
    return np.asarray((weights * np.clip(x, 0, 4) ** (p / 2)).sum(axis=1))


@frozen(kw_only=True)
class KongValiant(NormEstimator):
    """An even Schatten norm from one product AZ: for when there is only one pass.

    The estimate of Σσᵢᵖ is unbiased: it averages products around cycles in the Gram matrix of AZ.
    Its variance grows quickly with `p`, and its interval, from the jackknife, is approximate.
    Where passes are cheap, use `SchattenNorm`.

    Parameters
    ----------
    p
        The power, which is even.
    probes
        The columns of Z.

    References
    ----------
    Kong and Valiant (2017). Spectrum estimation from samples. Martinsson and Tropp (2020).
    Randomized numerical linear algebra: foundations and algorithms, §5.4.
    """

    p: int = count(4, minimum=2)
    probes: int = count(32, minimum=2)

    def __attrs_post_init__(self) -> None:
        if self.p % 2 or self.p > self.probes:
            raise ValueError(f"p must be even and at most probes={self.probes}, not {self.p}")

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        A = as_operator(A)
        rng = as_generator(rng)
        c = self.probes
        if A.shape[1] <= c:
            return exact_norm(self, A, self.p)
        Y = A @ standard_normal(rng, (A.shape[1], c), A.dtype)
        scale = float(unit_scale(blocks.column_norms(Y).max(), Y.dtype))
        Y = blocks.scale(Y, scale)
        G = blocks.inner(Y, Y).astype(np.result_type(Y, np.float64))
        groups = np.array_split(np.arange(c), min(c, _MOST_GROUPS))
        without = [self._mean_cycle(np.delete(np.delete(G, i, 0), i, 1)) for i in groups]
        mean = self._mean_cycle(G)
        freedom = len(groups) - 1
        trace = Student(mean, math.sqrt(freedom * np.var(without)), freedom)
        return estimate(
            self, max(mean, 0) ** (1 / self.p) / scale, Root(trace, self.p, 1 / scale), c
        )

    def _mean_cycle(self, G: Array) -> float:
        length = self.p // 2
        paths = np.linalg.matrix_power(np.triu(G, 1), length - 1)
        return float(np.sum(paths * G.T).real) / math.comb(len(G), length)


@cost.register(SchattenNorm)
def _cost(algorithm: SchattenNorm, size: Size) -> float:
    if size.n <= 3 * _BLOCK:
        return singular_values_cost(size)
    # The variance of a probe falls as the values grow in number.
    probes = max(3 * _BLOCK, _PROBE_VALUES / size.n)
    return probes / _BLOCK * _USUAL_DEPTH * _step_cost(size)


def _step_cost(size: Size) -> float:
    return _STEP + costs.fused_pass(size.in_double(), _BLOCK)
