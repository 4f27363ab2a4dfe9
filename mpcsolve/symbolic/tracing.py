"""Record what a user's function computes, by calling it once with symbols."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve.symbolic.graph import LOCK, Graph
from mpcsolve.symbolic.recording import RECORDING, TOO_LONG, Recording, refuse

_NAMES = "x", "u", "p"
# The most operations of a function that is compiled, and of one that is not. Each entry of its arguments raises both,
# since a large plant is long without being wasteful.
_MOST_COMPILED, _MOST_INTERPRETED, _MORE_PER_ENTRY = 250_000, 1_000_000, 100
_OBJECT_ARRAYS = (
    " np.array([...]) of traced numbers is an array of objects, which only NumPy's arithmetic and elementary functions "
    "take. Build it with np.hstack([...]), or a matrix with np.block([[...], [...]])."
)


def trace(name: str, function: Any, sizes: tuple[int, int, int], least_arguments: int = 1) -> Graph:
    """The graph of a function of x, of (x, u) or of (x, u, p), where these have the given sizes."""
    import casadi

    if isinstance(function, Graph):
        if function.sizes != sizes:
            raise ValueError(f"{name} was traced for x, u and p of sizes {function.sizes}, got {sizes}")
        return function
    count = _count_arguments(name, function, least_arguments, 3 if sizes[2] else 2)
    most = _MOST_COMPILED + _MORE_PER_ENTRY * sum(sizes)
    # Operations that are repeated or left unused are not compiled, so there is room for as many again.
    with _recording(name, f"x of length {sizes[0]} and u of length {sizes[1]}", Recording(most, operations=-most)):
        arguments = [casadi.SX.sym(letter, size) for letter, size in zip(_NAMES, sizes, strict=True)]
        result = casadi.cse(_call(function, arguments[:count]))
        if casadi.n_nodes(result) > most:
            refuse(TOO_LONG.format(most))
        graph = Graph.of(arguments, result)
    if any(node[0] == "const" and np.isnan(node[1]) for node in graph.nodes):
        raise ValueError(f"{name} contains a NaN constant. Check the numbers that it uses.")
    return graph


def trace_expression(name: str, function: Any, x: Any) -> Any:
    """A function of one vector as a column of CasADi's expressions in these symbols."""
    if not callable(function) or not _accepts(function, 1):
        raise ValueError(f"{name} must be a function of x alone, got {function!r}")
    with _recording(name, f"x of length {x.numel()}", Recording(_MOST_INTERPRETED + _MORE_PER_ENTRY * x.numel())):
        return _flatten(_call(function, [x]))


@contextmanager
def _recording(name: str, arguments: str, recording: Recording) -> Iterator[None]:
    """Limit the length of a trace, silence its warnings, and explain its errors."""
    from mpcsolve.symbolic.symbols import sparse_products

    refusals, token = recording.refusals, RECORDING.set(recording)
    try:
        with guard_interrupts(), LOCK, warnings.catch_warnings(), np.errstate(all="ignore"), sparse_products():
            warnings.filterwarnings("ignore", message="(?is).*casadi")
            yield
        if refusals:
            raise ValueError(refusals[0])
    except Exception as error:
        raise ValueError(
            f"{name} cannot be traced: {refusals[0] if refusals else _explain(error, arguments)}"
        ) from error
    finally:
        RECORDING.reset(token)


def _call(function: Any, arguments: list[Any]) -> Any:
    import casadi

    from mpcsolve.symbolic.symbols import from_matrix

    if isinstance(function, casadi.Function):
        return _call_casadi(function, arguments)
    return _flatten(function(*(from_matrix(each, (-1,)) for each in arguments)))


def _count_arguments(name: str, function: Any, least: int, most: int) -> int:
    """As many of x, u and p as the function takes. An argument with a default keeps it, unless it is named u or p."""
    import casadi

    if not callable(function):
        raise ValueError(f"{name} must be a function, got {type(function).__name__}")
    if isinstance(function, casadi.Function):
        accepted = [function.n_in()] if least <= function.n_in() <= most else []
    else:
        accepted = [count for count in range(least, most + 1) if _accepts(function, count)]
    if not accepted:
        forms = " or ".join(f"({', '.join(_NAMES[:count])})" for count in range(least, most + 1))
        raise ValueError(f"{name} must take the arguments {forms}." + " For p, give the model n_params." * (most == 2))
    count, names = accepted[0], _argument_names(function)
    while count + 1 in accepted and (names[count : count + 1] in (["x"], ["u"], ["p"]) or "*" in names[: count + 1]):
        count += 1
    for given, meant in zip(names[:count], _NAMES, strict=False):
        if given in _NAMES and given != meant:
            raise ValueError(
                f"{name} must take its arguments in the order x, u, p, but its {given} would receive {meant}"
            )
    return count


def _argument_names(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in function does not say
        return []
    return ["*" if each.kind is each.VAR_POSITIONAL else each.name for each in parameters]


def _accepts(function: Any, count: int) -> bool:
    if isinstance(function, np.ufunc):
        return count == function.nin
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function does not say
        pass
    return True


def _call_casadi(function: Any, arguments: list[Any]) -> Any:
    import casadi

    found, expected = ([function.numel_in(i) for i in range(len(arguments))], [each.numel() for each in arguments])
    if found != expected or function.n_out() != 1:
        raise ValueError(f"it must have inputs of sizes {expected} and one output, got {function}")
    shaped = [casadi.reshape(each, function.size_in(i)) for i, each in enumerate(arguments)]
    return function.call(shaped, True, False)[0].T


def _flatten(value: Any) -> Any:
    """A result as one column, in NumPy's order. A list may mix scalars and vectors."""
    import casadi

    from mpcsolve.symbolic.symbols import expression

    if isinstance(value, casadi.SX | casadi.DM):
        return casadi.vec(casadi.SX(value).T)
    if isinstance(value, list | tuple | np.ndarray):
        parts = np.asarray(value).flat if isinstance(value, np.ndarray) else value
        return casadi.vertcat(casadi.SX(0, 1), *map(_flatten, parts))
    if value is None:
        raise ValueError("it returned None")
    return expression(value)


def _explain(error: Exception, arguments: str) -> str:
    text = str(error).rstrip(".") + "."
    if isinstance(error, TypeError) and any(sign in text for sign in ("dtype('O')", "ufunc", "dtype object")):
        return text + _OBJECT_ARRAYS
    if isinstance(error, IndexError) and "integer" in text:
        return f"{text} A traced number cannot be an index or a mask. Write np.where(condition, a, b), or np.interp."
    return f"{text} It was called with {arguments}."
