"""Small tiles of vectors, as tuples that LLVM keeps in registers: the insides of the dense loops.

The length of a ``count`` token, a tuple like ``lanes``, fixes a tile's size when it is
compiled. Offsets are as in `randnla.backend.simd`. A tile of r×c vectors is stored by rows.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from randnla.backend.simd import Vector, emit_broadcast, emit_fma, emit_total, pointer


def _places(builder: Any, offset: Any, step: Any, count: int) -> list[Any]:
    return [builder.add(offset, builder.mul(step, offset.type(i))) for i in range(count)]


@intrinsic
def zero_tile(_: Any, array: Any, rows: Any, columns: Any, lanes: Any) -> Any:
    """Return a tile of zeros with the dtype of `array`."""
    vector = Vector(array.dtype, len(lanes))
    tile = types.UniTuple(vector, len(rows) * len(columns))

    def emit(_context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.pack_array(builder, [ir.Constant(vector.llvm, None)] * len(tile))

    return tile(array, rows, columns, lanes), emit


@intrinsic
def load_each(_: Any, array: Any, offset: Any, step: Any, count: Any, lanes: Any) -> Any:
    """Return the vectors that start at ``array[offset + i * step]``."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        places = _places(builder, args[1], args[2], len(count))
        addresses = (pointer(context, builder, array, args[0], at, vector.llvm) for at in places)
        return cgutils.pack_array(builder, [builder.load(at, align=1) for at in addresses])

    return types.UniTuple(vector, len(count))(array, types.intp, types.intp, count, lanes), emit


@intrinsic
def store_each(_: Any, array: Any, offset: Any, step: Any, vectors: Any) -> Any:
    """Write back what `load_each` read."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        places = _places(builder, args[1], args[2], len(vectors))
        for at, v in zip(places, cgutils.unpack_tuple(builder, args[3]), strict=True):
            builder.store(v, pointer(context, builder, array, args[0], at, v.type), align=1)

    return types.void(array, types.intp, types.intp, vectors), emit


@intrinsic
def broadcast_tile(
    _: Any, array: Any, offset: Any, step: Any, rows: Any, columns: Any, lanes: Any
) -> Any:
    """Return the tile that has ``array[offset + i * step + j]`` in every lane of its place i, j."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        entries = [
            emit_broadcast(context, builder, array, args[0], at, vector)
            for row in _places(builder, args[1], args[2], len(rows))
            for at in _places(builder, row, row.type(1), len(columns))
        ]
        return cgutils.pack_array(builder, entries)

    tile = types.UniTuple(vector, len(rows) * len(columns))
    return tile(array, types.intp, types.intp, rows, columns, lanes), emit


@intrinsic
def add_totals(_: Any, array: Any, offset: Any, step: Any, columns: Any, tile: Any) -> Any:
    """Add the sum of the lanes at each place i, j to ``array[offset + i * step + j]``."""
    one = Vector(array.dtype, 1)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        rows = _places(builder, args[1], args[2], len(tile) // len(columns))
        places = (at for row in rows for at in _places(builder, row, row.type(1), len(columns)))
        for at, v in zip(places, cgutils.unpack_tuple(builder, args[4]), strict=True):
            address = pointer(context, builder, array, args[0], at, one.llvm)
            total = builder.fadd(builder.load(address, align=1), emit_total(builder, one, v))
            builder.store(total, address, align=1)

    return types.void(array, types.intp, types.intp, columns, tile), emit


@intrinsic
def add_outer(_: Any, us: Any, vs: Any, tile: Any) -> Any:
    """Return the tile with ``us[i] * vs[j]`` added at each place i, j."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        left, right, sums = (cgutils.unpack_tuple(builder, values) for values in args)
        pairs = zip(((u, v) for u in left for v in right), sums, strict=True)
        return cgutils.pack_array(
            builder, [emit_fma(builder, tile.dtype, *uv, s) for uv, s in pairs]
        )

    return tile(us, vs, tile), emit


@intrinsic
def add_product(_: Any, tile: Any, vs: Any, us: Any) -> Any:
    """Return ``us + tile @ vs``, lane by lane."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        entries, right, sums = (cgutils.unpack_tuple(builder, values) for values in args)
        for j, v in enumerate(right):
            for i, total in enumerate(sums):
                sums[i] = emit_fma(builder, tile.dtype, v, entries[i * len(right) + j], total)
        return cgutils.pack_array(builder, sums)

    return us(tile, vs, us), emit
