"""The array type that kernels see: a pointer with a shape and strides.

A view is indexed and sliced like a NumPy array, but has no negative indices, no slice steps, no reference count and
no whole-array arithmetic. That keeps a slice down to an addition and lets loops vectorise. Nothing is checked unless
`NUMBA_BOUNDSCHECK=1` is set.
"""

import operator
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import NativeValue, intrinsic, lower_builtin, lower_cast, lower_getattr, models, register_model
from numba.extending import unbox as register_unbox
from numpy.typing import NDArray

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


class View(types.Type):
    """The Numba type of a view. `dense` promises that neighbours along the last axis are neighbours in memory."""

    def __init__(self, dtype: Any, ndim: int, dense: bool = True) -> None:
        self.dtype, self.ndim, self.dense = dtype, ndim, dense
        super().__init__(f"{'view' if dense else 'strided'}{ndim}_{dtype}")

    def can_convert_to(self, typing_context: Any, other: Any) -> Any:
        return Conversion.safe if other == View(self.dtype, self.ndim, dense=False) else None


Vector = Annotated[NDArray[np.float64], View(types.float64, 1)]
Matrix = Annotated[NDArray[np.float64], View(types.float64, 2)]
StridedMatrix = Annotated[NDArray[np.float64], View(types.float64, 2, dense=False)]
Stack = Annotated[NDArray[np.float64], View(types.float64, 3)]
Indices = Annotated[NDArray[np.int64], View(types.int64, 1)]


@register_model(View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        axes = types.UniTuple(types.int64, view.ndim)
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), ("shape", axes), ("strides", axes)])


def unpack(builder: Any, view: View, value: Any) -> tuple[Any, list[Any], list[Any]]:
    """Return the pointer, shape and strides (in elements) of a view as LLVM values."""
    data, shape, strides = (builder.extract_value(value, field) for field in range(3))
    shape, strides = cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)
    return data, shape, [*strides[:-1], I64(1)] if view.dense else strides


def pack(builder: Any, data: Any, shape: Sequence[Any], strides: Sequence[Any]) -> Any:
    """The inverse of `unpack`."""
    return cgutils.pack_struct(
        builder, [data, cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)]
    )


def require_at_most(context: Any, builder: Any, value: Any, limit: Any) -> None:
    """When bounds checking is on, raise IndexError unless 0 <= value <= limit."""
    if config.BOUNDSCHECK:
        outside = builder.or_(builder.icmp_signed("<", value, I64(0)), builder.icmp_signed(">", value, limit))
        with cgutils.if_unlikely(builder, outside):
            context.call_conv.return_user_exc(builder, IndexError, ("a kernel reached outside an array",))


def _index_types(index: Any) -> list[Any]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


def _indexed(view: View, index: Any) -> Any:
    """The type of `view[index]`."""
    kept = [isinstance(each, types.SliceType) for each in _index_types(index)]
    kept += [True] * (view.ndim - len(kept))
    return View(view.dtype, sum(kept), view.dense and kept[-1]) if any(kept) else view.dtype


def _locate(context: Any, builder: Any, sig: Any, args: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
    """Apply an index, returning the pointer, shape and strides of what it selects."""
    data, shape, strides = unpack(builder, sig.args[0], args[0])
    kinds = _index_types(sig.args[1])
    indices = cgutils.unpack_tuple(builder, args[1]) if isinstance(sig.args[1], types.BaseTuple) else [args[1]]
    new_shape, new_strides = [], []
    for kind, index, size, stride in zip(kinds, indices, shape, strides, strict=False):
        if isinstance(kind, types.SliceType):
            part = context.make_helper(builder, kind, index)
            is_open = builder.icmp_signed("==", part.stop, I64(types.intp.maxval))
            start, stop = part.start, builder.select(is_open, size, part.stop)
            require_at_most(context, builder, stop, size)
            require_at_most(context, builder, start, stop)
            new_shape.append(builder.sub(stop, start))
            new_strides.append(stride)
        else:
            start = context.cast(builder, index, kind, types.int64)
            require_at_most(context, builder, start, builder.sub(size, I64(1)))
        data = builder.gep(data, [builder.mul(start, stride, flags=["nsw"])], inbounds=True)
    return data, new_shape + shape[len(kinds) :], new_strides + strides[len(kinds) :]


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return signature(_indexed(*args), *args) if isinstance(args[0], View) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        view, index, _ = args
        if isinstance(view, View) and _indexed(view, index) == view.dtype:
            return signature(types.none, view, index, view.dtype)
        return None


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return signature(types.int64, *args) if isinstance(args[0], View) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = View

    def resolve_shape(self, view: View) -> Any:
        return types.UniTuple(types.int64, view.ndim)

    def resolve_T(self, view: View) -> Any:
        return View(view.dtype, view.ndim, dense=False)


@lower_builtin(operator.getitem, View, types.Any)
def _get_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data, shape, strides = _locate(context, builder, sig, args)
    return pack(builder, data, shape, strides) if shape else builder.load(data)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _locate(context, builder, sig, args)[0])
    return context.get_dummy_value()


