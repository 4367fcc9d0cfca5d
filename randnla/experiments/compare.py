"""Running several algorithms on one problem, over seeds."""

import inspect
import math
import time
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from randnla.classical.orthogonalization import Stabilizer
from randnla.classical.pivoting import Pivoting
from randnla.core.checks import check_count
from randnla.core.errors import supervised
from randnla.core.types import MatrixLike
from randnla.experiments.errors import default_error
from randnla.leastsquares.preconditioners import PreconditionerGen
from randnla.operators.convert import as_operator
from randnla.operators.counted import counted

_MEASURES = ("error", "seconds", "products", "passes")


class Comparison(list[dict[str, Any]]):
    """A row for each run: ``pandas.DataFrame(table)`` takes it, and it prints as medians.

    The columns are ``algorithm``, ``seed``, ``error``, ``seconds``, ``products``, ``passes`` and
    ``converged``.
    """

    def __repr__(self) -> str:
        names = dict.fromkeys(row["algorithm"] for row in self)
        width = max(map(len, ["median", *map(str, names)]))
        lines = [f"{'median':<{width}}" + "".join(f"{c:>11}" for c in (*_MEASURES, "converged"))]
        for name in names:
            rows = [row for row in self if row["algorithm"] == name]
            medians = "".join(f"{np.median([row[c] for row in rows]):11.4g}" for c in _MEASURES)
            converged = f"{sum(row['converged'] for row in rows)}/{len(rows)}"
            lines.append(f"{name!s:<{width}}{medians}{converged:>11}")
        return "\n".join(lines)


def compare(
    algorithms: Mapping[str, Callable[..., Any]],
    A: MatrixLike,
    *arguments: Any,
    seeds: int | Iterable[int] = 5,
    error: Callable[[Any], float] | None = None,
    **options: Any,
) -> Comparison:
    """Call ``algorithm(A, *arguments, **options, rng=seed)`` for each algorithm and seed.

    Each first gets a run that is not timed, in which kernels are compiled. A missed tolerance shows
    in the table, and gives no warning. Products and passes are those of `counted`.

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
        A function of a result. By default, the error is measured here, alike for all: in the
        Frobenius norm for a factorisation or a basis, and as the residual for a square system, both
        relative. For least squares it is the reported backward error, for PCA the root of the
        variance's share that is left, for an `Estimate` the relative standard error, and otherwise
        NaN.
    """
    if not isinstance(algorithms, Mapping) or not all(map(callable, algorithms.values())):
        raise TypeError('algorithms must map names to algorithms, as {"svd": rn.svd} does')
    chosen = list(range(check_count(seeds, "seeds")) if isinstance(seeds, Integral) else seeds)  # type: ignore[arg-type]
    table, operator = Comparison(), as_operator(A)
    sides = (*arguments, *(options[name] for name in ("b", "h") if name in options))

    def run(algorithm: Callable[..., Any], seed: int) -> tuple[Any, dict[str, Any]]:
        takes_arrays = isinstance(algorithm, Stabilizer | Pivoting | PreconditionerGen)
        view, rng = counted(operator), {"rng": seed} if _takes_rng(algorithm) else {}
        with supervised():
            start = time.perf_counter()
            result = algorithm(A if takes_arrays else view, *arguments, **options, **rng)
            seconds = time.perf_counter() - start
        products, passes = (math.nan, math.nan) if takes_arrays else (view.products, view.passes)
        return result, {"seconds": seconds, "products": products, "passes": passes}

    for algorithm in algorithms.values() if chosen else ():
        run(algorithm, chosen[0])
    for seed in chosen:  # By turns, so that a machine that drifts favours none.
        for name, algorithm in algorithms.items():
            result, costs = run(algorithm, seed)
            missed = error(result) if error else default_error(algorithm, result, operator, sides)
            converged = bool(getattr(result, "converged", True))
            row = {"algorithm": name, "seed": seed, "error": float(missed)}
            table.append(row | costs | {"converged": converged})
    return table


def _takes_rng(algorithm: Callable[..., Any]) -> bool:
    parameters = inspect.signature(algorithm).parameters.values()
    return any(p.name == "rng" or p.kind is p.VAR_KEYWORD for p in parameters)
