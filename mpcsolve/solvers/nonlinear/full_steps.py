"""Sequential quadratic programming with full steps, each found by Newton steps on a guessed active set.

This is the method for a start near the solution: the last sample's plan, or an interior point that is to be polished.
It has no line search, and gives up as soon as it stops contracting.
"""

import math

from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.sqp_steps import Travel, move_on, set_out
from mpcsolve.solvers.nonlinear.newton_steps import Steps
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram
from mpcsolve.solvers.polish import guess_for

_DAMPING = 1e-9
_GUESSES = 12
# Regularisation up to this is for a singular Hessian. An indefinite one needs a line search.
_MOST_CORRECTION = 1e-6
_CONTRACTION, _SETTLED = 0.9, 1e-3
_NEAR = 1e3  # within so many times the tolerance, the last factors serve for one more step


class ActiveSetNewton:
    def __init__(self, problem: NonlinearProgram, steps: Steps) -> None:
        qp = problem.qp
        guess = guess_for(qp, steps.weights)
        travel = Travel(
            guess=guess,
            program=qp.program,
            origin=operand(qp.n_variables),
            initial_rhs=qp.program.rhs[qp.parameter],
            factored=operand(qp.n_rows),
        )
        self._steps = steps
        self._rhs, self._shift, self._step = guess.rhs, guess.shift, guess.step
        self._values = qp.iterate.values
        self.origin = travel.origin
        self.travel = travel.memory
        self._set_out = set_out.bind(travel, _DAMPING)
        self._move_on = move_on.bind(travel, _DAMPING)
        self._is_exact = problem.is_exact and problem.has_curvature
        self.iterations = self.factorisations = 0

    def solve_subproblem(self, accuracy: float) -> bool:
        """Move the iterate, measured and curved, to the solution of its expansion. False if no guess settles."""
        steps = self._steps
        self._set_out()
        self.factorisations = 0
        while self.factorisations < _GUESSES:
            self.factorisations += 1
            if not steps.solve(self._rhs, self._shift, self._step, _MOST_CORRECTION):
                break
            if steps.slip is not None:
                self._shift += steps.weights * steps.slip
                self._values += steps.slip
            if self._move_on() <= accuracy * self.travel.distance:
                return True
        return False

    def _take_chord_step(self) -> bool:
        """Take a step with the last factors, unless the active set has changed."""
        if not self._set_out():
            return False
        self._steps.solve_again(self._rhs, self._step)
        self._move_on()
        return True

    def is_saddle(self) -> bool:
        """Whether the cost curves downwards along the active constraints, at a solution that has just been measured."""
        if not self._is_exact:
            return False
        self._steps.curve()
        self._set_out()
        is_definite = self._steps.solve(self._rhs, self._shift, self._step, _MOST_CORRECTION)
        return not is_definite or self._steps.has_hidden_saddle()

    def converge(self, tol: float, max_iter: int) -> bool:
        """Iterate from the iterate, which has just been measured. Return whether it became a solution."""
        steps = self._steps
        shortest = math.inf
        self.iterations = setbacks = 0
        is_near = False
        while self.iterations < max_iter and setbacks < 3:
            self.iterations += 1
            if not (is_chord := is_near and self._take_chord_step()):
                steps.curve()
                if not self.solve_subproblem(_SETTLED):
                    return False
            error = steps.check()
            if not error > tol:
                return error <= tol
            is_near = error <= _NEAR * tol and steps.keeps_factors and not is_chord
            setbacks = 0 if self.travel.distance < _CONTRACTION * shortest else setbacks + 1
            shortest = min(shortest, self.travel.distance)
        return False
