"""Lewis weights, which do for the p-norm what leverage scores do for the 2-norm."""

import numpy as np
from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.fields import count, real
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators.convert import as_operator
from randnla.operators.views.scaled import scaled
from randnla.sampling.leverage import ExactLeverage


@frozen(kw_only=True)
class LewisWeights(Algorithm):
    """The weights w that are the leverage scores of diag(w)^(1/2 − 1/p)·A, by iteration.

    Sampling rows by them preserves ‖Ax‖_p. Each step costs what `ExactLeverage` does, and moves log
    w by 2p/(p + 2) of the way, which near the solution gains a factor abs(p − 2)/(p + 2) for any p.

    Parameters
    ----------
    p
        The norm.
    rtol, maxiter
        It stops when each weight is within this relative distance of its score, or after so many
        steps with a `ConvergenceWarning`.

    References
    ----------
    Cohen and Peng (2015). ℓp row sampling by Lewis weights. Murray et al. (2023), §6.3.3.
    """

    p: float = real(1.0, strict=True)
    rtol: float = real(1e-3, strict=True)
    maxiter: int = count(200)

    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Array:
        """Return a weight for each row. They sum to the rank."""
        A = as_operator(A)
        p = self.p
        w = np.asarray(ExactLeverage()(A))
        live = w > eps(w.dtype) ** 2 * w.max()  # The other rows are zero, or rounding errors of it.
        if not live.any():
            return w

        log_w = np.log(w[live], dtype=np.float64)
        rows = np.zeros(len(w))
        for _ in range(self.maxiter):
            # The scores of diag(w)^(1/2 − 1/p)·A, which a common factor does not change.
            exponents = (0.5 - 1 / p) * log_w
            rows[live] = np.exp(exponents - exponents.max())
            w = np.asarray(ExactLeverage()(scaled(A, rows=rows)))

            change = np.log(np.maximum(w[live], np.finfo(w.dtype).tiny)) - log_w
            if report(np.abs(change)) or np.abs(change).max() <= self.rtol:
                return w
            log_w += 2 * p / (p + 2) * change

        warn_unconverged(f"LewisWeights missed rtol={self.rtol:.1e}. Raise maxiter or rtol.")
        return w
