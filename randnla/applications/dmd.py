"""Dynamic mode decomposition: the eigenpairs of the linear map that advances some snapshots."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from randnla.backend.products import multiply
from randnla.classical.dense_svd import small_svd
from randnla.core.algorithm import Algorithm
from randnla.core.checks import as_numeric, check_target
from randnla.core.errors import supervised
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.results import Result, amended, with_numpy
from randnla.core.scaling import norm, unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.leastsquares.whitening import significant
from randnla.lowrank.accuracy import Truncation, error_estimator
from randnla.lowrank.qb.decomposers import QB2, QBDecomposer, adopt_qb, checked_qb
from randnla.lowrank.results import phases, probes_of
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.sketching.base import SketchOpGen, draw

_TIE_DECIMALS = 5  # Magnitudes of eigenvalues that agree to so many places are a tie.


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class DMDResult(Result):
    """Snapshot t is about ``modes @ (amplitudes * eigenvalues**t)``.

    Attributes
    ----------
    eigenvalues, modes, amplitudes
        Complex, by descending magnitude of the eigenvalues. The modes are columns of unit length.
    error, norm, converged
        The relative error of projecting the snapshots on the modes' span, and whether it met `tol`.
        With a `sketch`, the projection is the oblique one that is best for the sketch.
    residual
        The relative error of advancing each projected snapshot one step. If it is not small, the
        dynamics are not linear at this rank.
    iterations, algorithm
        Those of the QB decomposition; the object that computed it.
    """

    eigenvalues: Array
    modes: Array
    amplitudes: Array
    error: float
    norm: str
    converged: bool
    residual: float
    iterations: int
    algorithm: Any

    @with_numpy
    def predict(self, times: ArrayLike) -> Array:
        """Return the snapshots at these times, in steps from the first, as complex columns."""
        powers = np.power.outer(self.eigenvalues, as_numeric(times, "times"))
        return np.asarray(self.modes * self.amplitudes @ powers.astype(self.modes.dtype))


@frozen(kw_only=True)
class DMD(Algorithm):
    """Compress all snapshots at once, X ≈ QB, and fit the map from each column of B to the next.

    With a `sketch` it is compressed DMD, for long snapshots: all of that is done to SX, and X is
    read again only to make the modes and measure `error`. That takes about half the time. With d
    rows, `error` grows by about k/2d of itself, but noise moves the eigenvalues as it would those
    of snapshots of length d. A sketch that misses part of the dynamics, as `Sampling` can, shows in
    `error`.

    With ₀ for all columns but the last, and ₁ for all but the first::

        Q, B = qb(X, k + s), or qb(SX, k + s)
        U, Σ, Vᴴ = svd(B₀, k);  C = UᴴB
        eigenvalues, W = eig(C₁VΣ⁻¹)
        modes = QUW, or X₀VΣ⁻¹W

    The papers make the modes from the later snapshots. Where the dynamics are linear, that
    multiplies each by its eigenvalue, and so loses any whose eigenvalue is zero.

    Parameters
    ----------
    qb
        The compression.
    s
        Oversampling: Q gets this many columns beyond k, where X has room.
    sketch, sampling_factor
        The distribution of S, if there is to be one, and its rows for each column of Q; given `tol`
        alone, for each snapshot.

    References
    ----------
    Erichson, Mathelin, Kutz and Brunton (2019). Randomized dynamic mode decomposition.
    Erichson, Brunton and Kutz (2016). Compressed dynamic mode decomposition for background
    modeling. Murray et al. (2023), §4.4.
    """

    qb: QBDecomposer = component(QBDecomposer, QB2())
    s: int = count(10, minimum=0)
    sketch: SketchOpGen | None = component(SketchOpGen, None)
    sampling_factor: float = real(8.0, minimum=1.0)

    @observed
    def __call__(
        self, X: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> DMDResult:
        """Find up to `k` modes, or enough to span the snapshots to `tol`.

        They are the columns of `X`, equally spaced in time.
        There are fewer than `k` if all snapshots but the last have a lower rank.
        """
        X = as_operator(X, name="X")
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, X)
        if X.shape[1] < 2:
            raise ValueError(
                f"X must have at least two snapshots as columns, but has shape {X.shape}"
            )

        # Compress the snapshots, or their sketch: Y ≈ QB.
        m = X.shape[0]
        width = min(cap + self.s, *X.shape)
        Y = X
        if self.sketch is not None:
            d = min(math.ceil(self.sampling_factor * width), m)
            Y = as_operator(draw(self.sketch, d, m, rng, X.dtype) @ X, name="X")
        with supervised():
            qb = checked_qb(self.qb, Y, k and width, tol=tol and tol / 2, rng=rng)
        Q, B = adopt_qb(qb, Y, 1, rng)

        # The SVD of all but the last, cut to its numerical rank.
        U, s, Vh = small_svd(B[:, :-1])
        rank = min(cap, int(np.sum(significant(s, B.shape[1]))))
        U = U[:, :rank]
        s = s[:rank]
        V = Vh[:rank].conj().T

        # X ≈ basis·C. A sketch has no left vectors for X itself, so those are X₀VΣ⁻¹.
        if self.sketch is None:
            basis = blocks.times(Q, U)
        else:
            basis = blocks.scale(X @ np.pad(V, ((0, 1), (0, 0))), 1 / s)
            if probes_of(qb):  # They measure SX, and not X.
                qb = amended(qb, probes=None)
        C = U.conj().T @ B

        # The step that advances C is C₁VΣ⁻¹, at the least rank that meets `tol`.
        estimator = error_estimator(qb, X, tol, rng)
        truncation = Truncation.of_factors(estimator, basis, C, rank, tol)
        r = truncation.rank
        step = C[:r, 1:] @ V[:, :r] / s[:r]
        return DMDResult(
            **_dynamics(basis[:, :r], C[:r], step),
            **truncation.diagnostics(self, X, getattr(qb, "iterations", 0)),
        )


def _dynamics(basis: Array, C: Array, step: Array) -> dict[str, Any]:
    """Describe the snapshots ``basis @ C`` by the eigenpairs of the `step` that advances C."""
    kind = np.result_type(C, np.complex64)
    eigenvalues, W = (x.astype(kind) for x in np.linalg.eig(step))
    # Conjugate pairs tie in magnitude, and rounding must not order them.
    order = np.lexsort((-eigenvalues.imag, -np.abs(eigenvalues).round(_TIE_DECIMALS)))
    W = W[:, order]

    # The modes have unit length and a fixed phase. The amplitudes fit the first snapshot.
    modes = multiply(basis, W)
    factor = (phases(modes.T).conj() / blocks.column_norms(modes)).astype(kind)
    unit = unit_scale(norm(C), kind)
    return {
        "eigenvalues": eigenvalues[order],
        "modes": modes * factor,
        "amplitudes": np.linalg.lstsq(W * factor, C[:, 0] * unit)[0] / unit,
        "residual": norm(C[:, 1:] - step @ C[:, :-1]) / (norm(C[:, 1:]) or 1),
    }
