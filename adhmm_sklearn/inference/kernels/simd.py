"""Eight floats handled as one value inside a kernel, and the aligned memory that holds them.

Left to itself, numba vectorises only long loops, and most models have few states. These values
are LLVM vectors, which become whatever vector instructions the processor has. They support ``+``,
``*`` and ``/`` with each other and with floats.
"""

import ctypes
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_jitable, register_model

LANES = 8
# A product keeps this many independent sums, so that no addition waits for the one before.
UNROLL = 4

# A type checker would expect callers to pass the typing context, which numba supplies.
intrinsic: Any = extending.intrinsic

_FLOAT = ir.DoubleType()
_VECTOR = ir.VectorType(_FLOAT, LANES)
_Operation = Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]

# Larger arrays are not held on to.
_KEPT_BYTES = 2**25

_thread = threading.local()


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _start_of(memory: np.ndarray) -> int:
    """Give ``memory.ctypes.data``, which outside a kernel takes longer than to make the array."""
    return ctypes.addressof(ctypes.c_char.from_buffer(memory.data))


@overload(_start_of)
def _start_in_kernel(memory):  # type: ignore[no-untyped-def]  # numba compares the two signatures
    return lambda memory: int(memory.ctypes.data)


@register_jitable
def aligned(n_rows: int, width: int, cleared: bool = True) -> np.ndarray:
    """Make a matrix, of zeros if `cleared`, whose lanes never straddle two cache lines."""
    memory = np.zeros(n_rows * width + LANES) if cleared else np.empty(n_rows * width + LANES)
    skip = LANES - _start_of(memory) // memory.itemsize % LANES
    return memory[skip : skip + n_rows * width].reshape(n_rows, width)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    if context.enable_boundscheck:
        last = builder.add(column, column.type(LANES - 1))
        cgutils.get_item_pointer(context, builder, array_type, array, [row, last], boundscheck=True)
    item = cgutils.get_item_pointer(context, builder, array_type, array, [row, column])
    return builder.bitcast(item, _VECTOR.as_pointer())


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(order))


def _as_vector(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read ``matrix[row, column : column + LANES]``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(matrix, row, column), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write ``matrix[row, column : column + LANES]``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    return types.void(matrix, row, column, _lanes), generate


@intrinsic
def accumulate(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Add to ``matrix[row, column : column + LANES]``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        builder.store(_add(builder, builder.load(address, align=8), args[3]), address, align=8)

    return types.void(matrix, row, column, _lanes), generate


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Copy a float into every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: _as_vector(builder, args[0])


@intrinsic(prefer_literal=True)
def broadcast_lane(_: Any, value: Any, lane: Any) -> Any:
    """Copy one lane, given as a literal, into every lane."""
    if not isinstance(lane, types.IntegerLiteral):
        return None
    order = [lane.literal_value] * LANES
    return _lanes(_lanes, lane), lambda _, builder, __, args: _shuffle(builder, args[0], order)


@intrinsic
def one_hot(_: Any, lane: Any) -> Any:
    """Make 1 in one lane, if there is such a lane, and 0 in the others."""

    def generate(_: Any, builder: ir.IRBuilder, __: Any, args: Any) -> ir.Value:
        numbers = _VECTOR([float(number) for number in range(LANES)])
        return builder.uitofp(
            builder.fcmp_ordered("==", numbers, _as_vector(builder, args[0])), _VECTOR
        )

    return _lanes(types.float64), generate


@intrinsic
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Take the float `then` in the lanes where ``left > right``, and `otherwise` elsewhere."""

    def generate(_: Any, builder: ir.IRBuilder, __: Any, args: Any) -> ir.Value:
        greater = builder.fcmp_ordered(">", args[0], args[1])
        return builder.select(greater, _as_vector(builder, args[2]), args[3])

    return _lanes(_lanes, _lanes, types.float64, _lanes), generate


@intrinsic
def int_as_float(_: Any, number: Any) -> Any:
    """Reinterpret an integer's bits as a float, so that a float array can store it."""
    return types.float64(types.int64), lambda _, builder, __, args: builder.bitcast(args[0], _FLOAT)


def _elementwise(operation: _Operation) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(_: Any, builder: ir.IRBuilder, __: Any, args: Any) -> ir.Value:
            return operation(builder, *(_as_vector(builder, arg) for arg in args))

        return _lanes(*(t if t == _lanes else types.float64 for t in (left, right))), generate

    return apply


def _across(operation: _Operation) -> Any:
    @intrinsic
    def reduce(_: Any, value: Any) -> Any:
        def generate(_: Any, builder: ir.IRBuilder, __: Any, args: Any) -> ir.Value:
            vector, half = args[0], LANES
            while half := half // 2:
                swapped = _shuffle(builder, vector, [lane ^ half for lane in range(LANES)])
                vector = operation(builder, vector, swapped)
            return builder.extract_element(vector, ir.IntType(32)(0))

        return types.float64(_lanes), generate

    return reduce


def _define(symbol: Any, operation: _Operation) -> None:
    apply = _elementwise(operation)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if _lanes in (left, right):
            return lambda left, right: apply(left, right)


# "contract" lets a product and a sum fuse, and assumes nothing about NaN or infinity.
def _add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.fadd(left, right, flags=["contract"])


def _multiply(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.fmul(left, right, flags=["contract"])


def _choosing(comparison: str) -> _Operation:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


_define(operator.add, _add)
_define(operator.mul, _multiply)
_define(operator.truediv, ir.IRBuilder.fdiv)
maximum = _elementwise(_choosing(">"))
minimum = _elementwise(_choosing("<"))
lane_sum = _across(_add)
lane_min = _across(_choosing("<"))


def scratch(use: str, size: int) -> np.ndarray:
    """Give a buffer of aligned floats, valid until this thread next asks for the same `use`."""
    memory = getattr(_thread, use, None)
    if memory is None or len(memory) < size:
        memory = aligned(1, size, cleared=False)[0]
        if memory.nbytes <= _KEPT_BYTES:
            setattr(_thread, use, memory)
    return memory[:size]
