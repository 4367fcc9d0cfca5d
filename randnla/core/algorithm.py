"""The base of all algorithms, which shows a pipeline as a tree; and changing one at any depth."""

import copy
import dataclasses
import difflib
import html
from abc import ABC
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import attrs

from randnla.core.homes import public
from randnla.core.results import brief

Pipeline = TypeVar("Pipeline")


class Algorithm(ABC):  # noqa: B024
    """`repr` is code that rebuilds it. `print`, IPython and Jupyter show it as a tree."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        public(cls)

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        """Have a pickle from before a field was added load with that field's default."""
        restore = vars(cls).get("__setstate__")
        if restore is None or cls.__module__.partition(".")[0] != "randnla":
            return
        fields = attrs.fields(cls)  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in fields if f.default is not attrs.NOTHING}

        def __setstate__(self: Algorithm, state: dict[str, Any]) -> None:
            restore(self, defaults | state)

        cls.__setstate__ = __setstate__  # type: ignore[attr-defined]

    def __str__(self) -> str:
        return "\n".join(_branches(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f'<div style="font-family: monospace">{_nested(self)}</div>'


def replace(algorithm: Pipeline, changes: Mapping[str, Any]) -> Pipeline:
    """Return a copy of a pipeline with some settings or components changed, at any depth.

    Parameters
    ----------
    algorithm
        It is left as it was. A class of your own may be an ``attrs`` class, a dataclass, or a plain
        one whose public attributes are its settings.
    changes
        A new value for each path, such as ``{"qb.rf.tsog.p": 4}``. A path may lead into a component
        that another path puts in. A wrong one raises `ValueError`, which lists the right ones.

    Returns
    -------
    Algorithm
        Of the same class.

    Examples
    --------
    >>> rn.replace(rn.QBSVD(), {"qb.rf.tsog.p": 4}).qb.rf.tsog.p
    4
    """
    if not isinstance(changes, Mapping) or not all(isinstance(path, str) for path in changes):
        raise TypeError(f'changes must map paths to values, as {{"qb.s": 4}} does, not {changes!r}')
    return _replaced(algorithm, dict(changes), "")


def _replaced(node: Any, changes: dict[str, Any], prefix: str) -> Any:
    fields = _settings(node)
    new = {}
    for name in dict.fromkeys(path.partition(".")[0] for path in changes):
        deeper = {p.partition(".")[2]: x for p, x in changes.items() if p.startswith(f"{name}.")}
        value = changes.get(name, fields.get(name))
        if name not in fields or (deeper and not isinstance(value, Algorithm)):
            wrong = next(path for path in changes if path.partition(".")[0] == name)
            raise ValueError(_no_such_path(node, wrong, prefix))
        new[name] = _replaced(value, deeper, f"{prefix}{name}.") if deeper else value
    if attrs.has(type(node)):
        return attrs.evolve(node, **new)
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return dataclasses.replace(node, **new)
    twin = copy.copy(node)
    for name, value in new.items():
        setattr(twin, name, value)
    return twin


def _no_such_path(node: object, wrong: str, prefix: str) -> str:
    paths = [prefix + path for path, _ in settings_in(node)]
    alike = [path for path in paths if path.endswith("." + wrong.rpartition(".")[2])]
    guess = (alike or difflib.get_close_matches(prefix + wrong, paths, 1))[:1]
    hint = f"; did you mean {guess[0]!r}?" if guess else "."
    return (
        f"there is no {prefix + wrong!r}{hint} "
        f"The paths in {type(node).__name__} are: {', '.join(paths) or 'none'}"
    )


def settings_in(node: object) -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of every setting and component, at any depth."""
    for name, value in _settings(node).items():
        yield name, value
        if isinstance(value, Algorithm):
            yield from ((f"{name}.{path}", inner) for path, inner in settings_in(value))


def _settings(node: Any) -> dict[str, Any]:
    if attrs.has(type(node)):
        names = [field.name for field in attrs.fields(type(node)) if field.init]
    elif dataclasses.is_dataclass(node):
        names = [field.name for field in dataclasses.fields(node) if field.init]
    else:
        names = list(getattr(node, "__dict__", ()))
    return {name: getattr(node, name) for name in names if not name.startswith("_")}


def _parts(node: object) -> tuple[str, dict[str, Algorithm]]:
    """Return a node's name with its plain settings, and its components."""
    settings = _settings(node)
    components = {name: x for name, x in settings.items() if isinstance(x, Algorithm)}
    plain = (f"{name}={brief(x)}" for name, x in settings.items() if name not in components)
    arguments = ", ".join(plain)
    return type(node).__name__ + (f"({arguments})" if arguments else ""), components


def _branches(node: object) -> Iterator[str]:
    label, components = _parts(node)
    yield label
    for i, (name, component) in enumerate(components.items(), start=1):
        fork, stem = ("└─ ", "   ") if i == len(components) else ("├─ ", "│  ")
        first, *rest = _branches(component)
        yield f"{fork}{name}: {first}"
        yield from (stem + line for line in rest)


def _nested(node: object, slot: str = "") -> str:
    label, components = _parts(node)
    name, bracket, arguments = html.escape(label).partition("(")
    line = f"{slot}<b>{name}</b>{bracket}{arguments}"
    if not components:
        return f'<div style="margin-left: 1em">{line}</div>'
    inside = "".join(_nested(component, f"{field}: ") for field, component in components.items())
    indented = f'<div style="margin-left: 1.5em">{inside}</div>'
    return f"<details open><summary>{line}</summary>{indented}</details>"
