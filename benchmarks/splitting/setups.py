"""The thesis' plants, parameters and sampling boxes."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks import cases
from benchmarks.cases import Array, Case
from mpcsolve import plants
from mpcsolve.solvers import AIHS

SCHEDULE = {"rho": 10, "rho_divisor": 2, "rho_min": 1e-3, "epsilon": 1e-3, "polish": False, "rescue": False}


@dataclass(frozen=True, eq=False)
class Setup:
    case: Case
    solver: AIHS
    newton_rho: float  # where the thesis starts the barrier of Newton's method
    state_box: list[float]
    reference_box: list[float]

    def at(self, horizon: int) -> Case:
        return replace(self.case, horizon=horizon)

    def newton(self, horizon: int) -> AIHS:
        """The thesis' "method of Riccati recursion"."""
        return replace(self.solver, alpha=1, beta=1, rho=self.newton_rho, segment=horizon)

    def samples(self, count: int) -> list[tuple[Array, Array]]:
        """Pairs of a state and a reference."""
        draws = np.random.default_rng(0).uniform(-1, 1, (count, 2, len(self.state_box)))
        return [tuple(pair) for pair in draws * [self.state_box, self.reference_box]]


AIRCRAFT = Setup(
    cases.aircraft(), AIHS(alpha=0.9, beta=0.7, gamma=0.7, **SCHEDULE), 1000, [10, 2, 15, 11], [0, 2, 0, 11]
)
QUADROTOR = Setup(
    cases.quadrotor(), AIHS(alpha=0.7, beta=1, gamma=1, **SCHEDULE), 10, [1] * 6 + [0.2] * 3, [1, 0] * 3 + [0] * 3
)
_Q = np.diag([10, 1, 2, 1, 10, 1, 1e-3, 1e-3, 1e-3])
AGGRESSIVE = replace(QUADROTOR, case=replace(QUADROTOR.case, Q=_Q, Qf=_Q, R=1e-3 * np.eye(4), horizon=15))


def chain() -> Setup:
    """Not in the thesis: twenty masses with only four forces, where the states far outnumber the inputs."""
    case, limit = cases.CASES["masses_20"](), np.full(4, 0.5)
    few = {"B": plants.mass_chain(20).model.B[:, 2::5], "R": np.eye(4), "u_min": -limit, "u_max": limit}
    no_rows = cases.Rows(np.zeros((0, 40)), np.zeros((0, 4)), np.zeros(0), np.zeros(0))
    case = replace(case, **few, u_ref=np.zeros(4), rows=no_rows, terminal_rows=no_rows)
    return Setup(case, AIHS(polish=False), 10, [1] * 40, [0] * 40)