@lower_builtin(len, View)
def _length(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return unpack(builder, sig.args[0], args[0])[1][0]


@lower_getattr(View, "shape")
def _shape(context: Any, builder: Any, view: View, value: Any) -> Any:
    return builder.extract_value(value, 1)


@lower_getattr(View, "T")
def _transpose(context: Any, builder: Any, view: View, value: Any) -> Any:
    data, shape, strides = unpack(builder, view, value)
    return pack(builder, data, shape[::-1], strides[::-1])


@lower_cast(View, View)
def _forget_density(context: Any, builder: Any, source: View, target: View, value: Any) -> Any:
    return pack(builder, *unpack(builder, source, value))


@intrinsic
def as_rows(typing_context: Any, vector: Any, count: Any, width: Any) -> Any:
    """`vector[: count * width].reshape(count, width)`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data, shape, _ = unpack(builder, vector, args[0])
        require_at_most(context, builder, builder.mul(args[1], args[2]), shape[0])
        return pack(builder, data, args[1:], [args[2], I64(1)])

    return View(vector.dtype, 2)(vector, types.int64, types.int64), emit


def _field(builder: Any, base: Any, offset: int, kind: Any) -> Any:
    """Load a member of the C structure at `base`."""
    address = builder.gep(builder.bitcast(base, I8.as_pointer()), [I64(offset)])
    return builder.load(builder.bitcast(address, kind.as_pointer()))


@register_unbox(View)
def _from_numpy(view: View, array: Any, c: Any) -> Any:
    """Borrow an ndarray's memory, or raise TypeError unless it is a vector of exactly the declared kind.

    Kernels are entered without Numba's dispatcher, so this is their only type check. It reads the leading members of
    NumPy's array and dtype objects, whose places are fixed by NumPy's binary interface.
    """
    assert view.ndim == 1, "pass matrices inside a Struct"
    builder, header, dtype = c.builder, object.__basicsize__, np.dtype(view.dtype.name)
    failed = cgutils.alloca_once_value(builder, cgutils.true_bit)
    result = cgutils.alloca_once(builder, c.context.get_value_type(view))
    # The adaptor writes five words, then the shape and strides of up to 64 axes.
    words = builder.bitcast(cgutils.alloca_once(builder, I64, size=5 + 2 * 64), I8.as_pointer())
    with builder.if_then(builder.icmp_signed("==", c.pyapi.numba_array_adaptor(array, words), I32(0)), likely=True):
        descriptor = _field(builder, array, header + 40, I8.as_pointer())
        matches = [
            (_field(builder, array, header + 8, I32), I32(1)),  # the number of axes
            (_field(builder, descriptor, header + 8, I8), I8(ord(dtype.kind))),
            (_field(builder, descriptor, header + 10, I8), I8(ord("="))),  # the byte order
            (_field(builder, words, 24, I64), I64(dtype.itemsize)),
            (builder.and_(_field(builder, array, header + 48, I32), I32(1)), I32(1)),  # contiguous
        ]
        wrong = cgutils.false_bit
        for found, expected in matches:
            wrong = builder.or_(wrong, builder.icmp_signed("!=", found, expected))
        builder.store(wrong, failed)
        data = _field(builder, words, 32, c.context.get_value_type(types.CPointer(view.dtype)))
        builder.store(pack(builder, data, [_field(builder, words, 40, I64)], [I64(1)]), result)
    with cgutils.if_unlikely(builder, builder.load(failed)):
        c.pyapi.err_set_string("PyExc_TypeError", f"expected a contiguous one-dimensional {dtype} array")
    return NativeValue(builder.load(result), is_error=builder.load(failed))
