"""The Riccati recursion, in O(N (nx + nu)³) on one core.

It eliminates the stages of the KKT system from the last to the first, as in section 3 of Nielsen and Axehill's
paper on the parallel Riccati factorisation.
"""

from dataclasses import dataclass
from typing import Any

from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem, Problem
from mpcsolve.backends.workspaces import riccati_work
from mpcsolve.kernels.kkt.riccati_recursion import factor_riccati, solve_riccati


@dataclass(frozen=True)
class Riccati(NewtonStepBackend):
    """The Riccati recursion on one thread, for a chain of stages.

    A factorisation takes O(N (nx + nu)³) for N stages with nx states and nu inputs. `backend="auto"` chooses it for
    all but very large or structured problems. Its name is "riccati".

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> from mpcsolve.backends import Riccati
    >>> mpc = MPCController(200, 1, 1, u_min=-0.5, solver="interior_point", backend=Riccati())
    >>> mpc.fit([[1, 1], [0, 1]], [0.5, 1]).step([3, 0]).round(3)
    array([-0.5])
    """

    _capabilities = Capabilities(needs_stages=True, proves_definite=True, has_fast_path=True)

    def prepare(self, problem: Problem) -> NewtonSystem:
        return _System(problem)


class _System(NewtonSystem):
    follows_problem = _proves_definite = True

    # The kernels themselves, since methods that call them would add a hundredth to a short step.
    factor: Any = None
    solve: Any = None

    def __init__(self, problem: Any) -> None:
        self.work = work = riccati_work(problem.stages, problem.program.rows)
        self.factor = factor_riccati.bind(work)
        self.solve = solve_riccati.bind(work)
