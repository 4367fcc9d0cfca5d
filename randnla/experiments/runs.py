"""Running algorithms on one matrix, by turns, and measuring each run."""

import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from randnla.classical.orthogonalization import Stabilizer
from randnla.classical.pivoting import Pivoting
from randnla.core.errors import supervised
from randnla.core.repairs import Latitude, allowing, may_probe
from randnla.core.types import MatrixLike
from randnla.experiments.errors import FAILED, Referee, Score
from randnla.leastsquares.factoring.preconditioners import PreconditionerGen
from randnla.operators.convert import as_operator
from randnla.operators.views.counted import counted

Measure = Callable[..., float] | str | None


class Entrant(NamedTuple):
    """An algorithm, the keywords of its call, and its point of a grid."""

    name: Any
    algorithm: Callable[..., Any]
    options: dict[str, Any]
    point: dict[str, Any]


class Run(NamedTuple):
    """One call: its `costs`, and a score by each measure."""

    entrant: Entrant
    seed: int
    costs: dict[str, float]
    iterations: float
    scores: dict[str, Score]


class Contest:
    """The runs of some entrants on one matrix."""

    def __init__(self, entrants: list[Entrant], A: MatrixLike, arguments: tuple[Any, ...]) -> None:
        self._entrants = entrants
        self._given = A
        self._A = as_operator(A)
        self._arguments = arguments
        self._referee = Referee(self._A, [entrant.algorithm for entrant in entrants])

    def runs(self, seeds: list[int], measures: Mapping[str, Measure]) -> Iterator[Run]:
        """Run each entrant with each seed."""
        for entrant in self._entrants if seeds else ():
            self._run(entrant, seeds[0])  # This compiles its loops.
        for seed in seeds:
            for entrant in self._entrants:  # By turns, so that a machine that drifts favours none.
                result, costs = self._run(entrant, seed)
                iterations = getattr(result, "iterations", math.nan)
                yield Run(entrant, seed, costs, iterations, self._scores(entrant, result, measures))

    def _run(self, entrant: Entrant, seed: int) -> tuple[Any, dict[str, float]]:
        """Return the result, which is ``None`` after a breakdown, and the costs."""
        algorithm = entrant.algorithm
        options = entrant.options | ({"rng": seed} if takes(algorithm, "rng") else {})
        takes_arrays = isinstance(algorithm, Stabilizer | Pivoting | PreconditionerGen)
        view = counted(self._A)
        latitude = Latitude.PROBES if may_probe() else Latitude.NONE
        result = None
        with supervised(), allowing(latitude), np.errstate(all="ignore"):
            start = time.perf_counter()
            try:
                result = algorithm(
                    self._given if takes_arrays else view, *self._arguments, **options
                )
            except (ArithmeticError, ValueError) as failure:
                if not self._referee.is_breakdown(failure, (*self._arguments, *options.values())):
                    raise
            seconds = time.perf_counter() - start
        if takes_arrays:
            return result, {"seconds": seconds, "products": math.nan, "passes": math.nan}
        return result, {"seconds": seconds, "products": view.products, "passes": view.passes}

    def _scores(
        self, entrant: Entrant, result: Any, measures: Mapping[str, Measure]
    ) -> dict[str, Score]:
        if result is None:
            return dict.fromkeys(measures, FAILED)
        call = (entrant.algorithm, result, self._arguments, entrant.options)
        with supervised(), allowing(Latitude.FULL):
            norms = {measure == "spectral" for measure in measures.values()}
            by_norm = {norm: self._referee.score(*call, is_spectral=norm) for norm in norms}
        scores = {}
        for name, measure in measures.items():
            score = by_norm[measure == "spectral"]
            if callable(measure):
                score = _with_own_error(score, self._apply(measure, result), entrant.options)
            scores[name] = score
        return scores

    def _apply(self, measure: Callable[..., float], result: Any) -> float:
        """Give a user's measure the matrix too, if it cannot do without."""
        try:
            parameter = inspect.signature(measure).parameters.get("A")
        except ValueError:  # Some of Python's own, such as `float`, have no signature.
            return float(measure(result))
        if parameter is None or parameter.default is not parameter.empty:
            return float(measure(result))
        is_first = next(iter(inspect.signature(measure).parameters)) == "A"
        return float(measure(result) if is_first else measure(result, A=self._given))


def takes(algorithm: Callable[..., Any], name: str) -> bool:
    """Tell whether a call takes that keyword. Any keyword at all does not hide a setting."""
    parameters = inspect.signature(algorithm).parameters
    is_open = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return name in parameters or (is_open and not hasattr(algorithm, name.partition(".")[0]))


def _with_own_error(score: Score, error: float, options: dict[str, Any]) -> Score:
    """A user's measure decides whether `tol` is met only where we have none."""
    tol = options.get("tol")
    is_met = error <= tol if tol and math.isnan(score.error) else score.converged
    return Score(error, is_met)
