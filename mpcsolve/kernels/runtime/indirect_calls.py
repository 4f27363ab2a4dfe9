"""Call one kernel from another by its address.

A direct call would copy the callee into the caller's library, and so compile it a second time. An indirect one costs no
compilation, and a few nanoseconds where a return to Python would cost a hundred.
"""

from typing import Any, get_type_hints

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpcsolve.kernels.runtime.structs import numba_type


def address_of(kernel: Any) -> int:
    """Compile it. The address holds for as long as the process runs."""
    (compiled,) = kernel._compile().overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def indirect(kernel: Any) -> Any:
    """A function for kernels that takes the `address_of` this one, and a tuple of its arguments."""
    *kinds, result = (numba_type(hint) for hint in get_type_hints(kernel._function, include_extras=True).values())

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            convention = context.call_conv
            callee = builder.inttoptr(args[0], convention.get_function_type(result, kinds).as_pointer())
            values = cgutils.unpack_tuple(builder, args[1])
            status, value = convention.call_function(builder, callee, result, kinds, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.int64, types.BaseTuple.from_types(kinds)), emit

    return call
