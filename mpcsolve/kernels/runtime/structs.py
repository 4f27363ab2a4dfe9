"""Named groups of arrays and numbers that Python and kernels share.

A kernel receives a `Struct` as one address, so a call costs the same however many arrays it holds.
"""

import ctypes
from operator import attrgetter
from struct import Struct as Packing
from typing import Any, ClassVar, NoReturn, dataclass_transform, get_args, get_origin, get_type_hints

import numpy as np
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, lower_setattr_generic, models, register_model
from numba.extending import unbox as register_unbox

from mpcsolve.kernels.runtime.views import I8, I64, View, pack


class _Layout(types.Type):
    """The Numba type of a `Struct` class. `fields` maps a name to its type and to its offset in 8-byte words."""

    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(name)


def numba_type(annotation: Any) -> Any:
    """The Numba type that a kernel's argument or a struct's field is annotated with."""
    scalars = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
    if isinstance(annotation, type):
        return annotation.layout if issubclass(annotation, Struct) else scalars[annotation]
    if get_origin(annotation) is tuple:
        return types.Tuple([numba_type(member) for member in get_args(annotation)])
    return get_args(annotation)[1]


def _shared_number(name: str) -> property:
    """A number that lives in the shared memory, so that each side sees what the other wrote.

    The solvers read these in their loops, and with `attrgetter` that runs no Python code.
    """
    return property(attrgetter(f"memory.{name}"), lambda struct, value: setattr(struct.memory, name, value))


@dataclass_transform(kw_only_default=True)
class Struct:
    """Declare fields as for a dataclass: views, `int`, `float` or other structs. Only numbers may be reassigned."""

    layout: ClassVar[_Layout]
    _defaults: ClassVar[dict[str, float]]
    _memory_type: ClassVar[type[ctypes.Structure]]
    _packing: ClassVar[Packing]
    _members: ClassVar[list[tuple[str, Any, int, Any]]]  # each name, a view's dtype and axes, and a struct's layout

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields: dict[str, tuple[Any, int]] = {}
        members: list[tuple[str, Any]] = []
        cls._defaults = {}
        cls._members = []
        codes = ""
        offset = 0
        for name in (name for name in hints if name not in Struct.__annotations__):
            kind = numba_type(hints[name])
            member: Any = ctypes.c_double if kind == types.float64 else ctypes.c_int64
            if isinstance(kind, View):
                member *= 1 + 2 * kind.ndim
            elif isinstance(kind, types.Number):
                if name in vars(cls):
                    cls._defaults[name] = vars(cls)[name]
                setattr(cls, name, _shared_number(name))
            fields[name] = kind, offset
            members.append((name, member))
            is_view = isinstance(kind, View)
            dtype, ndim = (np.dtype(kind.dtype.name), kind.ndim) if is_view else (None, 0)
            cls._members.append((name, dtype, ndim, kind if isinstance(kind, _Layout) else None))
            codes += "d" if kind == types.float64 else "q" * (1 + 2 * ndim)
            offset += ctypes.sizeof(member) // 8
        cls._packing = Packing(codes)
        cls.layout = _Layout(cls.__name__, fields)
        cls._memory_type = type(cls.__name__, (ctypes.Structure,), {"_fields_": members})

    def __init__(self, **values: Any) -> None:
        values = self._defaults | values
        assert values.keys() == self.layout.fields.keys(), values.keys() ^ self.layout.fields.keys()
        words: list[Any] = []
        for name, dtype, ndim, layout in self._members:
            value = values[name]
            if ndim:
                shape, strides = value.shape, value.strides
                assert value.dtype == dtype and len(shape) == ndim, name
                assert strides[-1] == 8 or shape[-1] == 1 or value.size == 0, name
                words += value.ctypes.data, *shape
                for stride in strides:
                    words.append(stride // 8)
                setattr(self, name, value)
            elif layout is not None:
                assert value.layout is layout, name
                words.append(value.address)
                setattr(self, name, value)
            else:
                words.append(value)
        self.memory = self._memory_type.from_buffer_copy(self._packing.pack(*words))
        self.address = ctypes.addressof(self.memory)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a workspace holds memory addresses, so it cannot be copied or pickled")


@register_model(_Layout)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, layout: _Layout) -> None:
        super().__init__(manager, layout, I8.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Layout

    def generic_resolve(self, layout: _Layout, name: str) -> Any:
        return layout.fields[name][0] if name in layout.fields else None


def _word(builder: Any, struct: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [I64(8 * offset)], inbounds=True), kind.as_pointer())


@lower_getattr_generic(_Layout)
def _get_field(context: Any, builder: Any, layout: _Layout, struct: Any, name: str) -> Any:
    kind, offset = layout.fields[name]

    def constant(position: int, of: Any) -> Any:
        # Without this mark every store to an array would force its pointer to be read again.
        value = builder.load(_word(builder, struct, offset + position, of))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, View):
        axes = [constant(1 + axis, I64) for axis in range(2 * kind.ndim)]
        data = constant(0, context.get_value_type(types.CPointer(kind.dtype)))
        return pack(builder, data, axes[: kind.ndim], axes[kind.ndim :])
    if isinstance(kind, _Layout):
        return constant(0, I8.as_pointer())
    return builder.load(_word(builder, struct, offset, context.get_value_type(kind)))


@lower_setattr_generic(_Layout)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    kind, offset = sig.args[0].fields[name]
    assert isinstance(kind, types.Number), f"{name} cannot be reassigned"
    value = context.cast(builder, args[1], sig.args[1], kind)
    builder.store(value, _word(builder, args[0], offset, value.type))


@register_unbox(_Layout)
def _from_address(layout: _Layout, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))
