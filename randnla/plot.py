"""Figures. Each function draws on `ax`, or on new axes, and returns them.

They need the extra ``plot``. Further keywords go to the Matplotlib call that draws the data.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from randnla.core.checks import as_array
from randnla.core.events import Event
from randnla.core.extras import needs_extra
from randnla.core.results import Result
from randnla.core.types import Array
from randnla.experiments.table import (
    by_entrant,
    grid_keys,
    grouped,
    has_named_algorithms,
    label,
    text,
)
from randnla.traces.quadrature import SpectralDensity

with needs_extra("plot", "randnla.plot"):
    from matplotlib.axes import Axes
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

__all__ = ["convergence", "error_against_cost", "spectral_density", "spectrum", "sweep"]

_COSTS = {"seconds": "time (s)", "products": "products with A", "passes": "passes over A"}
_LABELS = _COSTS | {"error": "relative error"}
_MOST_MARKERS = 100  # More would run together.
_DECADE = 10  # Values that span more than this get a logarithmic axis.
_CURVE_POINTS = 600  # at which a density is drawn
# Room on each side of a density: a share of the spectrum's extent, or of its one eigenvalue.
_EXTENT_MARGIN = 0.07
_POINT_MARGIN = 0.01


def spectrum(values: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot singular values or eigenvalues by their index, on a log scale if none is negative.

    Parameters
    ----------
    values
        A vector, or the result of `svd`, `eigh` or `pca`.
    ax, style
        The axes, by default new ones; and what goes to Matplotlib.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> rn.plot.spectrum(rn.svd(A, 10, rng=0)).get_yscale()
    'log'
    """
    names = {"s": "singular value", "w": "eigenvalue", "explained_variance": "variance"}
    field = next((name for name in names if hasattr(values, name)), None)
    y = _real(getattr(values, field) if field else values, "values")
    if y.ndim != 1:
        raise ValueError(f"values must be a vector, but has shape {y.shape}")
    ax = _axes(ax, "index", names.get(field or "", "value"))
    ax.plot(np.arange(len(y)), y, **_style(style, marker="." if len(y) <= _MOST_MARKERS else ""))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    is_positive = all((np.asarray(line.get_ydata()) >= 0).all() for line in ax.lines)
    return _finished(ax, is_logarithmic=is_positive and y.any())


