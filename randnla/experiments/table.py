"""The table of an experiment, and what its columns are."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from randnla.core.algorithm import Algorithm
from randnla.core.homes import public

COSTS = ("seconds", "products", "passes")
COLUMNS = ("algorithm", "seed", "error", *COSTS, "converged", "iterations", "best")
_WIDTH = 11  # of a printed number

Row = Mapping[str, Any]


@public
class Comparison(list[dict[str, Any]]):
    """A row for each run: ``pandas.DataFrame(table)`` takes it, and it prints as medians.

    The columns are ``algorithm``, ``seed``, ``error``, any named measures, ``seconds``,
    ``products``, ``passes`` and ``converged``. `sweep` adds others.
    """

    def __repr__(self) -> str:
        first = self[0] if self else {}
        measures = ["error", *named_measures(first), *COSTS]
        groups = by_entrant(self)
        indent = max(map(len, ["median", *groups]))
        widths = {name: max(_WIDTH, len(name) + 2) for name in measures}
        heading = "".join(name.rjust(width) for name, width in widths.items())
        lines = ["median".ljust(indent) + heading + "converged".rjust(_WIDTH)]
        for title, rows in groups.items():
            line = title.ljust(indent)
            for name, width in widths.items():
                line += f"{np.median([row[name] for row in rows]):{width}.4g}"
            converged = f"{sum(row['converged'] for row in rows)}/{len(rows)}"
            lines.append(line + converged.rjust(_WIDTH))
        return "\n".join(lines)


# A DataFrame keeps only the columns and their order, so it is the order that tells them apart.


def named_measures(row: Row) -> list[str]:
    """Return the columns of a user's own measures, which stand between the error and the costs."""
    names = list(row)
    if "error" not in names or "seconds" not in names:
        return []
    between = names[names.index("error") + 1 : names.index("seconds")]
    return [name for name in between if name not in COLUMNS]


def grid_keys(row: Row) -> list[str]:
    """Return the columns that came from a grid."""
    names = list(row)
    if "converged" in names:  # What a user has added to a DataFrame comes after them.
        stop = names.index("iterations") if "iterations" in names else 0
        names = names[names.index("converged") : stop]
    return [name for name in names if name not in COLUMNS]


def has_named_algorithms(rows: list[Any]) -> bool:
    """Tell whether ``algorithm`` holds a user's names. For one algorithm, it spells the point."""
    if not rows or "algorithm" not in rows[0]:
        return False
    keys = grid_keys(rows[0])
    return not keys or not str(rows[0]["algorithm"]).startswith(f"{short(keys[0])}=")


def by_entrant(rows: list[Any]) -> dict[str, list[Row]]:
    """Gather the rows that differ only in their seeds, under a title."""
    by = ["algorithm", *grid_keys(rows[0])] if has_named_algorithms(rows) else ["algorithm"]
    return grouped(rows, lambda row: label(row, by))


def short(key: str) -> str:
    """Return the last step of a path."""
    return key.rpartition(".")[2]


def grouped(rows: Iterable[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    """Gather the rows that share each key, in the order in which they come."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def label(row: Row, names: list[str]) -> str:
    """Name a component or an algorithm by itself, and any other value with its key."""
    parts = []
    for name in names:
        is_plain = name == "algorithm" or isinstance(row[name], Algorithm)
        parts.append(text(row[name]) if is_plain else f"{short(name)} = {row[name]}")
    return ", ".join(parts)


def text(value: Any) -> str:
    """Write a value on one line. A pipeline would print as a tree."""
    return repr(value) if "\n" in str(value) else str(value)
