"""A nonlinear program in NumPy, with its seeded starts, as `solve_nlp` and IPOPT get it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np

from mpcsolve import solve_nlp
from mpcsolve.symbolic.tracing import trace_expression

INF = np.inf
_MILDEST, _SEVEREST = 0.01, 1.0  # perturbations, as shares of a variable's size
_FEASIBLE = 1e-5  # a constraint's violation, as a share of the size of its terms


class Outcome(NamedTuple):
    x: np.ndarray
    status: str  # "SOLVED", or the solver's own word for its failure
    iterations: int


class Rows(NamedTuple):
    """lower <= function(x) <= upper. By default these are equalities."""

    function: Callable
    lower: Any = 0.0
    upper: Any = 0.0


@dataclass
class Program:
    """Minimise f(x) subject to the rows and lb <= x <= ub. `size` is each variable's order of magnitude."""

    f: Callable
    x0: np.ndarray
    size: Any
    lb: Any = -INF
    ub: Any = INF
    rows: tuple[Rows, ...] = ()

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(each.function(x)) for each in self.rows])

    @cached_property
    def limits(self) -> np.ndarray:
        """The lower and the upper limits of the constraints."""
        parts = [np.zeros((2, 0))]
        for each in self.rows:
            count = np.size(each.function(self.x0))
            parts.append([np.broadcast_to(each.lower, count), np.broadcast_to(each.upper, count)])
        return np.hstack(parts)

    def starts(self, count: int) -> list[np.ndarray]:
        """The standard start, and then ever larger random perturbations of it, within the bounds."""
        random = np.random.default_rng(0)
        shares = [0.0, *np.geomspace(_MILDEST, _SEVEREST, count - 1)]
        moves = [share * self.size * random.uniform(-1, 1, len(self.x0)) for share in shares]
        return [np.clip(self.x0 + move, self.lb, self.ub) for move in moves]

    def is_feasible(self, x: np.ndarray) -> bool:
        """Judged by NumPy alone. The size of a constraint's terms is its change over the variables' sizes."""
        size = np.maximum(self.size, np.abs(x))
        if not np.all(np.maximum(self.lb - x, x - self.ub) <= _FEASIBLE * size):
            return False
        if not self.rows:
            return True
        values, step = self.constraints(x), 1e-7
        directions = np.random.default_rng(0).normal(size=(8, len(x)))
        slopes = [(self.constraints(x + step * size * direction) - values) / step for direction in directions]
        violations = np.maximum(self.limits[0] - values, values - self.limits[1])
        return bool(np.all(violations <= _FEASIBLE * np.fmax.reduce(np.abs(slopes), initial=0.0)))

    def solve(self, start: np.ndarray) -> Outcome:
        rows = {"constraints": self.constraints, "lower": self.limits[0], "upper": self.limits[1]} if self.rows else {}
        solution = solve_nlp(self.f, start, lb=self.lb, ub=self.ub, **rows)
        return Outcome(solution.x, solution.status.name, solution.iterations)

    def solve_by_ipopt(self, start: np.ndarray) -> Outcome:
        result = self._ipopt(x0=start, lbx=self.lb, ubx=self.ub, lbg=self.limits[0], ubg=self.limits[1])
        stats = self._ipopt.stats()
        status = "SOLVED" if stats["success"] else stats["return_status"]
        return Outcome(result["x"].full().ravel(), status, stats["iter_count"])

    @cached_property
    def _ipopt(self) -> casadi.Function:
        """With its defaults, which include the exact Hessian."""
        x = casadi.SX.sym("x", len(self.x0))
        problem = {"x": x, "f": trace_expression("f", self.f, x)}
        if self.rows:
            problem["g"] = trace_expression("constraints", self.constraints, x)
        quiet = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False, "show_eval_warnings": False}
        return casadi.nlpsol("solver", "ipopt", problem, quiet)
