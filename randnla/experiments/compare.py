"""Running several algorithms on one problem, over seeds."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

from typing_extensions import TypeAliasType

from randnla.core.algorithm import replace
from randnla.core.checks import check_count
from randnla.core.types import MatrixLike
from randnla.experiments.runs import Contest, Entrant, Measure, Run, takes
from randnla.experiments.table import COLUMNS, Comparison, short

Algorithms = TypeAliasType("Algorithms", Mapping[str, Callable[..., Any]])
Error = TypeAliasType("Error", Measure | Mapping[str, Measure])

# A value for each key of a grid, and what the table shows for it.
Point = dict[str, tuple[Any, Any]]


def compare(
    algorithms: Algorithms,
    A: MatrixLike,
    *arguments: Any,
    seeds: int | Iterable[int] = 5,
    error: Error = None,
    **options: Any,
) -> Comparison:
    """Call ``algorithm(A, *arguments, **options, rng=seed)`` for each algorithm and seed.

    It believes no claim. A pipeline may make no repair and call no fallback, though a one-line
    function may. Errors and ``converged`` are measured here, alike for all: a run has converged if
    it is within `tol` and the rank asked for; a solver without a `tol` must be near working
    precision. A run that breaks down has an infinite error. Nothing warns.

    Each algorithm first gets a run that is not timed, in which kernels are compiled. Products and
    passes are those of `counted`; inside `literal`, they are the pseudocode's alone.

    Parameters
    ----------
    algorithms
        Objects or functions, by the names that the table is to show. They are given A as a
        `~scipy.sparse.linalg.LinearOperator`; one that needs an array can call its ``toarray()``.
    A, arguments, options
        The problem.
    seeds
        The seeds, or how many.
    error
        ``"fro"`` or ``"spectral"``, for the norm of a factorisation's error; or a function of a
        result, which is also given the matrix if it has a second parameter named ``A``. For several
        at once, map names to them: each gets a column, beside the default ``error``.

        By default the error is relative: in the Frobenius norm for a factorisation, a basis,
        dynamic modes or principal components; the residual for a square system; the backward error
        for least squares, for the worst solution on a ridge path, and for eigenpairs that do not
        dominate; and the distance from the truth for a trace, a diagonal, leverage scores, a
        log-determinant or a norm, if that is within LAPACK's reach. Otherwise it is NaN, and no
        `tol` counts as met.

        A spectral error is right to 10⁻¹² of itself, or to the rounding of A − LR in double
        precision if that is more: by LAPACK up to 2²⁰ entries, and by `KrylovSVD` beyond. A
        Frobenius error is an estimate from 32 probes if A is matrix-free, or if A is sparse and the
        error is under 10⁻⁴.

    Returns
    -------
    Comparison
        A row for each run.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(200, 50, 0.5 ** np.arange(50), rng=0)
    >>> table = rn.compare({"svd": rn.svd, "id": rn.column_id}, A, 10, seeds=3)
    >>> [row["algorithm"] for row in table if row["error"] < 1e-3]
    ['svd', 'svd', 'svd']
    """
    entrants = [Entrant(name, one, options, {}) for name, one in _checked(algorithms).items()]
    runs = Contest(entrants, A, arguments).runs(_listed(seeds), _measures(error, ()))
    return Comparison(_row(run, {}) for run in runs)


def sweep(
    algorithm: Callable[..., Any] | Algorithms,
    grid: Mapping[str, Iterable[Any]],
    A: Any = None,
    *arguments: Any,
    seeds: int | Iterable[int] = 5,
    error: Error = None,
    **options: Any,
) -> Comparison:
    """Do as `compare` does, at every point of a grid.

    Parameters
    ----------
    algorithm
        An object or a function; or several by name, as for `compare`. The ``algorithm`` column
        holds those names, or else spells the point.
    grid
        The values to try for each key: a list, or a mapping from names, which the table then shows
        in their place. A key is an argument of the call, such as ``"k"``; a path for `replace`,
        such as ``"qb.rf.tsog.p"``; or ``"A"``, for matrices.
    A, arguments, seeds, error, options
        As for `compare`. Leave A out if the grid has it.

    Returns
    -------
    Comparison
        Besides the columns of `compare`, it has one for each key; ``iterations``; and ``best``, the
        least error that any matrix of the result's rank could have. Those two may be NaN. A named
        measure that is a norm has its own, as ``best_name``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(200, 50, 1 / np.arange(1, 51), rng=0)
    >>> table = rn.sweep(rn.QBSVD(), {"qb.rf.tsog.p": [0, 2], "k": [5, 10]}, A, seeds=3)
    >>> len(table), all(row["error"] >= row["best"] for row in table)
    (12, True)
    """
    if not (callable(algorithm) or isinstance(algorithm, Mapping)) or not isinstance(grid, Mapping):
        raise TypeError('sweep takes an algorithm, and a grid such as {"k": [10, 20]}')
    choices = {key: _choices(key, values, options) for key, values in grid.items()}
    measures = _measures(error, grid)
    seeds = _listed(seeds)
    if "A" not in grid and A is None:
        raise TypeError('sweep needs a matrix: give A, or put matrices in the grid under "A"')
    if "A" in grid and A is not None:  # It is then the first argument after the matrix.
        arguments = (A, *arguments)

    # Every pipeline is built before any is run, so that a wrong path is found at once.
    contests = []
    for matrix in choices.get("A", [(None, A)]):
        narrowed = choices | {"A": [matrix]} if "A" in grid else choices
        entrants = []
        for values in itertools.product(*narrowed.values()):
            entrants += _entrants(algorithm, dict(zip(narrowed, values, strict=True)), options)
        contests.append(Contest(entrants, matrix[1], arguments))

    table = Comparison()
    norms = [name for name, measure in measures.items() if not callable(measure)]
    for contest in contests:
        for run in contest.runs(seeds, measures):
            bests = {f"best_{name}": run.scores[name].best() for name in norms if name != "error"}
            ending = {"iterations": run.iterations, "best": run.scores["error"].best()}
            table.append(_row(run, bests) | run.entrant.point | ending)
    return table


def _entrants(algorithm: Any, point: Point, options: dict[str, Any]) -> list[Entrant]:
    """Set each algorithm to one point of the grid."""
    shown = {key: name for key, (name, _) in point.items()}
    values = {key: value for key, (_, value) in point.items() if key != "A"}
    if isinstance(algorithm, Mapping):
        named = _checked(algorithm)
    else:
        named = {", ".join(f"{short(key)}={name!r}" for key, name in shown.items()): algorithm}
    entrants = []
    for name, one in named.items():
        of_call = {key: value for key, value in values.items() if takes(one, key)}
        settings = {key: value for key, value in values.items() if key not in of_call}
        variant = replace(one, settings) if settings else one
        entrants.append(Entrant(name, variant, options | of_call, shown))
    return entrants


def _choices(key: str, values: Any, options: dict[str, Any]) -> list[tuple[Any, Any]]:
    """Return the values for one key of a grid, each after what the table is to show for it."""
    if key in options or key == "rng":
        raise TypeError(f"{key!r} cannot be swept, since it is given already")
    if isinstance(values, Mapping):
        return list(values.items())
    if key == "A":
        raise TypeError('grid["A"] must map names to matrices, as {"smooth": A} does')
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"grid[{key!r}] must list the values to try, not be {values!r}")
    return [(value, value) for value in values]


def _checked(algorithms: Any) -> Algorithms:
    if not isinstance(algorithms, Mapping) or not all(map(callable, algorithms.values())):
        raise TypeError('algorithms must map names to algorithms, as {"svd": rn.svd} does')
    return algorithms


def _measures(error: Error, keys: Iterable[str]) -> dict[str, Measure]:
    """Return the measure of each column, with ``error`` first."""
    named = error if isinstance(error, Mapping) else {"error": error}
    for name, measure in named.items():
        if not (measure is None or callable(measure) or measure in ("fro", "spectral")):
            raise ValueError(f'error must be "fro", "spectral" or a function, not {measure!r}')
        if not isinstance(name, str) or (name != "error" and name in (*COLUMNS, *keys)):
            raise ValueError(f"a measure needs a name that no other column has, not {name!r}")
    return {"error": None, **named}


def _listed(seeds: Any) -> list[int]:
    return list(range(check_count(seeds, "seeds")) if isinstance(seeds, Integral) else seeds)


def _row(run: Run, bests: dict[str, float]) -> dict[str, Any]:
    errors = {name: score.error for name, score in run.scores.items()}
    return {
        "algorithm": run.entrant.name,
        "seed": run.seed,
        **errors,
        **bests,
        **run.costs,
        "converged": run.scores["error"].converged,
    }
