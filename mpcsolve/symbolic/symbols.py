"""What a function is called with while it is traced: scalars and NumPy arrays that record what is done to them.

CasADi's own symbols would not do. They are matrices that do not unpack or broadcast, and `math.sin` turns one into NaN.
"""

import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import casadi
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from mpcsolve.symbolic.graph import as_casadi
from mpcsolve.symbolic.recording import count_operations, refuse
from mpcsolve.symbolic.scalars import ELEMENTWISE, maximum, minimum, solve

_NUMBERS = float, int, numbers.Real, np.bool_  # the first two are far quicker to test for
_BRANCH = (
    "it branches on a state, an input or a parameter, whose value is not known while the function is traced. "
    "Write np.where(condition, a, b) for if and else, np.maximum and np.minimum for max and min, and &, | and ~ for "
    "and, or and not. If it has those already, build their arguments with np.hstack([...]) instead of np.array([...]) "
    "or a list."
)
_CONVERSION = (
    "it turns a state, an input or a parameter into a plain number. Write np.sin(x) for math.sin(x), and likewise for "
    "the other functions of math. Leave out float() and dtype=float. Return a list, or start from np.zeros_like(x) or "
    "np.zeros(n, dtype=object), instead of filling np.zeros(n)."
)


def expression(value: Any) -> Any:
    """A number or a `Symbol` as a scalar of CasADi."""
    if isinstance(value, Symbol):
        return value.expression
    if isinstance(value, _NUMBERS):
        return casadi.SX(float(value))
    if isinstance(value, casadi.SX | casadi.DM) and value.numel() == 1:
        return casadi.SX(value)
    if isinstance(value, np.ndarray) and value.size == 1:
        return expression(value.item())
    raise TypeError(f"expected a real number, got {type(value).__name__}")


def to_matrix(value: Any) -> Any:
    """An array of up to two axes as a matrix of CasADi. A vector becomes a column."""
    array = np.asarray(_plain(value), object)
    if array.ndim > 2:
        refuse("a stack of matrices cannot be traced here. Loop over it.")
    rows, columns = array.shape if array.ndim == 2 else (array.size, 1)
    return casadi.reshape(casadi.vertcat(casadi.SX(0, 1), *map(expression, array.T.flat)), rows, columns)


def from_matrix(matrix: Any, shape: tuple[int, ...]) -> Any:
    entries = casadi.vec(casadi.densify(casadi.SX(matrix).T))
    return _traced(np.array([Symbol(entries[i]) for i in range(entries.numel())], object).reshape(shape))


@contextmanager
def sparse_products() -> Iterator[None]:
    """Let SciPy's sparse matrices multiply traced arrays. SciPy has no hook for that, so its own method is wrapped."""
    owner: Any = next((kind for kind in sparse.csr_array.__mro__ if "_matmul_dispatch" in vars(kind)), None)
    if owner is None:
        yield
        return
    original = owner._matmul_dispatch

    def product(matrix: Any, other: Any) -> Any:
        if not isinstance(other, np.ndarray) or other.dtype != object or matrix.shape[1:] != other.shape[:1]:
            return original(matrix, other)
        return _constant_product(matrix, other)

    owner._matmul_dispatch = product
    try:
        yield
    finally:
        owner._matmul_dispatch = original


def _constant_product(matrix: Any, other: Any) -> Any:
    """A matrix of numbers times a traced array. Its zeros cost nothing."""
    matrix = sparse.csc_array(matrix, dtype=float)
    count_operations(2 * matrix.nnz * int(np.prod(other.shape[1:])))
    return from_matrix(as_casadi(matrix) @ to_matrix(other), (matrix.shape[0], *other.shape[1:]))


def _product(a: Any, b: Any) -> Any:
    a, b = np.asarray(a), np.asarray(b)
    if a.ndim == 2 and a.dtype.kind == "f" and b.ndim in (1, 2) and a.shape[1] == len(b) and a.size and b.size:
        return _constant_product(a, b)
    if b.ndim == 2 and b.dtype.kind == "f" and a.ndim in (1, 2) and a.shape[-1] == len(b) and a.size and b.size:
        return _constant_product(b.T, a.T).T
    return np.matmul(a.astype(object), b.astype(object))


def _apply(function: Callable[..., Any], *operands: Any) -> "Symbol":
    count_operations(1)
    return Symbol(function(*map(expression, operands)))


def _each(function: Callable[..., Any], arity: int) -> Any:
    """A universal function. With `identity=None`, NumPy lets it reduce several axes at once."""
    return np.frompyfunc(partial(_apply, function), arity, 1, identity=None)


