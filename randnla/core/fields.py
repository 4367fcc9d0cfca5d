"""Validated ``attrs`` fields, from which the built-in algorithms are declared."""

from collections.abc import Callable
from types import UnionType
from typing import Any, get_args

import attrs
import numpy as np

from randnla.core.checks import (
    as_array,
    check_block,
    check_count,
    check_finite,
    check_level,
    check_real,
)
from randnla.core.types import Array


def _checked(default: Any, check: Callable[[Any, str], Any], eq: Any = True) -> Any:
    """Declare a field that holds ``check(value, name)``, or ``None`` if that is its default."""

    def convert(value: Any, field: "attrs.Attribute[Any]") -> Any:
        return None if value is None and default is None else check(value, field.name)

    return attrs.field(default=default, eq=eq, converter=attrs.Converter(convert, takes_field=True))


def component(interface: type | UnionType, default: object) -> Any:
    """Declare a slot for any implementation of `interface`, or of one in a union of them."""
    kinds: tuple[Any, ...] = get_args(interface) or (interface,)
    names = " or ".join(kind.__name__ for kind in kinds)

    def check(value: Any, name: str) -> Any:
        if isinstance(value, interface):
            return value
        hint = ""
        if isinstance(value, type) and issubclass(value, interface):
            hint = f"; did you mean {value.__name__}()?"
        raise TypeError(f"{name} must be an instance of {names}, not {value!r}{hint}")

    return _checked(default, check)


def count(default: int | None, minimum: int = 1) -> Any:
    """Declare an integer setting."""
    return _checked(default, lambda value, name: check_count(value, name, minimum))


def real(default: float | None, minimum: float = 0.0, *, strict: bool = False) -> Any:
    """Declare a real setting."""
    return _checked(default, lambda value, name: check_real(value, name, minimum, strict=strict))


def probability(default: float) -> Any:
    """Declare a setting strictly between 0 and 1."""
    return _checked(default, check_level)


def choice(default: str, *others: str) -> Any:
    """Declare a setting that is one of a few words."""
    options = (default, *others)

    def check(value: Any, name: str) -> str:
        if not isinstance(value, str) or value not in options:
            raise ValueError(f"{name} must be one of {options}, not {value!r}")
        return str(value)

    return _checked(default, check)


def flag(default: bool) -> Any:
    """Declare a setting that is on or off."""

    def check(value: Any, name: str) -> bool:
        if value not in (True, False):
            raise TypeError(f"{name} must be True or False, not {value!r}")
        return bool(value)

    return _checked(default, check)


def weights() -> Any:
    """Declare an optional vector of sampling weights: a read-only copy, compared by content."""

    def check(value: Any, name: str) -> Array:
        vector = check_finite(np.array(as_array(value, name)), name)
        if vector.ndim != 1 or vector.dtype.kind == "c" or (vector < 0).any() or not vector.any():
            raise ValueError(f"{name} must be a vector of non-negative numbers, not all zero")
        vector = vector.astype(np.float64) + 0.0  # Adding zero turns −0 into 0.
        vector.flags.writeable = False
        return vector

    return _checked(None, check, eq=_content)


def lengths(*, optional: bool = False) -> Any:
    """Declare the sizes of a tensor's modes, which have no default unless they are `optional`."""

    def check(value: Any, name: str) -> tuple[int, ...]:
        sizes = tuple(value) if np.iterable(value) and not isinstance(value, str) else ()
        if not sizes:
            raise TypeError(f"{name} must be a non-empty sequence of integers, not {value!r}")
        return tuple(check_count(length, name) for length in sizes)

    return _checked(None if optional else attrs.NOTHING, check)


def matrices() -> Any:
    """Declare a required list of matrices: read-only copies, compared by content."""

    def check(value: Any, name: str) -> tuple[Array, ...]:
        if not isinstance(value, list | tuple) or not value:
            raise TypeError(f"{name} must be a non-empty list of matrices")
        copies = tuple(check_block(X, f"{name}[{k}]") + 0 for k, X in enumerate(value))
        for X in copies:
            X.flags.writeable = False
        return copies

    return _checked(attrs.NOTHING, check, eq=lambda Xs: tuple((X.shape, X.tobytes()) for X in Xs))


def _content(vector: Array | None) -> bytes | None:
    return None if vector is None else vector.tobytes()
