"""Sums and multiples of matrices, in any storages."""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import eye_array, issparse
from typing_extensions import override

from randnla.core.scaling import norm
from randnla.core.types import Array, Sparse, is_single, real_dtype
from randnla.operators.base import Operator, Sketch, densified, panels, reads_directly
from randnla.operators.convert import as_operator
from randnla.operators.medium import INTEGERS, MEMORY, Medium
from randnla.operators.storage.sparse import SparseOperator
from randnla.operators.views.widened import widened


class _Term(NamedTuple):
    weight: complex
    A: Operator


def combination(terms: Sequence[tuple[Any, Any]]) -> Operator:
    """View Σ cᵢAᵢ, given the pairs (cᵢ, Aᵢ). An Aᵢ may be the number 0, from which `sum` starts."""
    flat: list[_Term] = []
    for weight, matrix in terms:
        if isinstance(matrix, Number):
            _require_zero(matrix)
            continue
        weight = _checked_weight(weight)
        A = as_operator(matrix, name="a term of the sum")
        parts = A.terms if isinstance(A, Sum) else [_Term(1.0, A)]
        flat += [_Term(weight * part.weight, part.A) for part in parts]
    shapes = list(dict.fromkeys(term.A.shape for term in flat))
    if len(shapes) > 1:
        raise ValueError(f"cannot add matrices of shapes {shapes[0]} and {shapes[1]}")
    return Sum(flat)


def plus_identity(A: Operator, mu: float) -> Operator:
    """Return A + μI, as a view; or, if A is sparse and in memory, as one matrix.

    That one is in double precision, since single could round a small μ away.
    """
    if not mu:
        return A
    identity = eye_array(A.shape[0], format="csr")
    if isinstance(A, SparseOperator):
        return SparseOperator(A.read_nonzeros() + mu * identity, A.name)
    return combination([(1, A), (mu, identity.astype(real_dtype(A.dtype)))])


class Sum(Operator):
    """Σ cᵢAᵢ. Each hook is the sum of the terms' own."""

    def __init__(self, terms: Sequence[_Term]) -> None:
        matrices = [term.A for term in terms]
        dtype = np.result_type(*(A.dtype for A in matrices), *(term.weight for term in terms))
        super().__init__(dtype, matrices[0].shape, matrices[0].name)
        self.terms = tuple(terms)
        self.stored_entries = _stored_entries(matrices)
        self.medium = _dearest_medium(matrices)
        self.accuracy = max(A.accuracy for A in matrices)

    @override
    def product(self, X: Array) -> Array:
        return self._products(lambda A: A @ X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self.H.product(Y)

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self._products(lambda A: A @ X)

    @override
    def sketched(self, S: Sketch) -> Array:
        return self._total(lambda A: A.sketched(S))

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._total(lambda A: A.read_rows(I))

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._total(lambda A: A.read_columns(J))

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._total(lambda A: A.read_submatrix(I, J))

    @override
    def read_diagonal(self) -> Array:
        return self._total(lambda A: A.read_diagonal())

    @override
    def read_norm(self) -> float | None:
        if len(self.terms) == 1:
            weight, A = self.terms[0]
            size = A.read_norm()
            return None if size is None else abs(weight) * size
        if self.stored_entries is None:
            return None
        nonzeros = self.read_nonzeros()
        if nonzeros is not None:
            return norm(nonzeros.data)
        if self.stored_entries < math.prod(self.shape):  # A term is held as factors.
            return None
        bands = panels(self.shape[::-1])
        return norm(np.array([norm(np.asarray(self.read_band(*band))) for band in bands]))

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        return all(term.A.has_cheap_diagonal for term in self.terms)

    @override
    def _adjoint(self) -> Operator:
        return Sum([_Term(term.weight.conjugate(), term.A.H) for term in self.terms])

    @override
    def _transpose(self) -> Operator:
        return Sum([_Term(term.weight, term.A.T) for term in self.terms])

    def _products(self, multiply: Callable[[Operator], Array]) -> Array:
        """Each term takes the operand in its own place, and their products meet in ours."""
        return self._total(lambda A: self.medium.adopt(multiply(A), "a product"))

    def _total(self, read: Callable[[Operator], Any]) -> Any:
        parts = []
        for weight, A in self.terms:
            part = read(A)
            part = part.astype(np.result_type(self.dtype, part.dtype), copy=False)
            parts.append(part if weight == 1 else weight * part)
        return reduce(_added, parts)


@reads_directly.register
def _(A: Sum, hook: str) -> bool:
    return all(reads_directly(term.A, hook) for term in A.terms)


@widened.register
def _(A: Sum) -> Operator:
    """Add in double precision too."""
    if not is_single(A.dtype):
        return A
    return Sum([_Term(term.weight, widened(term.A)) for term in A.terms])


def _added(X: Any, Y: Any) -> Any:
    """Add two blocks. The sum is sparse only if both are."""
    return X + Y if issparse(X) == issparse(Y) else densified(X) + densified(Y)


def _stored_entries(matrices: Sequence[Operator]) -> int | None:
    """Count them so that the sum is matrix-free, dense or sparse, as its fullest term is."""
    counts = [A.stored_entries for A in matrices if A.stored_entries is not None]
    if len(counts) < len(matrices):
        return None
    whole = math.prod(matrices[0].shape)
    return max(counts) if max(counts) >= whole else min(sum(counts), whole - 1)


def _dearest_medium(matrices: Sequence[Operator]) -> Medium:
    elsewhere = [A.medium for A in matrices if A.medium not in (MEMORY, INTEGERS)]
    return max(elsewhere, key=lambda medium: medium.is_slow, default=MEMORY)


def _checked_weight(weight: Any) -> complex:
    """Return it as one of Python's numbers, which leave the precision of a matrix as it is."""
    weight = complex(weight) if np.iscomplexobj(weight) else float(weight)
    if not cmath.isfinite(weight):
        raise ValueError(f"an operator cannot be multiplied by {weight}")
    return weight


def _require_zero(number: Any) -> None:
    if number != 0:
        raise TypeError(
            f"cannot add the number {number} to an operator. For A + μI, pass mu= where that is "
            "taken, or add mu * scipy.sparse.eye_array(n)"
        )
