"""G + μI, in the forms in which each storage of a Hermitian G is best iterated on."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

from randnla.core.types import Array, in_double
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import Regularised
from randnla.operators.views.sparse_hermitian import NullSpace, SparseHermitian

_FEW_COLUMNS = 8  # On a sparse matrix, so few are quicker one by one, in place.


class ShiftedForms(NamedTuple):
    """What a storage can tell an iteration about G + μI.

    Attributes
    ----------
    H
        G + μI, in the dtype of G.
    iterated
        The same, as it is to be iterated on: perhaps in double precision, and `levelled`.
    null_space
        The null vectors that are known without solving.
    in_double
        Whether a residual in double precision costs little more than one in single.
    separate_columns
        Up to so many columns gain nothing by being multiplied together.
    """

    H: Operator
    iterated: Operator
    null_space: NullSpace | None = None
    in_double: bool = False
    separate_columns: int = 1


@singledispatch
def shifted_forms(G: Operator, mu: float) -> ShiftedForms:
    """Return those of a matrix from `as_structured`."""
    H = Regularised(G, mu, 0.0)
    return ShiftedForms(H, H)


@shifted_forms.register
def _(G: SparseHermitian, mu: float) -> ShiftedForms:
    iterated = G.shifted(mu, in_double(G.dtype)) if mu else G.levelled
    H: Operator = Regularised(G, mu, 0.0)
    if iterated.dtype == G.dtype:
        H = iterated if mu else G
    null_space = None if mu else G.null_space
    return ShiftedForms(H, iterated, null_space, in_double=True, separate_columns=_FEW_COLUMNS)


@singledispatch
def presuming(G: Operator, is_null: Callable[[NullSpace, Array], Array]) -> Operator:
    """Settle any doubt about a null vector, as `SparseHermitian.presuming` does."""
    return G


presuming.register(SparseHermitian, SparseHermitian.presuming)