def _plain(value: Any) -> Any:
    """The same with ordinary arrays of objects, on which NumPy does not call back."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, casadi.SX | casadi.DM):
        value = from_matrix(value, () if value.numel() == 1 else (-1,) if value.is_column() else value.shape)
    return np.asarray(value, object) if isinstance(value, Symbol | Symbols) else value


def _traced(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value[()]
    return value


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _each(casadi.if_else, 3)(condition, a, b)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, hold in (a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum):
        a = a if limit is None else hold(_traced(np.asarray(a, object)), limit)
    return a


def _extreme(choose: Callable[..., Any], a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return _each(choose, 2).reduce(a, axis=axis, keepdims=keepdims)


def _norm(x: Any, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Any:
    x = np.asarray(x, object).view(Symbols)
    if ord is not None and (x.ndim if axis is None else np.size(axis)) > 1:
        refuse("np.linalg.norm of a matrix can be traced only without ord.")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord in (np.inf, -np.inf):
        return (np.max if ord == np.inf else np.min)(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / float(ord or 0))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        refuse("np.interp cannot be traced with a period. Wrap its argument with %.")
    x, xp, fp = (_traced(np.asarray(each, object)) for each in (x, xp, fp))
    result = fp[0] if left is None else left
    for start, end, low, high in zip(xp, xp[1:], fp, fp[1:], strict=False):
        if not expression(end - start).is_zero():
            result = np.where(x >= start, low + (high - low) / (end - start) * (x - start), result)
    return np.where(x >= xp[-1], fp[-1] if right is None else np.where(x > xp[-1], right, fp[-1]), result)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


# The functions whose NumPy versions would branch, or call LAPACK.
_REPLACED: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    **dict.fromkeys([np.max, np.amax], partial(_extreme, maximum)),
    **dict.fromkeys([np.min, np.amin], partial(_extreme, minimum)),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: from_matrix(solve(to_matrix(a), to_matrix(b)), np.shape(b)),
    np.linalg.inv: lambda a: from_matrix(solve(to_matrix(a), casadi.SX.eye(len(a))), np.shape(a)),
    np.linalg.det: lambda a: Symbol(casadi.det(to_matrix(a))),
}
_JOINS = np.hstack, np.vstack, np.stack, np.column_stack, np.concatenate


class _Recording:
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        name = ufunc.__name__
        is_plain_call = method == "__call__" and out is None and not options
        if is_plain_call and name in ELEMENTWISE and all(isinstance(each, _SCALARS) for each in inputs):
            return _apply(ELEMENTWISE[name], *inputs)
        operands = _plain(inputs)
        if options.get("where", True) is not True:
            refuse(f"np.{name} cannot be traced with where=. Write np.where(condition, a, b).")
        if name == "matmul":
            result = _product(*operands)
        elif name not in ELEMENTWISE or method == "at":
            refuse(f"np.{name} cannot be traced. Write it with arithmetic, np.where and the elementary functions.")
        elif method != "__call__" and name in ("add", "multiply"):
            result = getattr(ufunc, method)(*operands, **options)
        else:
            result = getattr(_each(ELEMENTWISE[name], ufunc.nin), method)(*operands, **options | {"dtype": None})
        if out is None:
            return _traced(result)
        if out[0].dtype != object:
            refuse(f"{_CONVERSION} Write a = a + b for a += b when a holds plain numbers.")
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _JOINS and args and isinstance(args[0], np.ndarray):  # or NumPy would call back for each entry
            args = (list(args[0]), *args[1:])
        options = {name: _plain(value) for name, value in kwargs.items()}
        return _traced(_REPLACED.get(function, function)(*_plain(args), **options))

    def __SX__(self) -> Any:
        """CasADi's functions ask for this."""
        return to_matrix(self)


class Symbols(_Recording, np.ndarray):
    """An array of `Symbol`s and numbers."""


class Symbol(_Recording, NDArrayOperatorsMixin):
    """One scalar. Like a float, and unlike an array, it is never changed in place."""

    shape, ndim, size = (), 0, 1

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __getattr__(self, name: str) -> Any:
        """On an ordinary array of objects, np.sin calls each entry's method `sin`."""
        if name not in ELEMENTWISE:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return partial(_apply, ELEMENTWISE[name], self)

    def __bool__(self) -> NoReturn:
        refuse(_BRANCH)

    def __float__(self, *digits: Any) -> NoReturn:
        refuse(_CONVERSION)

    __int__ = __complex__ = __round__ = __trunc__ = __floor__ = __ceil__ = __float__

    def __repr__(self) -> str:
        return "<traced number>"


_SCALARS = Symbol, float, int


def _define_arithmetic(name: str, ufunc: str) -> None:
    """Skip NumPy between two scalars, which is most of a large model's trace, and make `a += b` mean `a = a + b`."""
    function = ELEMENTWISE[ufunc]
    general, general_reflected = (getattr(NDArrayOperatorsMixin, f"__{side}{name}__") for side in ("", "r"))

    def method(self: Symbol, other: Any) -> Any:
        return _apply(function, self, other) if isinstance(other, _SCALARS) else general(self, other)

    def reflected(self: Symbol, other: Any) -> Any:
        return _apply(function, other, self) if isinstance(other, _SCALARS) else general_reflected(self, other)

    setattr(Symbol, f"__r{name}__", reflected)
    setattr(Symbol, f"__i{name}__", method)
    setattr(Symbol, f"__{name}__", method)


numbers.Number.register(Symbol)  # for np.isscalar
for _name, _ufunc in {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}.items():
    _define_arithmetic(_name, _ufunc)
for _name in "mod", "floordiv", "and", "or", "xor":
    setattr(Symbol, f"__i{_name}__", getattr(Symbol, f"__{_name}__"))
