"""QB decompositions that need only one read of A."""

import math

from attrs import frozen
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.dense_svd import small_svd
from randnla.classical.gram_schmidt import orthogonalize
from randnla.classical.orthogonalization import fast_qr
from randnla.classical.span import Span
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.repairs import padding
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, check_fixed_rank, known
from randnla.lowrank.one_pass.reading import OnePass
from randnla.lowrank.qb.decomposers import QBDecomposer
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog
from randnla.lowrank.results import QBResult
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.convert import as_operator
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.dense import Gaussian

_SPARE_ROWS = 2  # They keep the expected error of a fit finite.


@frozen(kw_only=True)
class QB3(QBDecomposer):
    """Take AS and AᴴAS in one read, then build Q and B by blocks without returning to A.

    For when passes are the cost: with ``TSOG1(p=0)`` there is only one. It needs `k`, and pays for
    that many products even if `tol` stops it early. It squares the condition number, so its floor
    is an error of about 1e-6 (1e-2 in single precision), unless the rank of A is exactly low; Q
    leaves out the directions that it cannot resolve.

    With Gᵢ and Hᵢ for blocks of columns::

        S = tsog(A, k);  G = AS;  H = AᴴG
        for each block, until A − QB is small enough
            C = QᴴGᵢ;  Qᵢ, R = qr(Gᵢ − QC)
            Bᵢ = R⁻ᴴ(Hᵢ − BᴴC)ᴴ
            Q, B = [Q, Qᵢ], [B; Bᵢ]

    Parameters
    ----------
    tsog
        Makes S.
    block_size
        Columns added at a time.

    References
    ----------
    Yu, Gu and Li (2018). Efficient randomized algorithms for the fixed-precision low-rank matrix
    approximation, Algorithm 4. Murray et al. (2023), §C.2.2.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1())
    block_size: int = count(32)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QB2")

        # The one read: G = AS and H = AᴴG. H has lost what is below √eps of G.
        once = OnePass(A, checked_tsog(self.tsog, A, k, rng), tol, rng)
        G, H = _power_sketch(once)
        floor = math.sqrt(eps(A.dtype)) * blocks.column_norms(G).max()

        Q = Basis(m, A.dtype)
        Bh = Basis(n, A.dtype)
        captured = 0.0
        steps = 0
        for start, stop in spans(G.shape[1], self.block_size):
            # Gᵢ = QC + QᵢR, so Hᵢ = AᴴGᵢ = BᴴC + BᵢᴴR. Solve that for Bᵢ by the SVD of R.
            Q_i, C, R = orthogonalize(Q, G[:, start:stop], rng)
            W, s, Zh = small_svd(R)
            kept = s > floor
            Bh_i = blocks.times(Bh.subtract(C, H[:, start:stop]), Zh[kept].conj().T / s[kept])
            Q.append(blocks.times(Q_i, W[:, kept]))
            Bh.append(Bh_i)
            captured = math.hypot(captured, blocks.norm(Bh_i))
            steps += 1

            if tol is not None or stop == G.shape[1]:
                error = once.estimator.projection(captured, lambda X: Q.times(Bh.inner(X)))
                truncation = Truncation(Q.width, *error, tol)
                if truncation.suffices:
                    break

        B = Bh.toarray().conj().T
        diagnostics = truncation.diagnostics(self, A, steps)
        return QBResult(
            Q=Q.toarray(),
            B=B,
            error_bound=known(truncation.bound),
            probes=once.probes,
            **diagnostics,
        )


def _power_sketch(once: OnePass) -> tuple[Array, Array]:
    """Return G = cAS and H = AᴴG, for a c that keeps H in range. Each band starts with its own."""

    def of_band(band: Operator, _: slice, Y: Array) -> tuple[float, float, Array]:
        size = blocks.norm(Y)
        c = float(unit_scale(size, Y.dtype))
        return size, c, band.H @ blocks.scale(Y, c)

    def merged(*parts: tuple[float, float, Array]) -> tuple[float, float, Array]:
        size = math.hypot(*(part[0] for part in parts))
        c = float(unit_scale(size, parts[0][2].dtype))
        top, bottom = (H * min(c / own, 1.0) for _, own, H in parts)
        return size, c, top + bottom

    _, c, H = once.sweep(of_band, merged)
    return blocks.scale(once.Y, c), H


@frozen(kw_only=True)
class SinglePassQB(QBDecomposer):
    """Q from AS₁, and B by least squares from S₂A: one read, and no squaring.

    B is not QᴴA: the squared error is about 1 + 1/(sampling_factor − 1) times that of projecting on
    the same Q, which has no oversampling of its own. A sparse sketch that loses rank cannot be
    mended in one read, and shows in `error`.

    Parameters
    ----------
    sketch
        The distribution of both operators.
    sampling_factor
        The rows of S₂ for each column of S₁. Outside `literal` it has two more in all.

    References
    ----------
    Tropp, Yurtsever, Udell and Cevher (2017). Practical sketching algorithms for low-rank matrix
    approximation. Murray et al. (2023), §4.3.2.
    """

    sketch: SketchOpGen = component(SketchOpGen, Gaussian())
    sampling_factor: float = real(2.0, minimum=1.0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QB2")

        S2 = draw(self.sketch, left_size(k, self.sampling_factor, m), m, rng, A.dtype)
        once = OnePass(A, draw(self.sketch, n, k, rng, A.dtype), tol, rng)
        (S2A,) = once.read(S2)

        # B minimises ‖S₂(QB − A)‖.
        Q = fast_qr(once.Y)[0]
        B = Span(S2 @ Q).solve(S2A)

        truncation = Truncation.whole(once.estimator, Q, B, tol)
        diagnostics = truncation.diagnostics(self, A)
        return QBResult(
            Q=Q,
            B=B,
            error_bound=known(truncation.bound),
            projected=False,
            probes=once.probes,
            **diagnostics,
        )


def left_size(k: int, sampling_factor: float, m: int) -> int:
    """Size a sketch for a fit by k columns: inside `literal`, just as is asked."""
    return min(math.ceil(sampling_factor * k) + padding(_SPARE_ROWS), m)
