"""A running error bound: how far rounding can move the outputs of a function, to first order."""

from functools import cache
from typing import Any

from mpcsolve.symbolic.graph import LOCK, Graph


def rounding_bound(graph: Graph) -> Any:
    """A `casadi.Function` of the same arguments, whose outputs are the bounds in multiples of the machine epsilon.

    It sees what the Jacobian cannot, such as the cancellation in exp(x) − 1 near zero.
    """
    import casadi

    with LOCK:
        arguments = graph.symbols()
        inputs = casadi.vertcat(*arguments)
        values: list[Any] = []  # each with its bound
        for name, *operands in graph.nodes:
            if name == "input":
                values.append((inputs[operands[0]], casadi.fabs(inputs[operands[0]])))
            elif name == "const":
                values.append((casadi.SX(operands[0]), casadi.SX(0)))
            else:
                values.append(_with_bound(name, len(operands))(*(part for i in operands for part in values[i])))
        return casadi.Function("bound", arguments, [casadi.vertcat(*(values[i][1] for i in graph.outputs))])


@cache
def _with_bound(name: str, n_operands: int) -> Any:
    """From each operand and its bound to the result and its bound."""
    import casadi

    pairs = [(casadi.SX.sym("v"), casadi.SX.sym("e")) for _ in range(n_operands)]
    build = casadi.SX.unary if n_operands == 1 else casadi.SX.binary
    value = build(getattr(casadi, f"OP_{name.upper()}"), *(operand for operand, _ in pairs))
    # An exact operand passes on no error, even where the derivative is infinite.
    passed = (
        casadi.if_else(error, casadi.fabs(casadi.jacobian(value, operand)) * error, 0) for operand, error in pairs
    )
    return casadi.Function(
        name + "_bound", [part for pair in pairs for part in pair], [value, sum(passed, casadi.fabs(value))]
    )
