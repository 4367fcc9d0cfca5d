"""One layer of a Dask graph, built task by task, and run on whatever scheduler the user has.

Small operands are part of the graph, never scattered, so the scheduler can recompute whatever a
lost worker held.
"""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial, reduce
from itertools import accumulate, pairwise
from types import SimpleNamespace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from randnla.core.types import Array
from randnla.kernels.blas import single_threaded

_FAN_IN = 4  # summaries can be as large as a chunk

Heights = tuple[int, ...]


class Layer:
    """Tasks that each use one core, and refer to the chunks of some arrays."""

    def __init__(self, purpose: str) -> None:
        self._name = f"randnla_{purpose}-{uuid.uuid4().hex}"
        self._tasks: dict[Any, Any] = {}
        self._inputs: list[da.Array] = []

    def share(self, value: object) -> TaskRef:
        """Put a value in the graph once, for any number of tasks."""
        return self._add(lambda key: DataNode(key, value), "shared")

    def run(self, work: Any, *arguments: Any, stage: str = "part") -> TaskRef:
        """Add a task. `work` and the arguments are references, or small values."""
        return self._add(lambda key: Task(key, _on_one_core, work, *arguments), stage)

    def chunks(self, array: da.Array) -> list[list[TaskRef]]:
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

    def array(self, bands: Sequence[TaskRef], heights: Heights, like: Array) -> da.Array:
        """Return the lazy array of these bands. `like` is one with no rows."""
        for i, band in enumerate(bands):
            key = (self._name, i, *[0] * (like.ndim - 1))
            self._tasks[key] = band.key  # an alias
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._inputs)
        chunks = (heights, *((length,) for length in like.shape[1:]))
        return da.Array(graph, self._name, chunks, meta=like)

    def compute(self, value: TaskRef) -> Any:
        """Run the graph, and fetch one value."""
        array = self.array([self.run(_boxed, value, stage="answer")], (1,), np.empty(0, object))
        with _expecting_operands():
            return array.compute().value

    def keep(self, bands: Sequence[TaskRef], value: TaskRef) -> tuple[list[TaskRef], da.Array, Any]:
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


def persisted(array: da.Array) -> da.Array:
    """Start computing an array, and cut it loose from its graph."""
    with _expecting_operands():
        return array.persist()


def places(heights: Heights) -> list[slice]:
    """Return where each band lies."""
    return [slice(*span) for span in pairwise(accumulate(heights, initial=0))]


def _expecting_operands() -> AbstractContextManager[Any]:
    """Dask warns of a graph over 10 MB, which one n×n factor makes; ours holds each only once."""
    key = "distributed.admin.large-graph-warning-threshold"
    # Undoing a key that was not there would also remove whatever an import has since put beside it.
    return dask.config.set({} if dask.config.get(key, None) is None else {key: "1 TB"})


def _on_one_core(work: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded(), np.errstate(all="ignore"):
        return work(*arguments)


def _reduced(combine: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(combine, parts)


def _boxed(value: object) -> SimpleNamespace:
    """Hide a value from Dask, which would take a tuple for chunks to be joined."""
    return SimpleNamespace(value=value)
