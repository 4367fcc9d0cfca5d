"""G + μI as an iteration sees it: its scaling, and its null space if that is known."""

from collections.abc import Callable

import numpy as np

from randnla.core.results import amended
from randnla.core.scaling import column_norms, ratio
from randnla.core.starts import is_taken_as_given
from randnla.core.types import Array, eps, in_double
from randnla.operators.base import Operator
from randnla.operators.views.shifted import shifted_forms
from randnla.operators.views.sparse_hermitian import NullSpace
from randnla.quadratics.base import QuadraticResult
from randnla.quadratics.equilibration import ResidualMetric, balance_definite, spread
from randnla.quadratics.progress import Progress, rounding_allowance


class DefiniteSystem:
    """G + μI, with all that an iteration needs to know of it, whatever the preconditioner.

    Attributes
    ----------
    forms, null
        What the storage of G offers, and the null space that it knows of.
    metric
        The norms in which the residual is judged.
    weights
        For both sides, if the diagonal spans so much that small rows would pass for rounding.
    """

    def __init__(self, G: Operator, mu: float) -> None:
        self.G = G
        self.mu = mu
        self.forms = shifted_forms(G, mu)
        self.null = self.forms.null_space
        self.metric = ResidualMetric.of(self.forms.H)

        if self.null is not None:
            sizes = np.abs(G.diagonal())[:, None]
            self._row_sizes = np.where(sizes > 0, sizes / (sizes.max() or 1), 1)

        self.weights = None
        if self.metric.spread > eps(self.forms.iterated.dtype) ** -0.5:
            s = balance_definite(self.forms.iterated)
            if spread(s) > 1:
                self.weights = s

    def progress(
        self, h: Array, tol: float | None, maxiter: int | None, x0: Array | None = None
    ) -> Progress:
        """Start on a right-hand side, from the part of a guess that is outside the null space."""
        progress = Progress(self.forms.H, h, tol, maxiter, self.metric)
        progress.in_double = self.forms.in_double
        if self.null is not None:
            progress.entry_error = self.null.error
            if x0 is not None and not is_taken_as_given(x0):
                x0 = x0.astype(in_double(h.dtype))
                with np.errstate(all="ignore"):  # Twice, as a large part leaves its rounding.
                    x0 = self.null.removed_from(self.null.removed_from(x0))
        progress.warm_start(x0, self.mu)
        return progress

    def scaled_residual(self, r: Array) -> Array:
        """Return a residual as the iteration takes it: in the range, and with any weights."""
        r = r.astype(np.result_type(r, self.forms.iterated.dtype), copy=False)
        if self.null is not None:
            # What rounding has put outside the range is left with the large rows.
            r = self.null.removed_from(r, self._row_sizes)
        return r if self.weights is None else self.weights * r

    def unscaled_change(self, z: Array) -> Array:
        """Return the change of x for the iteration's solution z. It is clear of the null space."""
        if self.weights is not None:
            z = self.weights * z
        return z if self.null is None else self.null.removed_from(z)

    def is_at_rounding(self, h: Array, x: Array) -> bool:
        """Tell whether x is a solution to working precision."""
        progress = self.progress(h, None, None)
        progress.start_from(x)
        return progress.is_at_rounding()

    def judged(self, fit: QuadraticResult, h: Array, tol: float | None) -> QuadraticResult:
        """Judge by all of h the solution for its part in the range."""
        outside = 0.0 if self.null is None else _share_outside(self.null, h)
        advice = (
            f"G is singular, and {outside:.1e} of h is outside its range, so x only minimises "
            "the residual. For a Laplacian, h must sum to zero on each component."
        )
        progress = self.progress(h, tol, fit.iterations)
        progress.iterations = fit.iterations
        return amended(fit, **progress.judge(fit.x, fit.algorithm, advice))


def part_in_range(null: NullSpace | None, h: Array, tol: float | None) -> Array:
    """Take the null space out of h. Return h itself if that would not matter to the tolerance."""
    if null is None or _share_outside(null, h) <= _allowed_outside(null, h, tol):
        return h
    return null.removed_from(h)


def is_orthogonal_to(h: Array, tol: float | None) -> Callable[[NullSpace, Array], Array]:
    """Return a test by which h decides if a component is a rounded Laplacian or faintly grounded.

    One that h sums to zero on is taken for a Laplacian. Any other has a solution only as it stands.
    But h = Gx sums to nearly zero under a faint tie too. So where G looks tied, the sum must be
    nearer to the rounding of h than to the strength of the tie, whatever `tol` allows.
    """

    def is_null(null: NullSpace, ties: Array) -> Array:
        sides = h.reshape(len(h), -1).astype(in_double(h.dtype))
        sides = ratio(sides, column_norms(sides))
        ties = ties[:, None]

        # Each has a row for each component, and a column for each right-hand side.
        sums = np.abs(null.coordinates(sides))
        lengths = np.sqrt((null.basis != 0).T @ np.abs(sides) ** 2)
        midway = np.sqrt(eps(h.dtype) * ties) * (abs(null.basis).T @ np.abs(sides))
        allowed = np.where(ties > 0, midway, _allowed_outside(null, h, tol) * lengths)
        return np.all(sums <= allowed, axis=1)

    return is_null


def _share_outside(null: NullSpace, h: Array) -> float:
    """Return the largest share of a column that lies in the null space."""
    h = h.reshape(len(h), -1)
    return float(ratio(column_norms(null.coordinates(h)), column_norms(h)).max())


def _allowed_outside(null: NullSpace, h: Array, tol: float | None) -> float:
    """Return the share of h that may lie outside the range, and leave the tolerance in reach."""
    rounding = rounding_allowance(len(h)) * eps(h.dtype) + null.error
    return max((tol or 0) / 2, rounding)
