"""Seeded test matrices, and `check`, which holds a component of your own to its contract."""

from randnla.testing.contract import ContractError, check
from randnla.testing.matrices import (
    coherent,
    gaussian,
    hermitian,
    kahan,
    least_squares_problem,
    orthonormal,
    with_spectrum,
)

__all__ = [
    "ContractError",
    "check",
    "coherent",
    "gaussian",
    "hermitian",
    "kahan",
    "least_squares_problem",
    "orthonormal",
    "with_spectrum",
]
