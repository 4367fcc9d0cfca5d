"""Compiling a loop to LLVM's language, behind an entry point that needs nothing of Numba.

The entry point takes the address of its arguments, as `randnla.backend.loader` packs them. Numba
calls every function in one way: with a place for the result and one for an exception, then its
arguments; and it returns 0 if nothing was raised.
"""

from collections.abc import Iterator
from importlib import import_module
from itertools import count
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import intrinsic

from randnla.backend.simd import compiled

_WORD = ir.IntType(64)


def to_llvm(name: str, signature: Any) -> tuple[str, str]:
    """Return the module for a loop, such as ``"dense_loops.dots"``, and its entry point's name."""
    module, _, function = name.partition(".")
    loop = getattr(import_module(f"{__package__}.{module}"), function)
    argument_types = _numba_type(signature)

    @intrinsic
    def unpack(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            first = builder.inttoptr(args[0], _WORD.as_pointer())
            words = (builder.load(builder.gep(first, [_WORD(i)])) for i in count())
            return _emit_argument(context, builder, argument_types, words)

        return argument_types(address), emit

    entry: Any = compiled(lambda address: loop(*unpack(address)))
    entry.compile((types.intp,))
    [(entry_types, result)] = entry.overloads.items()
    return entry.inspect_llvm(entry_types), result.fndesc.mangled_name


def _numba_type(signature: Any) -> Any:
    match signature:
        case "bool":
            return types.boolean
        case "int":
            return types.int64
        case ("token", length):
            return types.Tuple([types.boolean] * length)
        case ("array", dtype, ndim):
            return types.Array(from_dtype(np.dtype(dtype)), ndim, "C")
    return types.Tuple([_numba_type(member) for member in signature])


def _emit_argument(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit a value of this Numba type, from as many of the next words as it takes."""
    if isinstance(kind, types.Array):
        return _emit_array(context, builder, kind, words)
    if not isinstance(kind, types.BaseTuple):
        return context.cast(builder, next(words), types.int64, kind)
    if all(member == types.boolean for member in kind):  # A token says all by its type.
        return context.get_constant_null(kind)
    members = [_emit_argument(context, builder, member, words) for member in kind]
    return context.make_tuple(builder, kind, members)


def _emit_array(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    itemsize = _WORD(kind.dtype.bitwidth // 8)
    strides = [itemsize]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()
