"""What a driver asks of a component: whether a short cut stands for it, and a sound answer."""

from typing import Any

import numpy as np

from randnla.core.algorithm import settings_in
from randnla.core.calls import current

# A letter stands for any length, but for the same one wherever it occurs.
Shape = tuple[int | str, ...]


def stands_for_call(component: object, method: str) -> bool:
    """Tell whether a driver may use `method` in place of calling the component.

    It may not if a subclass has overridden ``__call__`` and inherits `method`, which then knows
    nothing of what the subclass does.
    """
    for kind in type(component).__mro__:
        if method in vars(kind):
            return True
        if "__call__" in vars(kind):
            return False
    return False


def check_shapes(component: object, slot: str, answer: Any, **shapes: Shape) -> None:
    """Require a tuple of arrays with these names and shapes, or one array if one is named."""
    parts = (answer,) if len(shapes) == 1 else answer
    expected = ", ".join(f"{name} of shape {_spelled(shape)}" for name, shape in shapes.items())
    if not isinstance(parts, tuple | list) or len(parts) != len(shapes):
        raise TypeError(complaint(component, slot, expected, answer))
    lengths: dict[str, int] = {}
    for part, shape in zip(parts, shapes.values(), strict=True):
        is_flat = isinstance(part, tuple) and all(map(np.isscalar, part))  # as indices may be
        if not (hasattr(part, "shape") or isinstance(part, list | range) or is_flat):
            raise TypeError(complaint(component, slot, expected, answer))
        if not _fits(np.shape(part), shape, lengths):
            raise ValueError(complaint(component, slot, expected, answer))


def check_result(component: object, slot: str, answer: Any, kind: type, **shapes: Shape) -> None:
    """Require a result like those of class `kind`, whose named fields have these shapes."""
    fields = ", ".join(f"{name} has shape {_spelled(shape)}" for name, shape in shapes.items())
    expected = f"an rn.{kind.__name__} whose {fields}"
    lengths: dict[str, int] = {}
    for name, shape in shapes.items():
        if not hasattr(answer, name):
            raise TypeError(complaint(component, slot, expected, answer))
        if not _fits(np.shape(getattr(answer, name)), shape, lengths):
            raise ValueError(complaint(component, slot, expected, getattr(answer, name)))


def complaint(component: object, slot: str, expected: str, answer: Any) -> str:
    """Say which component gave a wrong answer. `slot` serves unless the running driver holds it."""
    call = current.get()
    settings = settings_in(call.algorithm) if call else ()
    slot = next((path for path, value in settings if value is component), slot)
    name = type(component).__name__
    return f"{slot} must return {expected}, but {name} returned {_described(answer)}"


def _fits(found: tuple[int, ...], shape: Shape, lengths: dict[str, int]) -> bool:
    """Compare shapes, and note in `lengths` what each letter has stood for."""
    if len(found) != len(shape):
        return False
    for length, wanted in zip(found, shape, strict=True):
        required = lengths.setdefault(wanted, length) if isinstance(wanted, str) else wanted
        if length != required:
            return False
    return True


def _spelled(shape: Shape) -> str:
    return str(shape).replace("'", "")


def _described(answer: Any) -> str:
    if isinstance(answer, tuple):
        return "(" + ", ".join(map(_described, answer)) + ")"
    if getattr(answer, "shape", ()):
        return f"an array of shape {tuple(answer.shape)}"
    return "None" if answer is None else f"a {type(answer).__name__}"
