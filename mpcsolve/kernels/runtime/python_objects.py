"""Kernels that take a user's arguments as they are: None, floats, tuples, dicts, and float arrays of any strides.

To find out in Python what an argument is would take several times as long as to copy it. These functions read the
leading members of the objects, whose places are fixed by the binary interfaces of CPython and NumPy. They need the GIL,
so the kernel must be `brief`. Subclasses, such as masked arrays, are never taken for their bases.
"""

from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model
from numba.extending import unbox as register_unbox

from mpcsolve.kernels.runtime.jit import inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import I32, I64, Indices, StridedMatrix, Vector, View, pack, unpack

_HEADER = object.__basicsize__  # ends with the type
_ITEMS = tuple.__basicsize__
_DATA, _NDIM, _SHAPE, _STRIDES, _DTYPE, _FLAGS = (_HEADER + offset for offset in (0, 8, 16, 24, 40, 48))
_CONTIGUOUS, _ALIGNED = 0x3, 0x100
_CODE, _BYTE_ORDER = _HEADER + 9, _HEADER + 10  # within a dtype
_DOUBLE, _NATIVE = ord("d"), ord("=")
_MANY_ROWS = 1_000_000  # so many may be a view that repeats its numbers, and would take too long to check


class _ObjectType(types.Type):
    pass


_OBJECT = _ObjectType("object")
Object = Annotated[Any, _OBJECT]


@register_model(_ObjectType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _ObjectType) -> None:
        super().__init__(manager, kind, I64)


@register_unbox(_ObjectType)
def _borrow(kind: _ObjectType, value: Any, c: Any) -> Any:
    return NativeValue(c.builder.ptrtoint(value, I64))


class Types(Struct):
    """Their addresses differ from process to process, so cached code cannot hold them."""

    of_none: int = id(type(None))
    of_float: int = id(float)
    of_numpy_float: int = id(np.float64)
    of_tuple: int = id(tuple)
    of_dict: int = id(dict)
    of_array: int = id(np.ndarray)


TYPES = Types()


def _reader(bits: int, result: Any) -> Any:
    """A function for the member so many bytes after an object or an address."""

    @intrinsic
    def read(typing_context: Any, base: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            member = builder.load(builder.inttoptr(builder.add(*args), ir.IntType(bits).as_pointer()))
            return builder.zext(member, I64) if bits < 64 else member

        return result(base, types.int64), emit

    return read


_byte, _int, _word = (_reader(bits, types.int64) for bits in (8, 32, 64))
_object = _reader(64, _OBJECT)


@intrinsic
def _view(typing_context: Any, base: Any, offset: Any, count: Any, size: Any, down: Any, across: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = builder.inttoptr(builder.add(*args[:2]), ir.DoubleType().as_pointer())
        return pack(builder, data, args[2:4], args[4:])

    return View(types.float64, 2, dense=False)(base, *[types.int64] * 5), emit


@intrinsic
def _vector(typing_context: Any, address: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return pack(builder, builder.inttoptr(args[0], ir.DoubleType().as_pointer()), args[1:], [I64(1)])

    return View(types.float64, 1)(types.int64, types.int64), emit


@inline
def entries_of(array: Object, length: int) -> Vector:
    """Of a contiguous array of so many floats that the package has made itself. Nothing is checked."""
    return _vector(_word(array, _DATA), length)


@intrinsic
def flattened(typing_context: Any, rows: Any) -> Any:
    """All entries of the rows if they lie side by side, and otherwise none. Loops over those vectorise."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data, (count, size), (down, across) = unpack(builder, rows, args[0])
        is_dense = builder.or_(builder.icmp_signed("==", across, I64(1)), builder.icmp_signed("==", size, I64(1)))
        is_dense = builder.and_(is_dense, builder.icmp_signed("==", down, size))
        return pack(builder, data, [builder.select(is_dense, builder.mul(count, size), I64(0))], [I64(1)])

    return View(types.float64, 1)(rows), emit


@inline
def _type(value: Object) -> int:
    return _word(value, _HEADER - 8)


@inline
def is_none(known: Types, value: Object) -> bool:
    return _type(value) == known.of_none


@inline
def tuple_length(known: Types, value: Object) -> int:
    """-1 if it is no tuple."""
    return _word(value, _HEADER) if _type(value) == known.of_tuple else -1


@inline
def tuple_item(value: Object, index: int) -> Object:
    return _object(value, _ITEMS + 8 * index)


@inline
def dict_length(known: Types, value: Object) -> int:
    """-1 if it is no dict."""
    return _word(value, _HEADER) if _type(value) == known.of_dict else -1


@intrinsic
def next_item(typing_context: Any, mapping: Any, position: Any) -> Any:
    """The next position in a dict, with a key and its value. The first position is 0, and an item must be left."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        results = [cgutils.alloca_once_value(builder, value) for value in (args[1], I64(0), I64(0))]
        address = context.get_python_api(builder).pyobj
        kind = ir.FunctionType(I32, [address] * 4)
        pointers = [builder.inttoptr(args[0], address), *(builder.bitcast(each, address) for each in results)]
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "PyDict_Next"), pointers)
        return context.make_tuple(builder, sig.return_type, [builder.load(each) for each in results])

    return types.Tuple([types.int64, _OBJECT, _OBJECT])(_OBJECT, types.int64), emit


@intrinsic
def _identity(typing_context: Any, value: Any) -> Any:
    return types.int64(_OBJECT), lambda context, builder, sig, args: args[0]


@inline
def find(value: Object, identities: Indices) -> int:
    """The place of its `id`, or -1. Keywords, and literals that look like them, are the interned strings."""
    for i in range(len(identities)):
        if identities[i] == _identity(value):
            return i
    return -1


@routine
def rows_of(known: Types, value: Object, size: int, may_spread: bool) -> StridedMatrix:
    """The value as rows of `size` numbers, or no rows if Python has to convert or to refuse it.

    A vector is one row, or one column if `size` is 1. If it `may_spread`, a number stands for a row.
    """
    kind = _type(value)
    if kind == known.of_float or kind == known.of_numpy_float:
        return _view(value, _HEADER, int(size == 1 or (may_spread and size > 1)), size, 0, 0)
    count = down = across = data = 0
    if kind == known.of_array and size > 0:
        dtype = _word(value, _DTYPE)
        is_plain = _byte(dtype, _CODE) == _DOUBLE and _byte(dtype, _BYTE_ORDER) == _NATIVE
        ndim = _int(value, _NDIM) if is_plain and _int(value, _FLAGS) & _ALIGNED else 0
        data, shape, strides = _word(value, _DATA), _word(value, _SHAPE), _word(value, _STRIDES)
        if ndim == 1 and _word(shape, 0) == size:
            count, across = 1, _word(strides, 0)
        elif ndim == 1 and size == 1:
            count, down = _word(shape, 0), _word(strides, 0)
        elif ndim == 2 and _word(shape, 8) == size:
            count, down, across = _word(shape, 0), _word(strides, 0), _word(strides, 8)
        if count >= _MANY_ROWS and not _int(value, _FLAGS) & _CONTIGUOUS:
            count = 0
    return _view(data, 0, count, size, down >> 3, across >> 3)
