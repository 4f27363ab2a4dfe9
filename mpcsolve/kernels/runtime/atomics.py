"""What threads need in order to share work: counters, addresses, and a way to give up the processor.

Each operation on a counter is atomic, and orders the reads and writes around it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpcsolve.kernels.runtime.views import I32, I64, View, pack, unpack

_ORDER = "seq_cst"


def _counter(builder: Any, sig: Any, args: Any) -> Any:
    return builder.gep(unpack(builder, sig.args[0], args[0])[0], [args[1]])


@intrinsic
def read(typing_context: Any, counters: Any, index: Any) -> Any:
    """`counters[index]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load_atomic(_counter(builder, sig, args), _ORDER, 8)

    return types.int64(counters, types.int64), emit


@intrinsic
def increase(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """`counters[index] += amount`, returning the new value."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.add(builder.atomic_rmw("add", _counter(builder, sig, args), args[2], _ORDER), args[2])

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def advance_from(typing_context: Any, counters: Any, index: Any, value: Any) -> Any:
    """Add one to `counters[index]` if it still has this value, and return whether it did."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        outcome = builder.cmpxchg(_counter(builder, sig, args), args[2], builder.add(args[2], I64(1)), _ORDER)
        return builder.extract_value(outcome, 1)

    return types.boolean(counters, types.int64, types.int64), emit


@intrinsic
def address_of(typing_context: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.ptrtoint(unpack(builder, vector, args[0])[0], I64)

    return types.int64(vector), emit


@intrinsic
def vector_at(typing_context: Any, address: Any, length: Any) -> Any:
    """The inverse of `address_of`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return pack(builder, builder.inttoptr(args[0], ir.DoubleType().as_pointer()), [args[1]], [I64(1)])

    return View(types.float64, 1)(types.int64, types.int64), emit


@intrinsic
def call(typing_context: Any, address: Any) -> Any:
    """Call the C function `int f(void)` at this address. An address in the code itself could not be cached."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(I32, []).as_pointer()), [])

    return types.int32(types.int64), emit
