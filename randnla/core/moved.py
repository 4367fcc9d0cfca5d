"""Modules that have moved, and that the pickles of an earlier release still name."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "randnla.leastsquares.backward_error": "randnla.leastsquares.judging.backward_error",
    "randnla.leastsquares.direct": "randnla.leastsquares.drivers.direct",
    "randnla.leastsquares.embedding": "randnla.leastsquares.factoring.embedding",
    "randnla.leastsquares.low_rank_ridge": "randnla.leastsquares.drivers.low_rank_ridge",
    "randnla.leastsquares.normal": "randnla.leastsquares.drivers.normal",
    "randnla.leastsquares.preconditioners": "randnla.leastsquares.factoring.preconditioners",
    "randnla.leastsquares.ridge_path": "randnla.leastsquares.drivers.ridge_path",
    "randnla.leastsquares.saddle": "randnla.leastsquares.drivers.saddle",
    "randnla.leastsquares.sketch_and_precondition": (
        "randnla.leastsquares.drivers.sketch_and_precondition"
    ),
    "randnla.leastsquares.sketch_and_solve": "randnla.leastsquares.drivers.sketch_and_solve",
    "randnla.leastsquares.unpreconditioned": "randnla.leastsquares.drivers.unpreconditioned",
    "randnla.lowrank.adaptive_id": "randnla.lowrank.skeleton.adaptive_id",
    "randnla.lowrank.column_id": "randnla.lowrank.skeleton.column_id",
    "randnla.lowrank.cur": "randnla.lowrank.skeleton.cur",
    "randnla.lowrank.evd": "randnla.lowrank.spectral.evd",
    "randnla.lowrank.from_id": "randnla.lowrank.skeleton.from_id",
    "randnla.lowrank.krylov_evd": "randnla.lowrank.krylov.evd",
    "randnla.lowrank.krylov_svd": "randnla.lowrank.krylov.svd",
    "randnla.lowrank.nystrom": "randnla.lowrank.spectral.nystrom",
    "randnla.lowrank.oblique": "randnla.lowrank.one_pass.oblique",
    "randnla.lowrank.one_pass_qb": "randnla.lowrank.one_pass.qb",
    "randnla.lowrank.one_pass_spectral": "randnla.lowrank.one_pass.spectral",
    "randnla.lowrank.one_sided": "randnla.lowrank.one_pass.one_sided",
    "randnla.lowrank.partial_cholesky": "randnla.lowrank.spectral.partial_cholesky",
    "randnla.lowrank.pca": "randnla.lowrank.principal.pca",
    "randnla.lowrank.power": "randnla.lowrank.qb.power",
    "randnla.lowrank.qb": "randnla.lowrank.qb.decomposers",
    "randnla.lowrank.range_finders": "randnla.lowrank.qb.range_finders",
    "randnla.lowrank.rpcholesky": "randnla.lowrank.spectral.rpcholesky",
    "randnla.lowrank.streaming": "randnla.lowrank.one_pass.streaming",
    "randnla.lowrank.svd": "randnla.lowrank.spectral.svd",
    "randnla.lowrank.two_sided_id": "randnla.lowrank.skeleton.two_sided_id",
    "randnla.operators.centered": "randnla.operators.views.centered",
    "randnla.operators.chunked": "randnla.operators.storage.disk.chunked",
    "randnla.operators.counted": "randnla.operators.views.counted",
    "randnla.operators.dense": "randnla.operators.storage.dense",
    "randnla.operators.factored": "randnla.operators.storage.factored",
    "randnla.operators.hermitian": "randnla.operators.views.hermitian",
    "randnla.operators.kernel_functions": "randnla.operators.storage.kernel_functions",
    "randnla.operators.kernel_matrix": "randnla.operators.storage.kernel_matrix",
    "randnla.operators.matrix_free": "randnla.operators.storage.matrix_free",
    "randnla.operators.scaled": "randnla.operators.views.scaled",
    "randnla.operators.sparse": "randnla.operators.storage.sparse",
    "randnla.traces.hutchinson": "randnla.traces.compression",
}


def forwarder(old: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` of an old module, or of what now has its name."""

    def forward(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(_MOVED[old]), name)

    return forward


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarder(module.__name__)


def keep_old_paths() -> None:
    """Let the old modules be imported, wherever Python finds no file of that name."""
    sys.meta_path.append(_OldPaths())