def convergence(history: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot an error against the steps taken.

    Parameters
    ----------
    history
        An `Iterate`; a vector, or a matrix with a column for each right-hand side; or the
        events that a `monitor` received, of which each algorithm gets a line, broken between
        its calls.
    ax, style
        The axes, by default new ones; and what goes to Matplotlib.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> ax = rn.plot.convergence(rn.PCG()(A, np.ones(100), tol=1e-8, maxiter=100))
    """
    history = getattr(history, "history", None) if isinstance(history, Result) else history
    if history is None:
        raise ValueError("this result has no history; collect events with rn.monitor instead")
    history = list(history)
    is_of_events = bool(history) and isinstance(history[0], Event)
    lines = _lines(history) if is_of_events else {None: (np.arange(len(history)) + 1, history)}
    ax = _axes(ax, "step", "relative error")
    for name, (steps, errors) in lines.items():
        ax.plot(steps, _real(errors, "history"), **_style(style, marker=".", label=name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(ax, is_logarithmic=any(np.any(np.greater(e, 0)) for _, e in lines.values()))


def error_against_cost(
    table: Any, cost: str = "seconds", *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Plot each algorithm's median error and cost, with bars over the range of the seeds.

    Parameters
    ----------
    table
        From `compare`, or a DataFrame of it.
    cost
        ``"seconds"``, ``"products"`` or ``"passes"``.
    ax, style
        The axes, by default new ones; and what goes to Matplotlib.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> table = rn.compare({"QB": rn.QBSVD(), "Krylov": rn.KrylovSVD()}, A, 5)
    >>> ax = rn.plot.error_against_cost(table, "products")
    """
    if cost not in _COSTS:
        raise ValueError(f"cost must be one of {tuple(_COSTS)}, not {cost!r}")
    rows: list[Mapping[str, Any]] = table.to_dict("records") if hasattr(table, "to_dict") else table
    ax = _axes(ax, _COSTS[cost], "relative error")
    for i, (name, group) in enumerate(by_entrant(rows).items()):
        runs = np.array([(row[cost], row["error"]) for row in group])
        runs[np.isinf(runs)] = np.nan  # An algorithm that broke down has no place.
        x, y = middle = np.median(runs, axis=0)
        xerr, yerr = np.transpose([middle - runs.min(axis=0), runs.max(axis=0) - middle])[..., None]
        usual = {"marker": "osD^vP"[i % 6], "linestyle": "", "capsize": 2, "label": str(name)}
        ax.errorbar(x, y, yerr, xerr, **_style(style, **usual))
    ax.set_xlim(0, 1.1 * (ax.dataLim.x1 if 0 < ax.dataLim.x1 < np.inf else 1))
    errors = [row["error"] for row in rows if 0 < row["error"] < np.inf]
    return _finished(ax, is_logarithmic=bool(errors) and max(errors) > _DECADE * min(errors))


def sweep(
    table: Any,
    x: str,
    y: str = "error",
    *,
    by: str | Iterable[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot one column's medians against another's, with a band over the range of the seeds.

    Parameters
    ----------
    table
        From `randnla.sweep` or `compare`, or a DataFrame of it.
    x, y
        Any columns. If y is an error, the best possible is a dashed line, where it is known.
        Infinite values are left out.
    by
        The columns that tell the lines apart. By default those are the names of the algorithms,
        and the keys of the grid but for x, or if x is not one of them, for the last.
    ax, style
        The axes, by default new ones; and what goes to Matplotlib.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> table = rn.sweep(rn.QB1(), {"rf.tsog.p": [0, 1], "k": [4, 8]}, A)
    >>> rn.plot.sweep(table, "k").get_xlabel()
    'k'
    """
    rows: list[Mapping[str, Any]] = table.to_dict("records") if hasattr(table, "to_dict") else table
    keys = [key for key in grid_keys(rows[0]) if key != y]
    names = ["algorithm"] if has_named_algorithms(rows) or not keys else []
    point = [x] if x in keys else ["algorithm", *keys]  # The rows that share these make a point.
    if by is None:
        by = names + ([key for key in keys if key != x] if x in keys else keys[:-1])
    by = [by] if isinstance(by, str) else list(by)
    missing = [name for name in (x, y, *by) if name not in rows[0]]
    if missing:
        raise ValueError(f"there is no column {missing[0]!r}; there are {', '.join(rows[0])}")
    ax = _axes(ax, _LABELS.get(x, x), _LABELS.get(y, y))
    for title, line in grouped(rows, lambda row: label(row, by)).items():
        at, (low, middle, high) = _curve(line, x, y, point)
        (drawn,) = ax.plot(at, middle, **_style(style, marker=".", label=title or None))
        ax.fill_between(at, low, high, alpha=0.2, color=drawn.get_color(), linewidth=0)

    # The best possible has a line for each matrix, and for each rank unless that is x.
    best = "best" if y == "error" else f"best_{y}"
    known = [row for row in rows if row.get(best, np.nan) >= 0]
    apart: list[str] = [key for key in ("A", "k") if key in by]
    for i, line in enumerate(grouped(known, lambda row: label(row, apart)).values()):
        at, (least, _, _) = _curve(line, x, best, point)
        title = "" if i else "best possible"
        ax.plot(at, least, color="black", linestyle="--", linewidth=1, label=title or None)
    values = [row[y] for row in rows if 0 < row[y] < np.inf]
    return _finished(ax, is_logarithmic=bool(values) and max(values) > _DECADE * min(values))


def spectral_density(
    density: SpectralDensity, *, width: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Plot the distribution of the eigenvalues.

    Parameters
    ----------
    density
        The result of `randnla.spectral_density`.
    width
        That of the Gaussian which smooths it.
    ax, style
        The axes, by default new ones; and what goes to Matplotlib.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> ax = rn.plot.spectral_density(rn.spectral_density(A), width=2.0)
    """
    low, high = _real(density.nodes, "nodes")[[0, -1]]
    margin = 3 * (width or 0) + (_EXTENT_MARGIN * (high - low) or _POINT_MARGIN * abs(high) or 0.5)
    x = np.linspace(low - margin, high + margin, _CURVE_POINTS)
    ax = _axes(ax, "eigenvalue", "density")
    y = density.density(x, width)
    (line,) = ax.plot(x, y, **style)
    ax.fill_between(x, y, alpha=0.15, color=line.get_color(), linewidth=0)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    return _finished(ax, is_logarithmic=False)


def _curve(rows: list[Any], x: str, y: str, point: list[str]) -> tuple[list[Any], Array]:
    """Return x, and the least, median and greatest y, of the rows that share each `point`."""
    groups = list(grouped(rows, lambda row: label(row, point)).values())
    at: list[Any] = [text(group[0][x]) for group in groups]
    if all(isinstance(row[x], Real) for row in rows):
        groups.sort(key=lambda group: float(np.median([row[x] for row in group])))
        at = [np.median([row[x] for row in group]) for group in groups]
    values = ([float(row[y]) for row in group] for group in groups)
    ranges = np.transpose([(min(v), np.median(v), max(v)) for v in values])
    return at, np.where(np.isfinite(ranges), ranges, np.nan)


def _style(given: dict[str, Any], **usual: Any) -> dict[str, Any]:
    return normalize_kwargs(usual, Line2D) | normalize_kwargs(given, Line2D)


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=ax.get_xlabel() or xlabel, ylabel=ax.get_ylabel() or ylabel)
    ax.grid(alpha=0.3)
    return ax


def _finished(ax: Axes, *, is_logarithmic: Any) -> Axes:
    if is_logarithmic:
        ax.set_yscale("log", nonpositive="mask")
    elif ax.dataLim.y0 < 0:
        ax.set_yscale("linear")
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def _lines(events: Iterable[Event]) -> dict[Any, tuple[Any, Any]]:
    """Put all the steps on one axis. NaN breaks a line where a call ends."""
    points: dict[str, list[tuple[float, float]]] = {}
    steps = 0
    for event in events:
        if event.kind == "step" and event.error is not None:
            steps += 1
            points.setdefault(event.name, []).append((steps, event.error))
        elif event.kind == "end" and event.name in points:
            points[event.name].append((np.nan, np.nan))
    if not points:
        raise ValueError("none of these events is a step with an error")
    return {name: tuple(np.transpose(pairs)) for name, pairs in points.items()}


def _real(values: Any, name: str) -> Array:
    array = as_array(values, name)
    if array.dtype.kind == "c" or not array.size:
        raise ValueError(f"{name} must hold some real numbers")
    return array
