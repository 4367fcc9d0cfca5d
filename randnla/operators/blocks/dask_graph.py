"""One layer of a Dask graph, built task by task, and run on whatever scheduler the user has.

Small operands are part of the graph, never scattered, so the scheduler can recompute whatever a
lost worker held.
"""

import os
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate, pairwise
from types import SimpleNamespace
from typing import Any

import dask
import dask.array
import dask.threaded
import numpy as np
from dask.array.core import Array as DaskArray
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from randnla.backend.blas import single_threaded
from randnla.core.foreign import holds_h5py_lock
from randnla.core.types import Array

_FAN_IN = 4  # summaries can be as large as a chunk

Heights = tuple[int, ...]


class Layer:
    """Tasks that each use one core, and refer to the chunks of some arrays."""

    def __init__(self, purpose: str) -> None:
        self._name = f"randnla_{purpose}-{uuid.uuid4().hex}"
        self._tasks: dict[Any, Any] = {}
        self._inputs: list[DaskArray] = []

    def share(self, value: object) -> TaskRef:
        """Put a value in the graph once, for any number of tasks."""
        return self._add(lambda key: DataNode(key, value), "shared")

    def run(self, work: Any, *arguments: Any, stage: str = "part") -> TaskRef:
        """Add a task. `work` and the arguments are references, or small values."""
        return self._add(lambda key: Task(key, _on_one_core, work, *arguments), stage)

    def chunks(self, array: DaskArray) -> list[list[TaskRef]]:
        """Refer to the chunks of a vector or a matrix, with a list for each band."""
        self._inputs.append(array)
        keys = array.__dask_keys__()
        return [[TaskRef(key) for key in (row if array.ndim == 2 else [row])] for row in keys]

    def cut(self, X: Array, heights: Heights) -> list[TaskRef]:
        """Put each band of an array of this process in the graph."""
        if X.ndim == 2 and not X.strides[0]:  # A repeated row is sent as one.
            row = self.share(X[:1])
            return [self.run(np.repeat, row, height, 0, stage="rows") for height in heights]
        return [self.share(X[rows]) for rows in places(heights)]

    def combined(self, parts: Sequence[TaskRef], combine: Callable[[Any, Any], Any]) -> TaskRef:
        """Combine neighbours up a tree."""
        work = self.share(partial(_reduced, combine))
        while len(parts) > 1:
            groups = (parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN))
            parts = [self.run(work, *group, stage="sum") for group in groups]
        return parts[0]

    def array(self, bands: Sequence[TaskRef], heights: Heights, like: Array) -> DaskArray:
        """Return the lazy array of these bands. `like` is one with no rows."""
        for i, band in enumerate(bands):
            key = (self._name, i, *[0] * (like.ndim - 1))
            self._tasks[key] = band.key  # an alias
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._inputs)
        chunks = (heights, *((length,) for length in like.shape[1:]))
        return DaskArray(graph, self._name, chunks, meta=like)

    def compute(self, value: TaskRef) -> Any:
        """Run the graph, and fetch one value."""
        array = self.array([self.run(_boxed, value, stage="answer")], (1,), np.empty(0, object))
        return computed(array).value

    def keep(
        self, bands: Sequence[TaskRef], value: TaskRef
    ) -> tuple[list[TaskRef], DaskArray, Any]:
        """Run the graph, leave the bands where they were computed, and fetch one value.

        The references that it returns are good in any layer that has read the array with them.
        """
        kept = persisted(self.array([*bands, value], (1,) * (len(bands) + 1), np.empty(0, object)))
        layer = Layer("fetch")
        *held, last = (ref for (ref,) in layer.chunks(kept))
        return held, kept, layer.compute(last)

    def _add(self, node: Callable[[Any], Any], stage: str) -> TaskRef:
        key = (self._name.replace("-", f"_{stage}-"), len(self._tasks))
        self._tasks[key] = node(key)
        return TaskRef(key)


def computed(array: DaskArray) -> Any:
    """Compute an array, and fetch it."""
    return _run(array, array.compute)


def persisted(array: DaskArray) -> DaskArray:
    """Start computing an array, and cut it loose from its graph."""
    return _run(array, array.persist)


def imported(value: Any) -> Any:
    """Under ``array.query-planning`` a Dask array is an expression. Turn it into a graph."""
    if isinstance(value, DaskArray) or not isinstance(value, dask.array.Array):
        return value
    array = value.optimize()
    graph = HighLevelGraph.from_collections(array.name, dict(array.__dask_graph__()))
    return DaskArray(graph, array.name, array.chunks, meta=array._meta)


def exported(array: DaskArray) -> Any:
    """Undo `imported`."""
    if dask.array.Array is DaskArray:
        return array
    from dask.array._array_expr._collection import from_graph

    array = persisted(array)
    keys = list(flatten(array.__dask_keys__()))
    return _Expression(from_graph(dict(array.dask), array._meta, array.chunks, keys, "block").expr)


class _Expression(dask.array.Array):
    """Dask's own lacks this method, so NumPy would index it entry by entry."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.compute(), dtype)


def places(heights: Heights) -> list[slice]:
    """Return where each band lies."""
    return [slice(*span) for span in pairwise(accumulate(heights, initial=0))]


def _run(array: DaskArray, method: Callable[..., Any]) -> Any:
    if get_scheduler(collections=[array]) is not dask.threaded.get:
        with _EXPECTING_OPERANDS:
            return method()
    # Dask's own threads could not read an HDF5 file then, or would be refused any work.
    is_alone = holds_h5py_lock() or not threading.main_thread().is_alive()
    return method(scheduler="synchronous") if is_alone else method()


class _ExpectingOperands:
    """Dask warns of a graph over 10 MB, which one n×n factor makes; ours holds each only once.

    Its configuration is the whole process's. So the first call in raises the limit, and the last
    one out restores it, unless the user has set another meanwhile.
    """

    _KEY = "distributed.admin.large-graph-warning-threshold"
    _OURS = "999 TB"

    def __init__(self) -> None:
        self._theirs: Any = None
        self._lock = threading.Lock()
        self._calls = 0

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1
            limit = dask.config.get(self._KEY, None)
            if limit not in (None, self._OURS):
                self._theirs = limit
                dask.config.set({self._KEY: self._OURS})

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls = max(0, self._calls - 1)
            if not self._calls and dask.config.get(self._KEY, None) == self._OURS:
                dask.config.set({self._KEY: self._theirs or self._OURS})

    def forget_calls(self) -> None:
        """A forked child has none of the threads that were in a call."""
        self._lock = threading.Lock()
        self._calls = 0


_EXPECTING_OPERANDS = _ExpectingOperands()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_EXPECTING_OPERANDS.forget_calls)


def _on_one_core(work: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded(), np.errstate(all="ignore"):
        return work(*arguments)


def _reduced(combine: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(combine, parts)


def _boxed(value: object) -> SimpleNamespace:
    """Hide a value from Dask, which would take a tuple for chunks to be joined."""
    return SimpleNamespace(value=value)
