"""A matrix that is given by a pair of functions, which multiply on a device."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.core.errors import warn
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.storage.device.block import there
from randnla.operators.storage.device.medium import DeviceMedium
from randnla.operators.storage.device.place import Place
from randnla.operators.storage.device.precision import full_precision

_ROUNDING = 32  # eps, which the algorithms allow any product
_COARSE = 2.0**-14  # TF32 and half precision are worse, and honest single precision is far better.
_PROBE_PAIRS = 4  # for a function of blocks, which a library may treat otherwise than vectors


class Functions(Operator):
    """The user's two products, which get vectors of their own dtype whatever ours is."""

    medium: DeviceMedium
    _accuracy: float | None = None

    def __init__(
        self,
        place: Place,
        functions: tuple[Callable[[Any], Any], Callable[[Any], Any]],
        shape: tuple[int, int],
        like: Any,
        *,
        takes_blocks: bool,
    ) -> None:
        super().__init__(place.dtype_of(like), shape)
        self._place = place
        self._functions = functions
        self._takes_blocks = takes_blocks
        is_floating = place.xp.isdtype(like.dtype, ("real floating", "complex floating"))
        self._theirs = like.dtype if is_floating else place.put(np.zeros(1, self.dtype)).dtype
        self._is_half = is_floating and not place.is_in(like, self.dtype)
        self.medium = DeviceMedium(place=place, length=max(shape))

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        """What the functions really give, whatever their dtype says: measured at the first use."""
        if self._accuracy is None:
            self._accuracy = self._measured_accuracy()
        return self._accuracy

    def _measured_accuracy(self) -> float:
        error = self._nonlinearity()
        if self._is_half:
            return max(error, float(self._place.xp.finfo(self._theirs).eps))
        if error > _COARSE:
            warn(
                f"The functions of {self.name} are accurate only to about {error:.0e}, though like "
                f"is {self.dtype}, so whatever is under that share of its norm is noise. Look for "
                "TF32, half precision or randomness in them.",
                UserWarning,
            )
        return error if error > _ROUNDING * eps(self.dtype) else 0.0

    @override
    def product(self, X: Array) -> Array:
        return self._applied(0, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._applied(1, Y)

    def _applied(self, side: int, X: Any) -> Array:
        _ = self.accuracy  # Whoever uses coarse functions is told, whether or not they ask.
        dtype = np.result_type(self.dtype, X.dtype)
        if X.dtype.kind == "c" and self.dtype.kind != "c":
            real, imaginary = (self._applied(side, part) for part in (X.real, X.imag))
            return real + 1j * imaginary
        if not X.shape[1]:
            return np.zeros((self.shape[side], 0), dtype)
        return self._called(side, X).astype(dtype, copy=False)

    def _nonlinearity(self) -> float:
        """Compare A(x/3) with Ax/3, whose operands and results are rounded differently."""
        count = _PROBE_PAIRS if self._takes_blocks else 1
        X = standard_normal(as_generator(0), (self.shape[1], count), self.dtype)
        with np.errstate(all="ignore"):
            Y = self._called(0, np.hstack([X, X / 3]))
            size = blocks.norm(Y[:, :count])
            difference = blocks.norm(Y[:, :count] - 3 * Y[:, count:])
        # A NaN or an Inf is left for a real product to report.
        return difference / size if size and math.isfinite(size + difference) else 0.0

    def _called(self, side: int, X: Any) -> Any:
        place = self._place
        xp = self._place.xp
        X = xp.astype(there(place, X, self.dtype), self._theirs)  # a copy, which they may change
        if self._takes_blocks:
            Y = self._checked(side, X)
        else:
            vectors = (xp.asarray(X[:, j], copy=True) for j in range(X.shape[1]))
            Y = xp.stack([self._checked(side, x) for x in vectors], axis=1)
        return self.medium.kept(Y, self.dtype)

    def _checked(self, side: int, X: Any) -> Any:
        with full_precision(X):
            Y = self._functions[side](X)
        shape = (self.shape[side], *X.shape[1:])
        if not self._place.owns(Y) or tuple(Y.shape) != shape:
            raise ValueError(
                f"a product with {self.name} must be an array of shape {shape} on "
                f"{self._place.device}, not {type(Y).__name__} of shape {getattr(Y, 'shape', None)}"
            )
        if self._place.dtype_of(Y).kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{self.name} returns complex values, but like is real")
        return self._place.xp.asarray(self._place.whole(Y), copy=True)  # They may reuse it.
