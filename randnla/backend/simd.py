"""Short vectors for Numba, real or complex, that LLVM keeps in the machine's own registers.

Numba's automatic vectoriser handles neither short fixed-width loops nor complex numbers, and
cannot prefetch. Offsets count entries from the start of a contiguous array and are not checked.
Every ``lanes`` argument is a token from `randnla.backend.jit.lanes`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

Loop = TypeVar("Loop", bound=Callable[..., Any])
_INT = ir.IntType(32)


def compiled(loop: Loop) -> Loop:
    """Mark a loop for `randnla.backend.compiler`, with no allocator and no wrapper for Python."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Loop, njit(error_model="numpy", **options)(loop))


class Vector(types.Type):
    """The Numba type of `count` numbers; complex ones are stored as interleaved parts."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        self.parts = 2 if isinstance(dtype, types.Complex) else 1
        self.bits = dtype.bitwidth // self.parts
        super().__init__(name=f"Vector({dtype}, {count})")

    @property
    def llvm(self) -> Any:
        real = ir.DoubleType() if self.bits == 64 else ir.FloatType()
        return ir.VectorType(real, self.count * self.parts)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, pointee: Any) -> Any:
    """Emit the address of ``array[offset]``, for an array of this Numba type."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    return pointer(context, builder, signature.args[0], args[0], args[1], pointee)


