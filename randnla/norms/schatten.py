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
from randnla.norms.direct import as_tall, exact_norm
from randnla.norms.estimate import (
    LEVEL,
    PRODUCT_ROUNDING,
    Estimate,
    NormEstimator,
    Root,
    Student,
    estimate,
    exact,
)
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.composite import rescaled, safely_scaled

_BLOCK = 16  # the leading directions, and the probes in a batch
_PROBE_VALUES = 1e5  # the probes times the number of singular values, for an error of 1%
_USUAL_DEPTH = 40  # the steps for each probe
_STEP = 25 * costs.CALL  # the interpreter's share of one step
_MOST_GROUPS = 32  # of probes in the jackknife, each of which costs another estimate


@frozen(kw_only=True)
class SchattenNorm(NormEstimator):
    """Any Schatten norm, the nuclear one by default, by Lanczos quadrature on AᴴA.

    The leading directions are summed one by one, and the rest by Gaussian probes. Gauss and
    Gauss–Radau rules bracket each term, so the interval covers the quadrature's error too.

    With M = (AᴴA)^(p/2), it is::

        Q = 16 leading right singular vectors, roughly, by subspace iteration
        until the interval is within rtol:
            draw 16 more probes z, orthogonal to Q
        return (tr QᴴMQ + mean zᴴMz)^(1/p)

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

            # Each term has three rows: a lower bound, an estimate and an upper bound.
            leading = terms.bracket(terms.Q.toarray()).sum(axis=1)
            samples = np.zeros((3, 0))
            while True:
                batch = terms.bracket(terms.probes(), floor=leading[0])
                samples = np.hstack([samples, batch])
                c = samples.shape[1]

                # The interval of Σσᵢᵖ, and from it that of the norm.
                low, mean, high = leading + samples.mean(axis=1)
                stderr = samples[1].std(ddof=1) / math.sqrt(c)
                bias = max(high - mean, mean - low)
                root = Root(Student(mean, stderr, c - 1, bias), self.p, terms.unit)
                value = mean ** (1 / self.p) * terms.unit

                # A relative error in the norm is p times as large in its p-th power.
                allowed = self.p * self.rtol * mean
                converged = bool(root.interval(LEVEL)[0] >= (1 - self.rtol) * value)
                is_last = report(stderr / mean / self.p) or c + _BLOCK > self.probes
                if c >= 2 * _BLOCK and (converged or bias > allowed or is_last):
                    break

        if not converged:
            remedy = "steps or the precision" if 2 * bias > allowed else "probes"
            warn_unconverged(
                f"SchattenNorm missed rtol={self.rtol:.1e}; its interval still holds. Raise rtol, "
                f"{remedy}, or use DirectNorm."
            )
        return estimate(self, value, root, terms.matvecs, converged)


class _Terms:
    """The forms zᴴ(AᴴA)^(p/2)z, in units of about ‖A‖ᵖ, and a basis Q of leading directions."""

    def __init__(self, A: Operator, settings: SchattenNorm, rng: Generator) -> None:
        A, scale = safely_scaled(as_tall(A), rng)
        self._settings = settings
        self._rng = rng
        n = A.shape[1]

        # Squaring loses the singular values below √eps, which in single precision could add up.
        dtype = A.dtype if A.stored_entries is None else np.result_type(A.dtype, np.float64)

        # Subspace iteration, which also finds ‖A‖ roughly. A higher p needs both more closely.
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
        """Draw a batch of Gaussian vectors, orthogonal to Q."""
        Z = standard_normal(self._rng, (self.Q.length, _BLOCK), self.Q.dtype)
        return self.Q.project_out(Z)

    def bracket(self, Z: Array, floor: float = 0.0) -> Array:
        """Return a lower bound, an estimate and an upper bound for each column, as three rows.

        The bounds need only be close beside `floor` plus the mean of the forms.
        """
        lanczos = Lanczos(self._A.gram_product, Z)
        p = self._settings.p
        rounding = PRODUCT_ROUNDING * eps(Z.dtype)  # of a Ritz value
        while True:
            wanted = max(4, math.ceil(p / 4) + 1, lanczos.steps // 2)
            steps = min(wanted, self._settings.steps - lanczos.steps)
            if is_on_budget(self._settings):
                spend(steps * _step_cost(Size.of(self._A)))
            lanczos.advance(steps)

            # The truth lies between the Gauss rule and the Gauss–Radau rule with a node at 0.
            alpha, beta = lanczos.coefficients()
            rules = [gauss_rule(alpha, beta), radau_rule(alpha, beta, -rounding)]
            forms = _integrals(rules, p, rounding, 0) * lanczos.lengths**2
            low, high = sorted(forms.mean(axis=1))
            is_tight = high - low <= p * self._settings.rtol / 2 * (floor + low)
            if is_tight or lanczos.is_finished or lanczos.steps == self._settings.steps:
                break

        self.matvecs += 2 * _BLOCK * lanczos.steps
        lows = _integrals(rules, p, rounding, -1) * lanczos.lengths**2
        highs = _integrals(rules, p, rounding, 1) * lanczos.lengths**2
        return np.array([lows.min(axis=0), forms.mean(axis=0), highs.max(axis=0)])


def _integrals(rules: list[tuple[Array, Array]], p: float, rounding: float, side: int) -> Array:
    """Apply each rule to x^(p/2), with its nodes moved by their rounding error to one `side`."""
    integrals = []
    for nodes, weights in rules:
        x = nodes + side * rounding * (1 + nodes)
        if not side:
            x = np.where(nodes > rounding, nodes, 0)
        # Only a rounding error, of no weight, puts a node far above 1.
        integrals.append((weights * np.clip(x, 0, 4) ** (p / 2)).sum(axis=1))
    return np.array(integrals)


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

        # The Gram matrix of AZ, scaled so that its powers stay in range.
        Y = A @ standard_normal(rng, (A.shape[1], c), A.dtype)
        scale = float(unit_scale(blocks.column_norms(Y).max(), Y.dtype))
        Y = blocks.scale(Y, scale)
        G = blocks.inner(Y, Y).astype(np.result_type(Y, np.float64))
        mean = self._mean_cycle(G)

        # The jackknife leaves out each group of probes in turn.
        groups = np.array_split(np.arange(c), min(c, _MOST_GROUPS))
        without = [self._mean_cycle(np.delete(np.delete(G, i, 0), i, 1)) for i in groups]
        freedom = len(groups) - 1
        power = Student(mean, math.sqrt(freedom * np.var(without)), freedom)

        value = max(mean, 0) ** (1 / self.p) / scale
        return estimate(self, value, Root(power, self.p, 1 / scale), c)

    def _mean_cycle(self, G: Array) -> float:
        """Average G[i₁, i₂]·G[i₂, i₃]⋯G[i_q, i₁] over i₁ < i₂ < … < i_q, where q = p/2."""
        q = self.p // 2
        paths = np.linalg.matrix_power(np.triu(G, 1), q - 1)
        return float(np.sum(paths * G.T).real) / math.comb(len(G), q)


@cost.register(SchattenNorm)
def _cost(algorithm: SchattenNorm, size: Size) -> float:
    if size.n <= 3 * _BLOCK:
        return singular_values_cost(size)
    # The variance of a probe falls as the values grow in number.
    probes = max(3 * _BLOCK, _PROBE_VALUES / size.n)
    return probes / _BLOCK * _USUAL_DEPTH * _step_cost(size)


def _step_cost(size: Size) -> float:
    return _STEP + costs.fused_pass(size.in_double(), _BLOCK)
