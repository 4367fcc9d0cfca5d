"""From samples of a trace or a diagonal to an estimate and its interval."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

from randnla.core.remote import RemoteBlock
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps
from randnla.norms.estimate import LEVEL, PRODUCT_ROUNDING, Student
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis

BATCH = 32  # the most probes in one product
LEAST_PROBES = 8  # Fewer give no interval worth having.
_SKEW = 5  # The spread of c quadratic forms is raised by a factor of 1 + 5/c.


class Mean(NamedTuple):
    """An estimate, real or complex, and a number or a vector. `spread` is its standard error.

    The parts of a complex one have their own spreads, as its real and imaginary parts. `bias`
    bounds its systematic error; the truth may lie further off by `below` on one side and `above`
    on the other, which can be infinite.
    """

    value: Any
    spread: Any
    freedom: float
    bias: Any
    below: float = 0.0
    above: float = 0.0

    @classmethod
    def of(cls, samples: Array, bias: Any, inflation: float = 1.0) -> "Mean":
        """Average over the last axis. `inflation` allows for dependence between the samples."""
        samples = samples.astype(np.result_type(samples, np.float64))
        if np.iscomplexobj(samples) and (np.abs(samples.imag).max(axis=-1) <= bias).all():
            samples = samples.real  # as for a Hermitian matrix

        spread = _standard_error(samples.real)
        if np.iscomplexobj(samples):
            spread = spread + 1j * _standard_error(samples.imag)
        freedom = max(1, samples.shape[-1] - 1)
        return cls(samples.mean(axis=-1), inflation * spread, freedom, bias)

    @classmethod
    def exact(cls, value: Any, rounding: Any) -> "Mean":
        """Hold a value that was not sampled, and so is wrong by at most `rounding`."""
        return cls.of(np.stack([value, value], axis=-1), rounding)

    @classmethod
    def of_forms(cls, samples: Array, bias: Any) -> "Mean":
        """Average quadratic forms. At worst they are χ²₁, whose skew a few samples do not show.

        The factor is what simulation shows a 95% interval to need in that case.
        """
        return cls.of(samples, bias, 1 + _SKEW / len(samples))

    def widened(self, error: float) -> "Mean":
        """Add an independent source of error, in each part."""
        spread = np.hypot(np.real(self.spread), error)
        if np.iscomplexobj(self.spread):
            spread = spread + 1j * np.hypot(np.imag(self.spread), error)
        return self._replace(spread=spread)

    def in_precision(self, dtype: DType) -> "Mean":
        """Give an estimate of a diagonal the dtype of the matrix."""
        return self._replace(value=self.value.astype(dtype))

    def interval(self, level: float) -> tuple[Any, Any]:
        """Return the bounds; for a complex estimate, opposite corners of a rectangle."""
        if not np.iscomplexobj(self.value):
            low, high = Student(self.value, self.spread, self.freedom, self.bias).interval(level)
            return low - self.below, high + self.above

        # Each part has half of the chance of a miss (Bonferroni's inequality).
        each = (1 + level) / 2
        bias = self.bias * (1 + 1j)
        return Student(self.value, self.spread, self.freedom, bias).interval(each)

    @property
    def size(self) -> float:
        """The norm of the estimate."""
        return norm(np.ravel(self.value))

    @property
    def is_bounded(self) -> bool:
        """Whether both ends of its intervals are finite, as far as the singularities go."""
        return max(self.below, self.above) < math.inf

    def radius(self) -> float:
        """Return how far the 95% interval reaches from the estimate."""
        return max(norm(np.ravel(end - self.value)) for end in self.interval(LEVEL))

    def relative_radius(self) -> float:
        """Return the radius as a share of the estimate."""
        return self.radius() / (self.size or 1)

    def meets(self, tol: float) -> bool:
        """Tell whether the radius is within a relative `tol`."""
        return self.radius() <= tol * self.size


def _standard_error(samples: Array) -> Any:
    """Return the standard error of the mean, widened for skew, which Student's t ignores."""
    count = samples.shape[-1]
    if count < 2:
        return np.full(samples.shape[:-1], np.inf)[()]
    deviations = samples - samples.mean(axis=-1, keepdims=True)
    size = column_norms(deviations.reshape(-1, count).T).reshape(samples.shape[:-1])
    skew = np.sum(ratio(deviations, size[..., None]) ** 3, axis=-1)  # the skewness over √count
    return size / math.sqrt(count * (count - 1)) * (1 + np.abs(skew))


def draw_probes(distribution: str, shape: tuple[int, int], dtype: DType, rng: Generator) -> Array:
    """Draw columns z with E[zzᴴ] = I."""
    if distribution == "rademacher":
        count = shape[0] * shape[1]
        random_bytes = rng.integers(256, size=math.ceil(count / 8), dtype=np.uint8)
        bits = np.unpackbits(random_bytes, count=count)
        return (2 * bits.view(np.int8) - 1).reshape(shape).astype(dtype)
    Z = standard_normal(rng, shape, dtype)
    if distribution == "gaussian":
        return Z
    return _on_sphere(Z, shape[0])


def draw_probes_outside(Q: Basis, count: int, dtype: DType, rng: Generator) -> Array:
    """Draw columns z with E[zzᴴ] = I − QQᴴ, uniformly from a sphere in the complement of Q."""
    Z = standard_normal(rng, (Q.length, count), dtype)
    Z = Q.project_out(Q.project_out(Z))  # Twice is enough for orthogonality to rounding.
    return _on_sphere(Z, Q.length - Q.width)


def chi_square_quantile(k: int, probability: float) -> float:
    """Return what a mean of k squared normal numbers, χ²ₖ/k, is below with that probability."""
    return float(gammaincinv(k / 2, probability) * 2 / k)


def _on_sphere(Z: Array, dimension: int) -> Array:
    """Scale Gaussian columns in a subspace to the root of its dimension, which keeps E[zzᴴ]."""
    return blocks.scale(Z, ratio(math.sqrt(dimension), column_norms(Z)))


def forms(Z: Array, AZ: Array) -> Array:
    """Return zᴴAz for each column, summed in double precision."""
    if isinstance(AZ, RemoteBlock):
        return blocks.column_dots(Z, AZ)
    return np.asarray(np.einsum("ij,ij->j", Z.conj(), AZ, dtype=np.result_type(AZ, np.float64)))


def product_error(A: Operator) -> float:
    """Return the relative error of a product: rounding, and whatever A itself admits to."""
    return PRODUCT_ROUNDING * eps(A.dtype) + A.accuracy


def form_error(A: Operator, Z: Array, AZ: Array) -> float:
    """Bound the error that inexact products leave in the sum of the forms."""
    return product_error(A) * float(column_norms(Z) @ column_norms(AZ))
