"""The bases of operators that are views of another."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from typing_extensions import override

from randnla.core.types import DType
from randnla.operators.base import Operator, overrides, reads_directly
from randnla.operators.passes import RowPass


class View(Operator):
    """An operator whose products each read another one once."""

    def __init__(
        self, A: Operator, *, dtype: DType | None = None, shape: tuple[int, int] | None = None
    ) -> None:
        super().__init__(A.dtype if dtype is None else dtype, shape or A.shape, A.name)
        self._A = A
        self.stored_entries = A.stored_entries
        self.medium = A.medium
        self.accuracy = A.accuracy

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        is_passed_on = overrides(self, "read_diagonal") and self._A.has_cheap_diagonal
        return self.stored_entries is not None or is_passed_on


@reads_directly.register
def _(A: View, hook: str) -> bool:
    return reads_directly(A._A, hook)


class RowwiseView(View):
    """A view each of whose rows depends on the same row of the other, so that sweeps go through."""

    @abstractmethod
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        """Return how to take the same view of a band, as a function that does not refer to A."""

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        return self._A.run_pass(job.through(self._of_band()))


def beneath(A: Operator) -> Operator:
    """Return the operator that is under all of A's views."""
    while isinstance(A, View):
        A = A._A
    return A
