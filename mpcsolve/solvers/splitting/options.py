"""The options that IHS and AIHS share."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from mpcsolve.solvers.contract import Solver


@dataclass(frozen=True, kw_only=True)
class HorizonSplitting(Solver):
    """A barrier method in which each subproblem sees a fixed Hessian of the cost that follows it.

    Parameters
    ----------
    beta : The barrier's Hessian is divided by this, from (0, 1].
    gamma : The fixed Hessians are divided by this, from (0, 1].
    delta : The weight that every limit has in the fixed Hessians.
    rho, rho_min, rho_divisor : The barrier parameter starts at `rho`, and is divided at each iteration down to
        `rho_min`. By default `rho` follows the size of the problem, and `rho_min` is 1e-4 of it.
    epsilon : Stop when the inputs change by no more than this, in the Euclidean norm. By default the test is relative.
    segment : The stages in a subproblem.
    polish_iterations : So many iterations follow in which the subproblems keep their limits in place of the barrier.
    polish : Whether to end with the exact solution on the active set. Without, the status is APPROXIMATE.
    """

    beta: float = 0.7
    gamma: float = 0.7
    delta: float = 0.0
    rho: float | None = None
    rho_min: float | None = None
    rho_divisor: float = 2.0
    epsilon: float | None = None
    segment: int = 1
    polish_iterations: int = 0
    polish: bool = True

    def __post_init__(self) -> None:
        for name in "beta", "gamma":
            self._require(name, Real, math.ulp(0), 1, "above 0 and at most 1")
        for name in "rho", "rho_min", "epsilon":
            if getattr(self, name) is not None:
                self._require(name, Real, math.ulp(0), 1e300, "None or a positive number")
        self._require("delta", Real, 0, 1e300, "a number of at least 0")
        self._require("rho_divisor", Real, 1, 1e300, "a number of at least 1")
        self._require("segment", Integral, 1, math.inf, "a positive integer")
        self._require("polish_iterations", Integral, 0, math.inf, "an integer of at least 0")
        if self.rho is not None and self.rho_min is not None and self.rho_min > self.rho:
            raise ValueError(f"rho_min must not exceed rho = {self.rho}, got {self.rho_min}")
        if not isinstance(self.polish, bool | np.bool_):
            raise ValueError(f"polish must be True or False, got {self.polish!r}")

    def _require(self, name: str, kind: type, least: float, most: float, expected: str) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, kind) or not least <= getattr(self, name) <= most:
            raise ValueError(f"{name} must be {expected}, got {value!r}")
