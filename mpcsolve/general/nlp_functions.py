"""The cost and the constraints of `solve_nlp`, with their sparse derivatives.

A program that is solved once is evaluated too seldom to be worth compiling, so CasADi's interpreter runs it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve.symbolic.graph import LOCK
from mpcsolve.symbolic.tracing import trace_expression


def trace_program(f: Any, constraints: Any, n: int) -> tuple[Any, Any, Any]:
    """CasADi's symbol for x, and its expressions for the cost and the constraints."""
    import casadi

    with LOCK:
        x = casadi.SX.sym("x", n)
        cost = trace_expression("f", f, x)
        if cost.numel() != 1:
            raise ValueError(f"f must return one number, got {cost.numel()}")
        given = [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
        names = ["constraints"] if callable(constraints) else [f"constraints[{i}]" for i in range(len(given))]
        parts = (trace_expression(name, each, x) for name, each in zip(names, given, strict=False))
        return x, casadi.densify(cost), casadi.densify(casadi.vertcat(casadi.SX(0, 1), *parts))


class Functions:
    """`evaluate` reads `x` and writes `cost`, `gradient`, `values` and `jacobian`. `curve` also reads `multipliers`.

    `parameters` are any further symbols in the expressions, with the array that both read their values from.
    """

    def __init__(self, x: Any, cost: Any, values: Any, parameters: tuple[Any, Array] | None = None) -> None:
        import casadi

        with LOCK:
            n, (p, given) = x.numel(), parameters or (casadi.SX(0, 1), np.zeros(0))
            y = casadi.SX.sym("y", values.numel())
            # CasADi stores columns, so the transpose of the Jacobian has its rows.
            jacobian, hessian = casadi.jacobian(values, x).T, casadi.hessian(cost + casadi.dot(y, values), x)[0]
            self.x, self.multipliers = np.zeros(n), np.zeros(values.numel())
            self.cost, self.gradient, self.values = np.zeros(1), np.zeros(n), np.zeros(values.numel())
            self.jacobian, self.hessian = _zeros_like(jacobian), _zeros_like(hessian)
            first = casadi.Function("first", [x, p], [cost, casadi.densify(casadi.gradient(cost, x)), values, jacobian])
            self.evaluate = self._bind(
                first, [self.x, given], [self.cost, self.gradient, self.values, self.jacobian.data]
            )
            self.curve = self._bind(
                casadi.Function("second", [x, p, y], [hessian]), [self.x, given, self.multipliers], [self.hessian.data]
            )

    def _bind(self, function: Any, arguments: list[Array], results: list[Array]) -> Any:
        buffer, call = function.buffer()
        for place, arrays in (buffer.set_arg, arguments), (buffer.set_res, results):
            for index, array in enumerate(arrays):
                if array.size:
                    place(index, memoryview(array))  # type: ignore[arg-type]
        setattr(self, f"_{function.name()}", (function, buffer))  # the call does not keep them alive
        return call


def _zeros_like(matrix: Any) -> sparse.csr_array:
    """With the pattern of its transpose."""
    start, column = (np.array(each, np.int64) for each in matrix.sparsity().get_ccs())
    return sparse.csr_array((np.zeros(len(column)), column, start), matrix.shape[::-1])
