"""Singular values and right singular vectors from a sketch alone, with bootstrap error bounds."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from randnla.backend.householder import HouseholderQR
from randnla.classical.dense_svd import small_svd, wide_svd
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_level
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import require_memory
from randnla.core.results import TupleResult, with_numpy
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Truncation, check_fixed_rank
from randnla.lowrank.results import phases
from randnla.norms.residual import FrobeniusErrorEstimator, Probes, draw_probes
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.passes import RowPass
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class OneSidedSVDResult(TupleResult, tuple[Array, Array], unpacks="s, Vh"):
    """Unpacks to ``s, Vh``. `error` is the relative Frobenius error of A ≈ A V Vᴴ, estimated.

    Attributes
    ----------
    s, Vh
        The singular values, and the right vectors as conjugated rows.
    error, norm, converged, iterations, algorithm
        As for `SVDResult`.
    """

    s: Array
    Vh: Array
    error: float
    norm: str
    converged: bool
    iterations: int
    algorithm: Any
    _rows: Array | None  # the sketch in its own right singular basis, unless it is all of A

    @with_numpy
    def error_bound(
        self, level: float = 0.95, *, samples: int = 200, rng: RNGLike = None
    ) -> tuple[float, float]:
        """Bound the largest error in a value, and the largest sine of a vector's error.

        Each bound holds with probability about `level`. It resamples the rows of the sketch, and
        never reads A. Vectors of values that the sketch cannot tell apart get a sine near 1.

        References
        ----------
        Lopes, Erichson and Mahoney (2020). Error estimation for sketched SVD via the bootstrap.
        Murray et al. (2023), §E.3.
        """
        level = check_level(level)
        samples = check_count(samples, "samples")
        if self._rows is None:
            return 0.0, 0.0
        k = len(self.s)
        d = len(self._rows)
        rng = as_generator(rng)

        # A resample of the rows is to the sketch as the sketch is to A. In this basis the
        # vectors of the sketch are the axes, so what is off the diagonal of Zᴴ is their error.
        errors = []
        scale = float(unit_scale(self.s[0], self.s.dtype))
        rows = blocks.scale(self._rows, scale)
        for counts in rng.multinomial(d, np.full(d, 1 / d), samples):
            _, s, Zh = small_svd(HouseholderQR(rows * np.sqrt(counts)[:, None]).R)
            np.fill_diagonal(Zh, 0)
            errors.append((np.abs(s[:k] / scale - self.s).max(), column_norms(Zh[:k].T).max()))
        value, sine = np.quantile(errors, level, axis=0)
        return float(value), float(sine)


@frozen(kw_only=True)
class OneSidedSVD(Algorithm):
    """Take the values and right vectors of a sketch SA for those of A: a rough answer in one read.

    For a very tall matrix. With d rows in the sketch, the values are off by about 1/√d of the
    largest, even if A has exactly rank k, when only the span of the vectors is exact. The result
    can bound its own errors.

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of S, and its rows for each of the k values.

    References
    ----------
    Murray et al. (2023), §E.3.
    """

    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(40.0, minimum=1.0)

    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> OneSidedSVDResult:
        """Return the `k` leading values and right vectors."""
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="KrylovSVD")
        d = min(math.ceil(self.sampling_factor * k), m)
        require_memory(3 * d * n, A.dtype, f"A {d}×{n} sketch", "Lower sampling_factor.")

        # The one read: SA, and AᴴG for probes G of the error.
        S = draw(self.sketch, d, m, rng, A.dtype)
        G = draw_probes(A.H, rng, precise=bool(tol))
        job = RowPass(lambda band, rows, G: (None, (S[:, rows] @ band, band.H @ G)), (G,))
        SA, AhG = A.run_pass(job)[1]

        W, s, Vh = wide_svd(SA)
        Vh = Vh[:k] * phases(Vh[:k]).conj()[:, None]

        estimator = FrobeniusErrorEstimator(A.H, rng, precise=True, probes=Probes(G, AhG, None))
        error = estimator.approximation(lambda _: Vh.conj().T @ (Vh @ AhG))
        truncation = Truncation(k, *error, tol)
        sketch = W * s if d < m else None
        return OneSidedSVDResult(s=s[:k], Vh=Vh, rows=sketch, **truncation.diagnostics(self, A))
