"""The logarithm of a determinant, by LAPACK."""

import numpy as np
import scipy.linalg
from attrs import frozen

from randnla.core.checks import check_tolerance
from randnla.core.scaling import column_norms, norm
from randnla.core.types import MatrixLike, RNGLike, eps
from randnla.norms.estimate import Estimate
from randnla.operators.hermitian import as_square
from randnla.traces.base import judged
from randnla.traces.samples import Mean
from randnla.traces.slq import dense_hermitian


@frozen(kw_only=True)
class DirectLogdet:
    """log det A by Cholesky. A full factorisation: a matrix-free A takes n products."""

    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Return it, for a positive definite A."""
        A = as_square(A)
        H, cost = dense_hermitian(A, matvecs)
        try:
            R = scipy.linalg.cholesky(H, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise ValueError(
                "A is not positive definite; for log|det A|, use rn.logdet with psd=False"
            ) from None
        logs = 2 * np.log(R.diagonal().real, dtype=np.float64)
        # A change of eps in each entry of the equilibrated matrix moves it by about eps·tr(A⁻¹).
        inverse = scipy.linalg.get_lapack_funcs("trtri", (R,))(R / column_norms(R).astype(R.dtype))[
            0
        ]
        rounding = 8 * eps(A.dtype) * (norm(inverse) ** 2 + np.abs(logs).sum())
        return judged(
            self,
            Mean.of(np.full(2, logs.sum()), rounding),
            cost,
            check_tolerance(tol),
            is_exact=True,
        )
