"""Fast unitary transforms, each with a formula for its entries."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from randnla.backend.blas import thread_count
from randnla.core.types import Array, real_dtype

_RADIX = 32  # the order of a Kronecker factor: a larger takes fewer passes, but more flops


class Transform(NamedTuple):
    """A unitary F. `forward` and `transposed` apply F and Fᵀ to each row, and may destroy it."""

    forward: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    entries: Callable[[Array, Array, int], Array]  # F[i, j] at length n
    needs_power_of_two: bool = False


def _cosine(X: Array) -> Array:
    return scipy.fft.dct(X, norm="ortho", overwrite_x=True, workers=thread_count())


def _inverse_cosine(X: Array) -> Array:
    return scipy.fft.idct(X, norm="ortho", overwrite_x=True, workers=thread_count())


def _cosine_entries(i: Array, j: Array, n: int) -> Array:
    return np.sqrt((2 - (i == 0)) / n) * np.cos(i * (2 * j + 1) % (4 * n) * (np.pi / (2 * n)))


def _fourier(X: Array) -> Array:
    return scipy.fft.fft(X, norm="ortho", overwrite_x=True, workers=thread_count())


def _fourier_entries(i: Array, j: Array, n: int) -> Array:
    return np.exp(i * j % n * (-2j * np.pi / n)) / math.sqrt(n)


def _hartley(X: Array) -> Array:
    if X.dtype.kind == "c":
        return _hartley(X.real) + 1j * _hartley(X.imag)
    spectrum = _fourier(X)
    return spectrum.real - spectrum.imag


def _hartley_entries(i: Array, j: Array, n: int) -> Array:
    entries = _fourier_entries(i, j, n)
    return entries.real - entries.imag


def _hadamard(X: Array) -> Array:
    """Apply H as a Kronecker product of small ones, each a matrix product."""
    count, n = X.shape
    done = 1
    while done < n:
        size = min(_RADIX, n // done)
        index = np.arange(size)
        H = _hadamard_entries(index[:, None], index, size).astype(real_dtype(X.dtype))
        X = X.reshape(-1, size) @ H if done == 1 else H @ X.reshape(-1, size, done)
        done *= size
    return X.reshape(count, n)


def _hadamard_entries(i: Array, j: Array, n: int) -> Array:
    return (1.0 - 2.0 * (np.bitwise_count(i & j) % 2)) / math.sqrt(n)


TRANSFORMS = {
    "dct": Transform(_cosine, _inverse_cosine, _cosine_entries),
    "dft": Transform(_fourier, _fourier, _fourier_entries),
    "hartley": Transform(_hartley, _hartley, _hartley_entries),
    "hadamard": Transform(_hadamard, _hadamard, _hadamard_entries, needs_power_of_two=True),
}
