"""Turn a point near the solution into the exact solution, in time linear in the horizon."""

import math

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.polish_steps import Guess, guess_active_set, take_polishing_step
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import EXACT, QuadraticProgram

_DAMPING = 1e-9
_STEPS, _FACTORISATIONS = 15, 6
# A point this many times as large as the one to be polished has run away, to where rounding would excuse any error.
_RUNAWAY = 1e6
_NOISE, _FALLING = 2e-17, 0.97


class Polisher:
    """Guesses the active set from the problem's iterate, solves on it, and corrects the guess.

    It borrows `newton`, and overwrites its weights and its factorisation.
    """

    def __init__(self, problem: QuadraticProgram, newton: Newton, tol: float) -> None:
        self._problem = problem
        self._tol = tol
        self._guess = guess_for(problem, newton.weights)
        self._newton = newton
        self._classify = problem.consensus.on_largest(guess_active_set.bind(self._guess))
        self._take_step = take_polishing_step.bind(self._guess)
        self._best = BestIterate(problem)
        self.bias = ProximalBias(problem, tol)

    def polish(self, most_steps: int = _STEPS, most_factorisations: int = _FACTORISATIONS) -> bool:
        """Return whether the iterate, which has just been checked, could be made a solution. If not, it is kept."""
        self._best.save(self._tol)
        self.bias.reset()
        factorisations = 0
        iterate = self._problem.iterate
        largest = _RUNAWAY * iterate.level or math.inf
        # The first guess weighs a row's multiplier against its distance from the limit. Later ones trust the step.
        caution = 1.0
        for _ in range(most_steps):
            if self._classify(caution, _DAMPING) or factorisations == 0:
                factorisations += 1
                if factorisations > most_factorisations or not self._newton.factor():
                    break
            caution = _DAMPING
            self._newton.solve(self._guess.rhs, self._guess.step)
            self._take_step()
            error = self._problem.check()
            if iterate.level > largest:
                break
            if not error <= EXACT * self._tol:
                self._best.offer(error)
            elif self.bias.is_falling():
                self._best.save(error)
            else:
                return True
        self._best.restore()
        return self._best.error < self._tol


class ProximalBias:
    """Far from the origin, the rounding that the check allows can cover what is left of the regularisation.

    Where the cost is nearly flat, that holds the plan far from the solution. So it is worth more steps while it falls.
    """

    def __init__(self, problem: QuadraticProgram, tol: float) -> None:
        self._problem = problem
        self._tol = tol
        self._last = math.inf

    def reset(self) -> None:
        self._last = math.inf

    def size(self) -> float:
        """At the iterate, which has been checked: its largest dual residual in units if that may be a bias, or zero."""
        problem = self._problem
        iterate = self._problem.iterate
        n = self._problem.n_variables
        if (
            problem.is_definite
            or ROUNDING * iterate.level <= self._tol * iterate.gradient_norm
            or not problem.consensus.is_alone
        ):
            return 0.0
        bias = float(np.abs(iterate.residual[:n] * problem.program.unit[:n]).max())
        return bias if bias > _NOISE * iterate.level else 0.0

    def is_falling(self) -> bool:
        previous = self._last
        self._last = self.size()
        return 0 < self._last < _FALLING * previous


def guess_for(problem: QuadraticProgram, weights: Array) -> Guess:
    return Guess(
        rows=problem.program.rows,
        iterate=problem.iterate,
        weight=weights,
        **vectors(problem.n_variables + problem.n_equalities, "rhs", "step"),
        **vectors(problem.n_rows, "shift", "least", "most", "change"),
    )


class BestIterate:
    """A copy of the best iterate so far."""

    def __init__(self, problem: QuadraticProgram) -> None:
        self._problem = problem
        self._iterate = problem.iterate
        self.error = math.inf
        self._point, self._multipliers = operand(len(problem.iterate.point)), operand(problem.n_rows)

    def offer(self, error: float) -> None:
        """Save the iterate if this error of it is the least so far."""
        if error < self.error:
            self.save(error)

    def save(self, error: float) -> None:
        self.error = error
        self._point[:], self._multipliers[:] = self._iterate.point, self._iterate.multipliers

    def restore(self) -> float:
        """Put the copy back, and return its error."""
        self._iterate.point[:], self._iterate.multipliers[:] = self._point, self._multipliers
        return self._problem.check()
