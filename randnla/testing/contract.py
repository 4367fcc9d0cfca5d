"""Holding a component to each line of the contract."""

import io
import pickle
import warnings
from collections.abc import Callable, Collection
from concurrent import futures
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.core.types import Array, eps
from randnla.testing.matrices import gaussian, hermitian
from randnla.testing.problems import PROBLEMS, Broken, Cases, Problem, require
from randnla.testing.storage import Storage

_SHAPE = (120, 12)

# Two answers that are so near differ only by rounding.
_RTOL = 1e-9
_ATOL = 1e-12


class ContractError(AssertionError):
    """What `check` raises.

    Parameters
    ----------
    message
        What was broken, in words.
    failures
        Maps each line that was broken to its first complaint.
    """

    def __init__(self, message: str, failures: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.failures = failures or {}


def check(component: object, *, skip: Collection[str] = ()) -> None:
    """Hold an implementation of any interface to its contract, on small matrices.

    It is called as a driver would call it, so it need not check its own arguments. It may answer in
    a wider precision than it was asked in, which a driver undoes. While this runs, all output of
    the process is captured.

    A small `Operator` or `SketchOp` has each of its hooks compared with the matrix that its
    `product` describes. Its lines are ``"values"``, ``"types"``, ``"complex"``, ``"entries"``,
    ``"passes"`` and ``"views"``.

    Parameters
    ----------
    component
        An instance.
    skip
        Lines that make no sense for it, from: ``"values"``, ``"types"``, ``"complex"``,
        ``"containers"``, ``"inputs"``, ``"shapes"``, ``"rank"``, ``"scale"``, ``"bad values"``,
        ``"honesty"``, ``"randomness"``, ``"company"``.

    Returns
    -------
    None
        If it keeps the contract.

    Raises
    ------
    ContractError
        With each line that it broke, the input, and how.

    Examples
    --------
    >>> rn.testing.check(rn.RF1())
    >>> rn.testing.check(rn.centered(rn.testing.gaussian((30, 4), rng=0)))
    """
    if isinstance(component, rn.Operator):
        _check(component, rn.Operator, Storage(component).lines(), skip)
        return
    problems = [p for p in PROBLEMS if isinstance(component, p.interface)]
    if not problems:
        raise TypeError(
            f"component must be an instance of one of our interfaces, not {component!r}"
        )
    # An iterative solver may serve both kinds of driver.
    for problem in problems if isinstance(component, rn.IterativeSolver) else problems[:1]:
        _check(component, problem.interface, _Examiner(component, problem).lines(), skip)


def _check(
    component: object, interface: type, lines: dict[str, Cases], skip: Collection[str]
) -> None:
    skip = [skip] if isinstance(skip, str) else skip
    unknown = set(skip) - set(lines)
    if unknown:
        raise ValueError(f"there is no line {sorted(unknown)}; the lines are {list(lines)}")
    failures = {}
    for line, cases in lines.items():
        complaint = None if line in skip else _first_complaint(cases)
        if complaint:
            failures[line] = complaint
            if line == "values":  # Every other line would repeat it.
                break
    if failures:
        heading = f"{type(component).__name__} breaks the contract of {interface.__name__}:"
        listed = (f"- {line}: {complaint}" for line, complaint in failures.items())
        raise ContractError("\n".join([heading, *listed]), failures)


def _first_complaint(cases: Cases) -> str | None:
    for given, case in cases:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                case()
        except Broken as error:
            return f"{given}, {error}"
        except Exception as error:
            return f"{given}, it raised {type(error).__name__}: {error}"
    return None


class _Examiner:
    """The cases of each line, as a description of the input and a function that may raise."""

    def __init__(self, component: Any, problem: Problem) -> None:
        self._component = component
        self._problem = problem
        self._usual = self._matrix(np.float64)

    def lines(self) -> dict[str, Cases]:
        usual = self._usual
        problem = self._problem
        run = self._run
        forms = {"in Fortran order": np.asfortranarray(usual), "strided": usual.repeat(2, 0)[::2]}
        if not problem.takes_arrays:
            forms |= {"sparse": csr_array(usual), "matrix-free": aslinearoperator(usual)}
        shapes = [(12, 40), (13, 13), (7, 1), (1, 7), (1, 1)]
        return {
            "values": _each(run, {"on an easy matrix": usual}),
            "types": _each(
                self._typed, {"in float32": self._matrix(np.float32), "in float64": usual}
            ),
            "complex": _each(
                self._typed, {f"in {t}": self._matrix(t) for t in ("complex128", "complex64")}
            ),
            "containers": _each(
                lambda A: run(usual, A), {f"if A is {f}": A for f, A in forms.items()}
            ),
            "inputs": _each(self._leaves_input, {"on an easy matrix": usual}),
            "shapes": _each(
                run, {f"at shape {D.shape}": D for D in (self._matrix(float, s) for s in shapes)}
            ),
            "rank": _each(run, {f"at rank {r}": self._matrix(float, _SHAPE, r) for r in (2, 0)}),
            "scale": _each(run, {f"at a scale of {c}": c * usual for c in (1e200, 1e-200)}),
            "bad values": _each(
                self._refuses_nan, {} if problem.takes_arrays else {"with NaNs": usual}
            ),
            "honesty": _each(self._owns_up, {"with a tolerance out of reach": usual}),
            "randomness": _each(self._is_seeded, {"on an easy matrix": usual}),
            "company": _each(self._keeps_company, {"on an easy matrix": usual}),
        }

    def _matrix(self, dtype: Any, shape: tuple[int, int] = _SHAPE, *rank: int) -> Array:
        return self._problem.matrix(*shape, np.dtype(dtype), *rank)

    def _run(self, D: Array, A: Any = None, rng: Any = 0) -> list[Array]:
        A = D.copy() if A is None else A
        given = A if self._problem.takes_arrays else rn.as_operator(A)
        return self._problem.trial(self._component, given, D, np.random.default_rng(rng))

    def _typed(self, D: Array) -> None:
        for X in self._run(D):
            is_fit = X.dtype.kind in "f" + D.dtype.kind and eps(X.dtype) <= eps(D.dtype)
            require(is_fit or isinstance(self._component, rn.SketchOpGen), f"it returned {X.dtype}")
            require(X.dtype.kind != "c" or D.dtype.kind == "c", f"it returned {X.dtype}")

    def _leaves_input(self, D: Array) -> None:
        A = D.copy()
        self._run(D, A)
        require((A == D).all(), "it wrote to its input")

    def _refuses_nan(self, D: Array) -> None:
        try:
            self._run(D, np.full_like(D, np.nan))
        except ValueError:
            return
        except Broken:
            pass
        raise Broken("it raised no ValueError")

    def _owns_up(self, _: Array) -> None:
        """Only a result that has `converged` can own up; a driver judges a plain tuple itself."""
        component = self._component
        A = rn.as_operator(hermitian(60, np.geomspace(1, 1e-3, 60), rng=0))
        b = gaussian(60, rng=1)
        result = object()
        limits: dict[str, Any] = {"tol": 1e-25, "maxiter": 1}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rn.ConvergenceWarning)
            if isinstance(component, rn.IterativeSolver | rn.PSDSolver):
                result = component(A, b, **limits)
            elif isinstance(component, rn.LeastSquaresSolver | rn.LinearSolver):
                result = component(A, b, **limits, rng=0)
            elif isinstance(component, rn.QuadraticSolver):
                result = component(A, b, mu=1e-3, **limits, rng=0)
            elif isinstance(component, _LOW_RANK):
                result = component(A, 2, tol=1e-3, rng=0)
        require(not getattr(result, "converged", False), "it claims to have converged")

    def _is_seeded(self, D: Array) -> None:
        state = pickle.dumps(np.random.get_state())  # noqa: NPY002
        first, second, other = (self._run(D, rng=seed) for seed in (1, 1, 2))
        is_untouched = pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
        require(is_untouched, "it used NumPy's global random state")
        require(_are_alike(first, second), "one seed gave two answers")
        if isinstance(self._component, rn.SketchOpGen):
            require(not _are_alike(first, other), "two seeds gave one sketch")

    def _keeps_company(self, D: Array) -> None:
        output = io.StringIO()
        with redirect_stdout(output), redirect_stderr(output):
            alone = self._run(D)
            with futures.ThreadPoolExecutor(3) as pool:
                together = list(pool.map(self._run, [D, 2 * D, D]))
        require(not output.getvalue(), f"it printed {output.getvalue()[:40]!r}")
        require(all(_are_alike(alone, X) for X in together[::2]), "threads change its answer")


_LOW_RANK = (
    rn.QBDecomposer,
    rn.ObliqueProjector,
    rn.SVDecomposer,
    rn.EVDecomposer,
    rn.ColumnID,
    rn.CURDecomposer,
)


def _each(case: Callable[[Any], object], inputs: dict[str, Any]) -> Cases:
    return ((given, partial(case, value)) for given, value in inputs.items())


def _are_alike(first: list[Array], second: list[Array]) -> bool:
    return all(
        X.shape == Y.shape and np.allclose(X, Y, rtol=_RTOL, atol=_ATOL)
        for X, Y in zip(first, second, strict=True)
    )
