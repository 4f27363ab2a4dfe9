"""NumPy's universal functions and linear algebra, with NumPy's meaning, on CasADi's expressions."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np

from mpcsolve.symbolic.graph import UNARY
from mpcsolve.symbolic.recording import count_operations

# How many operations may lie between a root and the clamp that guards it.
_GUARD_DEPTH = 20


def _direct(name: str) -> Callable[..., Any]:
    """CasADi's operation of this name, without the search among overloads that takes most of its time."""
    return partial(casadi.SX.unary if name in UNARY else casadi.SX.binary, getattr(casadi, f"OP_{name.upper()}"))


def _sharp(condition: Any) -> Any:
    """The same condition, for a choice that makes no kink. `kink_smoothing` leaves a test for equality alone."""
    return condition != 0


def _extreme(choose: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Unlike fmax and fmin, this passes a NaN on."""
    return choose(a, b) + casadi.if_else(casadi.logic_or(a < b, b <= a) == 0, a + b, 0)


maximum, minimum = partial(_extreme, casadi.fmax), partial(_extreme, casadi.fmin)


def _is_flat(a: Any, depth: int, known: dict[int, Any]) -> Any:
    """An expression that is true only where `a` is constant all around, as a clamped signal is."""
    if a.is_leaf() or not depth:
        return casadi.SX(a.is_constant())
    if a.element_hash() not in known:
        p, q = a.dep(0), a.dep(a.n_dep() - 1)
        flat_p, flat_q = _is_flat(p, depth - 1, known), _is_flat(q, depth - 1, known)
        cases = [(flat_p, flat_q)]
        if a.op() in (casadi.OP_FMAX, casadi.OP_FMIN):
            p_wins, q_wins = (q < p, p < q) if a.op() == casadi.OP_FMAX else (p < q, q < p)
            cases += [(flat_p, p_wins), (flat_q, q_wins)]
        elif a.op() in (casadi.OP_LT, casadi.OP_LE):
            cases.append((casadi.SX(1), p != q))
        elif a.op() in (casadi.OP_MUL, casadi.OP_DIV, casadi.OP_IF_ELSE_ZERO):
            cases += [(flat_p, p == 0), (flat_q, q == 0)] if a.op() == casadi.OP_MUL else [(flat_p, p == 0)]
        possible = [casadi.logic_and(*case) for case in cases if not any(each.is_zero() for each in case)]
        known[a.element_hash()] = reduce(casadi.logic_or, possible) if possible else casadi.SX(0)
    return known[a.element_hash()]


def _guarded(root: Callable[[Any], Any], a: Any) -> Any:
    """Where √max(h, 0) is flat, the chain rule would give 0·∞."""
    if a.is_constant() or (is_flat := _is_flat(a, _GUARD_DEPTH, {})).is_zero():
        return root(a)
    vanishes = _sharp(casadi.logic_and(a == 0, is_flat))
    return casadi.if_else(vanishes, 0, root(casadi.if_else(vanishes, 1, a)))


def power(a: Any, exponent: Any) -> Any:
    is_root = exponent.is_constant() and float(exponent) > 0 and not float(exponent).is_integer()
    return _guarded(lambda a: a**exponent, a) if is_root else a**exponent


def _floor_divide(a: Any, b: Any) -> Any:
    return casadi.floor(a / b)


def _logistic(a: Any) -> Any:
    is_positive = _sharp(a > 0)
    small = casadi.exp(casadi.if_else(is_positive, -a, a))
    return casadi.if_else(is_positive, 1, small) / (1 + small)


def _log_of_sum(a: Any, b: Any) -> Any:
    is_larger = _sharp(a > b)
    return casadi.if_else(is_larger, a, b) + casadi.log1p(casadi.exp(casadi.if_else(is_larger, b - a, a - b)))


def solve(matrix: Any, right: Any) -> Any:
    """Gaussian elimination with scaled row exchanges, as selections. CasADi's own solve loses twice the digits."""
    n = matrix.size1()
    if matrix.size2() != n or right.size1() != n:
        raise ValueError(f"the shapes {matrix.shape} and {right.shape} do not make a square system")
    rows = [[*casadi.horzsplit(casadi.densify(casadi.horzcat(matrix, right)[i, :]))] for i in range(n)]
    for row in rows:
        row.append(reduce(casadi.fmax, map(casadi.fabs, row[:n])))
    for j in range(n):
        below = [i for i in range(j + 1, n) if not rows[i][j].is_zero()]
        count_operations(8 * len(below) * (len(rows[j]) - j))
        for i in below:
            is_larger = _sharp(casadi.fabs(rows[i][j]) * rows[j][-1] > casadi.fabs(rows[j][j]) * rows[i][-1])
            for k in range(j, len(rows[j])):
                a, b = rows[j][k], rows[i][k]
                rows[j][k], rows[i][k] = casadi.if_else(is_larger, b, a), casadi.if_else(is_larger, a, b)
        for i in below:
            factor = rows[i][j] / rows[j][j]
            rows[i][j + 1 : -1] = [
                a - factor * b for a, b in zip(rows[i][j + 1 : -1], rows[j][j + 1 : -1], strict=True)
            ]
    solution: list[Any] = []
    for i in reversed(range(n)):
        known = sum(coefficient * line for coefficient, line in zip(rows[i][i + 1 : n], solution, strict=True))
        solution.insert(0, (casadi.horzcat(*rows[i][n:-1]) - known) / rows[i][i])
    return casadi.vertcat(*solution)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: _direct(name.replace("arc", "a"))
        for name in (
            *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh", "arcsinh"),
            *("arccosh", "arctanh", "exp", "expm1", "log", "log1p", "hypot", "floor", "ceil"),
            *("fabs", "sign", "copysign", "fmod", "fmin", "fmax", "erf", "erfinv"),
        )
    },
    **dict.fromkeys(["logical_and", "bitwise_and"], casadi.logic_and),
    **dict.fromkeys(["logical_or", "bitwise_or"], casadi.logic_or),
    **dict.fromkeys(["logical_not", "invert"], casadi.logic_not),
    **dict.fromkeys(["logical_xor", "bitwise_xor"], lambda a, b: casadi.logic_not(a) != casadi.logic_not(b)),
    **dict.fromkeys(["power", "float_power"], power),
    **dict.fromkeys(["positive", "conjugate"], lambda a: a),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (np.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / np.pi)),
    "add": _direct("add"),
    "subtract": _direct("sub"),
    "multiply": _direct("mul"),
    "divide": _direct("div"),
    "negative": _direct("neg"),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "absolute": _direct("fabs"),
    "sqrt": partial(_guarded, casadi.sqrt),
    "minimum": minimum,
    "maximum": maximum,
    "clip": lambda a, lower, upper: minimum(maximum(a, lower), upper),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: casadi.sign(a) * power(casadi.fabs(a), casadi.SX(1 / 3)),
    "exp2": lambda a: casadi.exp(np.log(2.0) * a),
    "log10": casadi.log10,
    "log2": lambda a: casadi.log(a) / np.log(2.0),
    "logaddexp": _log_of_sum,
    "expit": _logistic,
    "heaviside": lambda a, at_zero: casadi.if_else(a == 0, at_zero, a > 0),
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: a - b * _floor_divide(a, b),
    "trunc": lambda a: a - casadi.fmod(a, 1),
    "rint": lambda a: a - casadi.remainder(a, 1),
}
