"""Machine code for the functions of one stage, and for their first and second derivatives in z = (x, u)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from mpcsolve._base.lazy import cached_property
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.kink_smoothing import Smoothed, joined, smooth
from mpcsolve.symbolic.machine_code import MachineCode, machine_code

_MANY = 100


@dataclass(frozen=True)
class StageFunctions:
    """Graphs in (x, u, p). Their values are those of all `rows`, and then, if there is any, the whole cost:
    the sum of `costs` and of half the squares of `residuals`.

    Smoothed graphs have a fourth argument, which the code takes after the multipliers of the rows.
    """

    rows: tuple[Graph, ...] = ()
    residuals: tuple[Graph, ...] = ()
    costs: tuple[Graph, ...] = ()
    jacobian: Callable[..., Any] | None = None  # from symbols for (x, u, p), if there is a short way to it
    original: "StageFunctions | None" = None  # of smoothed graphs, which keep its pattern

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return self.rows + self.residuals + self.costs

    @property
    def has_cost(self) -> bool:
        return bool(self.residuals or self.costs)

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """Of the Jacobian of the values."""
        if self.original:
            return self.original.pattern
        parts = [graph.sparsity for graph in self.rows]
        if self.has_cost:
            parts.append(sparse.csr_array([sum(g.sparsity.sum(axis=0) for g in self.residuals + self.costs)]))
        return sparse.vstack(parts, "csr")[:, : sum(self.graphs[0].sizes[:2])].sorted_indices()

    def smoothed(self) -> "tuple[StageFunctions, Smoothed]":
        smoothed = smooth(joined(self.graphs))
        counts = (sum(len(graph.outputs) for graph in graphs) for graphs in (self.rows, self.residuals, self.costs))
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        rows, residuals, costs = ((smoothed.function.select(range(a, b)),) if a < b else () for a, b in edges)
        return StageFunctions(rows, residuals, costs, original=self), smoothed

    def first_order(self) -> MachineCode:
        """(x, u, p) to the values, and then the entries of `pattern` row by row."""

        def build() -> tuple[Graph, None]:
            import casadi

            arguments, z, rows, residuals, cost = self._expressions()
            values = casadi.vertcat(rows, cost + 0.5 * casadi.sumsqr(residuals)) if self.has_cost else rows
            entries = _entries(self.jacobian(*arguments[:3]) if self.jacobian else jacobian(values, z), self.pattern)
            return Graph.of(arguments, casadi.vertcat(values, entries)), None

        return machine_code(("first", self._description()), build)

    def second_order(self, is_exact: bool) -> MachineCode:
        """(x, u, p, multipliers of the rows) to the lower triangle of the Lagrangian's Hessian. The notes say where.

        Unless it `is_exact`, this is the Gauss-Newton Hessian, which leaves out the curvature of rows and residuals.
        """

        def build() -> tuple[Graph, Any]:
            import casadi

            arguments, z, rows, residuals, cost = self._expressions()
            multipliers = arguments[3]
            if is_exact:
                hessian = _hessian(cost + 0.5 * casadi.sumsqr(residuals) + casadi.dot(multipliers, rows), z)
            else:
                J = jacobian(residuals, z)
                hessian = _hessian(cost, z) + J.T @ J
            lower = casadi.sparsify(casadi.tril(hessian))
            return Graph.of(arguments, lower.nz[:]), lower.sparsity().get_triplet()

        return machine_code(("exact" if is_exact else "gauss_newton", self._description()), build)

    def _description(self) -> list[list[str]]:
        own = [[graph.digest for graph in graphs] for graphs in (self.rows, self.residuals, self.costs)]
        return own + (self.original._description() if self.original else [])

    def _expressions(self) -> tuple[Any, ...]:
        import casadi

        arguments = self.graphs[0].symbols()
        rows, residuals, costs = (
            casadi.vertcat(casadi.SX(0, 1), *(graph.function(*arguments) for graph in graphs))
            for graphs in (self.rows, self.residuals, self.costs)
        )
        arguments.insert(3, casadi.SX.sym("y", rows.numel()))
        return arguments, casadi.vertcat(*arguments[:2]), rows, residuals, casadi.densify(casadi.sum1(costs))


def jacobian(values: Any, z: Any) -> Any:
    """In forward mode unless reverse mode is far shorter. CasADi's own choice is often the longer one."""
    import casadi

    if z.numel() > _MANY * values.numel():  # forward mode would take a pass for each of them
        return casadi.cse(casadi.jacobian(values, z))
    forward = casadi.cse(casadi.jacobian(values, z, {"allow_reverse": False}))
    if 2 * values.numel() > z.numel():
        return forward
    return min(forward, casadi.cse(casadi.jacobian(values, z, {"allow_forward": False})), key=casadi.n_nodes)


def _hessian(value: Any, z: Any) -> Any:
    import casadi

    gradient = casadi.cse(casadi.gradient(value, z))
    modes = {"symmetric": True}, {"allow_reverse": False}
    return min((casadi.cse(casadi.tril(casadi.jacobian(gradient, z, mode))) for mode in modes), key=casadi.n_nodes)


def _entries(matrix: Any, pattern: sparse.csr_array) -> Any:
    import casadi

    row, column = pattern.nonzero()
    wanted = casadi.Sparsity.triplet(*pattern.T.shape, column.tolist(), row.tolist())
    return casadi.vec(casadi.project(matrix.T, wanted).nz[:])
