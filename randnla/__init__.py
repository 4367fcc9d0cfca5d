"""Randomized numerical linear algebra.

Call a function, such as `lstsq` or `svd`, for an answer; or compose algorithm objects, such as
``QBSVD(qb=QB2(rf=RF1(tsog=TSOG1(p=2))))``, for a pipeline of your own choosing.

"Murray et al. (2023)" in any docstring is *Randomized Numerical Linear Algebra: A Perspective on
the Field With an Eye to Software*, arXiv:2302.11474v2, also called "the monograph".
"""

import sys as _sys
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

from randnla.core.homes import HOMES as _HOMES
from randnla.core.moved import keep_old_paths as _keep_old_paths

__version__ = "0.3.0"

# SciPy imports this from 1.18, which fails if it is first done after the main thread has ended.
_import_module("concurrent.futures.thread")

_keep_old_paths()

_SUBMODULES = ("estimators", "plot", "tensor", "testing")

__all__ = sorted([*_HOMES, "tensor"])


def __getattr__(name: str) -> object:
    """Load a module when it is first needed, as making every class takes a third of a second."""
    if name in _SUBMODULES:
        return _import_module(f"randnla.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'randnla' has no attribute {name!r}")
    value = getattr(_import_module(_HOMES[name]), name)
    # Whatever came with it is published too, so that a repr can be evaluated in this namespace.
    for other, home in _HOMES.items():
        module = _sys.modules.get(home)
        if hasattr(module, other):
            globals()[other] = getattr(module, other)
    return value


def _is_installed(package: str) -> bool:
    return (
        _sys.modules[package] is not None if package in _sys.modules else bool(_find_spec(package))
    )


def __dir__() -> list[str]:
    """List a module with an extra only if that is installed, since `help` loads all it lists."""
    extras = {"plot": "matplotlib", "estimators": "sklearn"}
    usable = [name for name, package in extras.items() if _is_installed(package)]
    return sorted({*__all__, *usable, "testing", "__version__"})
