"""Where an iteration starts and ends: `x0`, `tol` and `maxiter`, inside `literal` and out."""

import inspect
from collections.abc import Callable
from typing import Any

from randnla.core.checks import as_array, check_finite, check_maxiter, check_real, check_tolerance
from randnla.core.repairs import may_repair
from randnla.core.types import Array, DType


def check_start(x0: Any, shape: tuple[int, ...], *dtypes: DType) -> Array | None:
    """Require ``None``, or a finite array that could solve a problem with data of these dtypes."""
    if x0 is None:
        return None
    x0 = as_array(x0, "x0")
    if x0.shape != shape:
        raise ValueError(f"x0 must have the shape of the solution, {shape}, not {x0.shape}")
    if x0.dtype.kind == "c" and not any(dtype.kind == "c" for dtype in dtypes):
        raise TypeError("x0 is complex, but the problem is real")
    return check_finite(x0, "x0")


def start_for(solver: Callable[..., Any], x0: Any) -> dict[str, Any]:
    """Return the keyword that starts a component from x0, or none if it has no such argument."""
    if x0 is None:
        return {}
    parameters = inspect.signature(solver).parameters
    return {"x0": x0} if "x0" in parameters else {}


def is_taken_as_given(x0: Any) -> bool:
    """Tell whether there is a guess that must be the start, even if a better one is at hand."""
    return x0 is not None and not may_repair()


def has_fixed_steps(tol: float | None) -> bool:
    """Tell whether exactly `maxiter` steps are called for, and no verdict on them."""
    return tol == 0 and not may_repair()


def check_limits(tol: Any, maxiter: Any) -> tuple[float | None, int | None]:
    """Check those of an iterative driver. A tolerance of 0 is only for a fixed number of steps."""
    maxiter = check_maxiter(maxiter)
    if tol is None or may_repair() or check_real(tol, "tol") > 0:
        return check_tolerance(tol), maxiter
    if maxiter is None:
        raise ValueError("tol=0 asks for a fixed number of steps, so maxiter must be given")
    return 0.0, maxiter