def _shuffle(builder: Any, v: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(v, v, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _fmuladd(builder: Any, vector: Vector, *operands: Any) -> Any:
    name = f"llvm.fmuladd.v{vector.llvm.count}f{vector.bits}"
    prototype = ir.FunctionType(vector.llvm, [vector.llvm] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), operands)


def emit_broadcast(
    context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Vector
) -> Any:
    """Emit `broadcast`."""
    address = pointer(context, builder, kind, array, offset, Vector(vector.dtype, 1).llvm)
    return _shuffle(builder, builder.load(address, align=1), [*range(vector.parts)] * vector.count)


def emit_fma(builder: Any, vector: Vector, x: Any, y: Any, z: Any) -> Any:
    """Emit `fma`."""
    x, y = (v if v.type == vector.llvm else builder.fpext(v, vector.llvm) for v in (x, y))
    if vector.parts == 1:
        return _fmuladd(builder, vector, x, y, z)
    slots = range(2 * vector.count)
    real_x = _shuffle(builder, x, [slot & ~1 for slot in slots])
    imag_x = _shuffle(builder, x, [slot | 1 for slot in slots])
    swapped_y = _shuffle(builder, y, [slot ^ 1 for slot in slots])
    i_times_y = builder.fmul(swapped_y, ir.Constant(vector.llvm, [-1.0, 1.0] * vector.count))
    return _fmuladd(builder, vector, imag_x, i_times_y, _fmuladd(builder, vector, real_x, y, z))


def emit_total(builder: Any, vector: Vector, v: Any) -> Any:
    """Emit the sum of the lanes, as a vector of one."""
    while (half := v.type.count // 2) >= vector.parts:
        low = _shuffle(builder, v, list(range(half)))
        v = builder.fadd(low, _shuffle(builder, v, list(range(half, 2 * half))))
    return v


@intrinsic
def is_single(_: Any, array: Any) -> Any:
    """Tell whether `array` is in single precision, as a constant that removes the other branch."""
    answer = Vector(array.dtype, 1).bits == 32
    return types.boolean(array), lambda *_: ir.Constant(ir.IntType(1), answer)


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    """Return a vector of zeros with the dtype of `array`."""
    vector = Vector(array.dtype, len(lanes))
    return vector(array, lanes), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Return the vector that starts at ``array[offset]``."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, vector.llvm), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic
def broadcast(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Return ``array[offset]`` in every lane."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return emit_broadcast(context, builder, array, args[0], args[1], vector)

    return vector(array, types.intp, lanes), emit


@intrinsic
def repeat(_: Any, number: Any, lanes: Any) -> Any:
    """Return `number` in every lane."""
    vector = Vector(number, len(lanes))

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[0], 2) if vector.parts == 2 else args[:1]
        one = ir.Constant(Vector(number, 1).llvm, None)
        for slot, part in enumerate(parts):
            one = builder.insert_element(one, part, _INT(slot))
        return _shuffle(builder, one, [*range(vector.parts)] * vector.count)

    return vector(number, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, v: Any) -> Any:
    """Write `v` from ``array[offset]`` on, rounded to the precision of `array`."""
    stored = Vector(array.dtype, v.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, stored.llvm)
        builder.store(builder.fptrunc(args[2], stored.llvm), address, align=1)

    return types.void(array, types.intp, v), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, lane by lane, in the precision of `c`, which may be the higher."""
    return c(a, b, c), lambda _context, builder, _signature, args: emit_fma(builder, c, *args)


def _unary(builder: Any, vector: Vector, name: str, v: Any) -> Any:
    prototype = ir.FunctionType(vector.llvm, [vector.llvm])
    name = f"llvm.{name}.v{vector.llvm.count}f{vector.bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [v])


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """Return ``a + b``."""
    return a(a, b), lambda _context, builder, _signature, args: builder.fadd(*args)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    """Return ``a - b``."""
    return a(a, b), lambda _context, builder, _signature, args: builder.fsub(*args)


@intrinsic
def magnitude(_: Any, v: Any) -> Any:
    """Return the absolute values of a real vector."""
    return v(v), lambda _context, builder, _signature, args: _unary(builder, v, "fabs", *args)


@intrinsic
def root(_: Any, v: Any) -> Any:
    """Return the square roots of a real vector."""
    return v(v), lambda _context, builder, _signature, args: _unary(builder, v, "sqrt", *args)


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """Return the lesser of two real vectors, lane by lane."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, b), emit


@intrinsic
def decay(_: Any, v: Any) -> Any:
    """Return exp(−v) to about an ulp, for real v from 0 up to bias·log 2, where it is 0.

    With −v = k·log 2 + r, it is a Taylor polynomial in r times 2ᵏ, which is built from k's bits.
    """
    mantissa, bias, degree = (52, 1023, 13) if v.bits == 64 else (23, 127, 7)
    log2_high, log2_low = 0.693359375, -2.121944400546905827679e-4  # k·high is exact.
    integers = ir.VectorType(ir.IntType(v.bits), v.count)

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        def splat(value: float, kind: Any = v.llvm) -> Any:
            return ir.Constant(kind, [value] * v.count)

        rounder = splat(1.5 * 2**mantissa + bias)  # Adding it leaves k + bias in the low bits.
        shifted = _fmuladd(builder, v, args[0], splat(-1 / math.log(2)), rounder)
        k = builder.fsub(shifted, rounder)
        r = _fmuladd(builder, v, k, splat(-log2_high), builder.fneg(args[0]))
        r = _fmuladd(builder, v, k, splat(-log2_low), r)
        taylor = splat(1 / math.factorial(degree))
        for power in range(degree - 1, -1, -1):
            taylor = _fmuladd(builder, v, taylor, r, splat(1 / math.factorial(power)))
        bits = builder.shl(builder.bitcast(shifted, integers), splat(mantissa, integers))
        return builder.fmul(taylor, builder.bitcast(bits, v.llvm))

    return v(v), emit


@intrinsic
def total(_: Any, v: Any) -> Any:
    """Return the sum of the lanes, of which there must be a power of two."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        partial = emit_total(builder, v, args[0])
        parts = [builder.extract_element(partial, _INT(slot)) for slot in range(v.parts)]
        if v.parts == 1:
            return parts[0]
        return cgutils.make_anonymous_struct(builder, parts, context.get_value_type(v.dtype))

    return v.dtype(v), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for ``array[offset]`` to be cached. An offset outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, ir.IntType(8))
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for_reading = _INT(0)
        into_level_two = _INT(2)
        as_data = _INT(1)
        builder.call(function, [address, for_reading, into_level_two, as_data])

    return types.void(array, types.intp), emit
