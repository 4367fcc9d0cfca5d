"""Block LSQR."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.dense_svd import small_svd
from randnla.classical.iterative import Step, StepwiseSolver
from randnla.classical.orthogonalization import fast_qr
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator

_NEGLIGIBLE_POWER = 0.75  # of eps: a direction of this relative size is deflated


@frozen(kw_only=True)
class BlockLSQR(StepwiseSolver):
    """LSQR in one Krylov space that all right-hand sides share, so that each helps the others.

    It takes fewer steps than `LSQR` when F has a few outlying singular values, or there are many
    right-hand sides, but a step is two passes and a QR. Dependent directions are dropped.

    References
    ----------
    Karimi and Toutounian (2006). The block least squares method for solving nonsymmetric linear
    systems with multiple right-hand sides.
    """

    _drifts = True

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        lengths = blocks.column_norms(r)
        U, B = _independent_part(blocks.scale(r, ratio(active, lengths)), 0.0)
        V, A = _independent_part(F.H @ U, 0.0)
        phi_bar = blocks.scale(B, lengths)
        rho_bar = A.conj().T
        size = 0.0
        x = np.zeros_like(s)
        carried = np.zeros_like(V)
        while V.shape[1]:
            # A step of block bidiagonalisation: U₊B = FV − UAᴴ, and V₊A₊ = FᴴU₊ − VBᴴ.
            width = V.shape[1]
            FV = F @ V
            size = max(size, float(blocks.column_norms(FV).max()))
            U, B = _independent_part(blocks.add(FV, blocks.times(U, -A.conj().T)), size)
            V_next, A = _independent_part(F.H @ U - V @ B.conj().T, size)

            # One block rotation takes the bidiagonal from lower to upper.
            Q, R = np.linalg.qr(np.vstack([rho_bar, B]), mode="complete")
            top, bottom = np.split(Q.conj().T, [len(rho_bar)], axis=1)
            phi, phi_bar = np.split(top @ phi_bar, [width])
            theta, rho_bar = np.split(bottom @ A.conj().T, [width])

            # The directions D solve Dρ = V − D₋θ₋, as w does in LSQR.
            D = (V - carried) @ np.linalg.pinv(R[:width], rtol=eps(s.dtype))
            x = x + D @ phi
            carried = D @ theta
            V = V_next
            gradient = column_norms(rho_bar.conj().T @ phi_bar)
            yield Step(x, column_norms(phi_bar), gradient, np.full(len(active), size))
        yield Step(x, column_norms(phi_bar), 0 * lengths, np.full(len(active), size))


def _independent_part(X: Array, size: float) -> tuple[Array, Array]:
    """Return X ≈ QC, without the directions that are negligible beside `size` or X itself."""
    if not X.shape[1]:
        return X, np.zeros((0, 0), X.dtype)
    Q, R = fast_qr(X)
    W, s, Zh = small_svd(R)
    kept = s > eps(X.dtype) ** _NEGLIGIBLE_POWER * max(size, s[0])
    return blocks.times(Q, W[:, kept]), s[kept, None] * Zh[kept]
