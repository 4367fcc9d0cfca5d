"""What `prepare` returns for least squares: a solver that can follow changing weights on rows."""

from typing import NamedTuple, Self

import numpy as np
from attrs import evolve, frozen

from randnla.core.checks import as_array, check_real
from randnla.core.events import as_one_call
from randnla.core.prepared import SetUp, Updatable
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.scaled import scaled


class Change(NamedTuple):
    """The next problem of a sequence. Its rows are `drift` times those of the last."""

    A: Operator
    mu: float
    drift: Array


@frozen(kw_only=True, eq=False, repr=False)
class Reweightable(Updatable):
    """The built-in `PreparedLstsq` and `PreparedSaddle`. `A` stays as it was first given."""

    weights: Array | None = None

    @as_one_call
    def updated(self, *, rows: ArrayLike | None = None, mu: float | None = None) -> Self:
        """Return the solver for other weights on the rows of the first A, or another penalty."""
        weights = self.weights if rows is None else np.array(as_array(rows, "rows"))
        A = self.A if weights is None else scaled(self.A, rows=weights)
        mu = self.mu if mu is None else check_real(mu, "mu")
        change = Change(A, mu, _drift(self.weights, weights))
        return evolve(self.carried_to(A, mu, change), A=self.A, weights=weights)


def prepared(
    algorithm: object, set_up: SetUp, A: MatrixLike, mu: float, rng: RNGLike
) -> Reweightable:
    """Check the arguments of `prepare`, and do a driver's work on A."""
    A = as_operator(A)
    mu = check_real(mu, "mu")
    return Reweightable.by(algorithm, set_up, A, mu, as_generator(rng))


def _drift(old: Array | None, new: Array | None) -> Array:
    """Divide new weights by old ones, as a column. A row that stays zero has not moved."""
    if new is old:
        return np.ones((1, 1))
    with np.errstate(all="ignore"):
        ratios = new if old is None else np.where(new == old, 1, new / old)
    return np.asarray(ratios)[:, None]
