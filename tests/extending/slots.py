"""Every slot of every driver and estimator, found by what it accepts, and a run that reaches it."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import attrs
import numpy as np
import scipy.sparse as sp

import randnla as rn
from randnla import estimators, tensor
from randnla.core.algorithm import Algorithm
from tests.contract.table import TABLE
from tests.matrices import gaussian, with_spectrum

BUILT_INS = [row.algorithm for row in TABLE if isinstance(row.algorithm, Algorithm)]


@dataclass(frozen=True)
class Slot:
    """``run(component)`` runs the owner with that in the slot; `usual` is one that suits it."""

    owner: str
    name: str
    run: Callable
    fitting: list
    usual: Algorithm

    def __str__(self):
        return f"{self.owner}.{self.name}"


def growing(n):
    """Return Wilkinson's matrix, on which partial pivoting has growth 2ⁿ⁻¹."""
    A = np.eye(n) - np.tril(np.ones((n, n)), -1)
    A[:, -1] = 1
    return A


def hermitian(spectrum):
    return rn.testing.hermitian(len(spectrum), spectrum, rng=0)


B = gaussian(2000)
TALL = gaussian((2000, 3))
SPARSE = sp.random_array((400, 12), density=0.3, rng=0).tocsr()
ILL_CONDITIONED = with_spectrum(400, 12, np.geomspace(1, 1e-12, 12))
GRADED = hermitian(np.linspace(-2, 1.1, 60)) * np.outer(*2 * [np.logspace(-7, 7, 60)])
SLOWLY_DECAYING = hermitian(np.linspace(1, 0.5, 400))
DOMINANT = hermitian(np.linspace(2, 1, 120)) + np.diag(np.linspace(20, 60, 120))
KERNEL = rn.KernelMatrix(TALL[:600], kernel=rn.RBF())

# The slots that an easy problem does not reach: the owner's settings, and its arguments.
HARD = {
    "CompressAndTrace.rf": ({}, (DOMINANT,), {"matvecs": 40}),
    "HQRRP.sketch": ({}, (ILL_CONDITIONED,), {}),
    "XTrace.sketch": ({}, (DOMINANT,), {"matvecs": 40}),
    "ButterflyLDL.fallback": ({}, (GRADED, B[:60]), {}),
    "ButterflyLU.fallback": ({}, (GRADED, B[:60]), {}),
    "DirectLU.fallback": ({}, (growing(200), B[:200]), {}),
    "GramSVD.fallback": ({}, (ILL_CONDITIONED, 11), {}),
    "KRILL.sketch": ({}, (KERNEL, B[:600]), {"mu": 0.1}),
    "KRILL.solver": ({}, (KERNEL, B[:600]), {"mu": 0.1}),
    "KrylovEVD.fallback": ({}, (SLOWLY_DECAYING,), {"tol": 0.01}),
    "KrylovSVD.fallback": ({}, (SLOWLY_DECAYING,), {"tol": 0.01}),
    "LOBPCG.preconditioner": ({}, (DOMINANT, 2), {}),
    "NormalLstsq.fallback": ({}, (ILL_CONDITIONED, B[:400]), {}),
    "NormalLstsq.sketch": ({}, (ILL_CONDITIONED, B[:400]), {}),
    "NystromPCG.fallback": ({"max_rank": 4}, (DOMINANT, B[:120]), {"mu": 1e-3}),
    "RandomizedGMRES.sketch": ({"restart": 4}, (DOMINANT, B[:120]), {}),
    "RidgePath.fallback": ({}, (ILL_CONDITIONED, B[:400], [1.0, 0.0]), {}),
    "SketchAndProject.sketch": ({"block_size": 10}, (DOMINANT, B[:120]), {}),
    "SketchedGMRES.sketch": ({"restart": 4}, (DOMINANT, B[:120]), {}),
    "SketchedLeverage.sketch": ({}, (TALL,), {}),
    "SparseLstsq.preconditioner": ({}, (SPARSE, B[:400]), {}),
}


def _accepted(attempt):
    found = []
    for component in BUILT_INS:
        with suppress(TypeError):
            attempt(component)
            found.append(component)
    return found


def _run_driver(row, name, component):
    driver = rn.replace(row.algorithm, {name: component})
    if f"{row.name}.{name}" in HARD:
        settings, arguments, options = HARD[f"{row.name}.{name}"]
        return rn.replace(driver, settings)(*arguments, **options, rng=0)
    dense = row.kind.matrix(*row.kind.shapes[0])
    if row.kind.shapes[0] == (90, 12):
        dense = row.kind.matrix(400, 40)  # so that no sketch is the identity
    return row.kind.call(driver, dense, dense)()


def _run_tensor_sketch(sketch, name, component):
    return rn.replace(sketch, {name: component})(10, 72, rng=0) @ np.eye(72)


def _run_estimator(kind, component):
    X = with_spectrum(200, 12, np.linspace(20, 10, 12))
    estimator = kind(algorithm=component)
    few = {"n_components": 3, "random_state": 0, "optimizer": None, "alpha": 1.0}
    estimator.set_params(**{name: few[name] for name in few.keys() & estimator.get_params()})
    return estimator.fit(X, X[:, 0] ** 2)


def _usual(default, fitting):
    return default if isinstance(default, Algorithm) else fitting[0]


def _slots_of(algorithm, run):
    for field in attrs.fields(type(algorithm)):
        with suppress(ValueError):  # A setting that is a word refuses in this way.
            fitting = _accepted(lambda one, name=field.name: rn.replace(algorithm, {name: one}))
            if fitting:
                usual = _usual(field.default, fitting)
                name = type(algorithm).__name__
                yield Slot(name, field.name, partial(run, field.name), fitting, usual)


def _of_drivers():
    for row in TABLE:
        if isinstance(row.algorithm, Algorithm):
            yield from _slots_of(row.algorithm, partial(_run_driver, row))


def _of_tensor_sketches():
    for kind in (getattr(tensor, name) for name in tensor.__all__):
        fields = attrs.fields_dict(kind) if attrs.has(kind) else {}
        if "dims" in fields:
            sketch = kind(dims=(8, 9), **({"sizes": (5, 6)} if "sizes" in fields else {}))
            yield from _slots_of(sketch, partial(_run_tensor_sketch, sketch))


def _of_estimators():
    for name in estimators.__all__:
        kind = getattr(estimators, name)
        parameter = inspect.signature(kind).parameters.get("algorithm")
        if parameter is not None:
            kinds = tuple(k for k in parameter.annotation.__args__ if issubclass(k, Algorithm))
            fitting = [c for c in BUILT_INS if isinstance(c, kinds)]
            yield Slot(name, "algorithm", partial(_run_estimator, kind), fitting, fitting[0])


SLOTS = [*_of_drivers(), *_of_tensor_sketches(), *_of_estimators()]
