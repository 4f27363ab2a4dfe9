"""Look for a way down from a point at which the KKT conditions hold, using gradients alone."""

import enum
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mpcsolve._base.array_types import Array, irregular
from mpcsolve._base.status import Status
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.indices import owners_of
from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.qp.polish_steps import guess_active_set
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearProgram
from mpcsolve.solvers.nonlinear.variable_bounds import variable_bounds
from mpcsolve.solvers.polish import guess_for

_DIFFERENCE, _ABOVE_ROUNDING = 1e-6, 1e-12  # a step of a difference, over the reach and over the size of the point
_CG_STEPS = 40
# Conjugate gradients cannot shrink the residual's part along negative curvature. So there is none once this little of
# its square is left.
_LEFT = 1e-6
# As shares of each variable's natural curvature: what counts as flat, and the shifts that the preconditioner may need.
_FLAT, _SHIFTS = 1e-5, 10.0 ** np.arange(-4, 9)
_DAMPING = 1e-9
_HELD = 1e6  # a row of more weight than this, in its units, is held at its limit
_JUMP = 1e-4  # of a gradient, over the reach
_FROM_SADDLE, _FROM_KINK = (1.0, -1.0, 0.03), (0.1, 1e-3)  # moves, over the reach
SADDLE = " This seems to be a saddle point, but nothing better was found. Try another starting point."


class Escape(enum.Enum):
    FOUND = enum.auto()
    NONE_BETTER = enum.auto()
    FAILED = enum.auto()


def reach_of(problem: NonlinearProgram) -> float:
    """How far the variables of a measured iterate have reason to move, in units, whatever their origin."""
    iterate = problem.iterate
    reach = max(iterate.gradient_norm, math.sqrt(abs(iterate.cost) / problem.qp.n_variables))
    return reach if 0 < reach < math.inf else 1.0


def difference_step(problem: NonlinearProgram) -> float:
    """In units."""
    level = problem.iterate.level
    return max(_DIFFERENCE * reach_of(problem), _ABOVE_ROUNDING * level if level < math.inf else 0.0)


def probing_direction(problem: NonlinearProgram, pattern: int = 0) -> Array:
    """Irregular numbers of either sign and of sizes from a half to one, but zeros for the measured state."""
    wave = irregular(problem.qp.n_variables, pattern)
    wave[: problem.qp.n_states] = 0.0
    return 0.5 * (wave + np.sign(wave))


class Snapshot:
    """A copy of the iterate, with its cost and errors. It is restored to its own place, or to that of a twin."""

    def __init__(self, problem: NonlinearProgram, twin: Iterate | None = None) -> None:
        iterate = problem.iterate
        self._iterate = twin or iterate
        self._point, self._multipliers = iterate.point.copy(), iterate.multipliers.copy()
        self.cost = iterate.cost
        self._errors = iterate.primal_error, iterate.dual_error, iterate.gap_error

    def restore(self) -> None:
        self._iterate.point[:], self._iterate.multipliers[:] = self._point, self._multipliers

    def restore_measures(self) -> None:
        """On a kink, measuring again would not give the same: it sees the gradient of one side."""
        self._iterate.primal_error, self._iterate.dual_error, self._iterate.gap_error = self._errors


class Probe:
    """Each search starts at the iterate and leaves it there, measured.

    With a `backend`, the probe keeps a Newton system of its own. Otherwise it borrows one for each search.
    """

    def __init__(self, problem: NonlinearProgram, backend: NewtonStepBackend | None = None) -> None:
        qp = problem.qp
        self._problem = problem
        self._n = n = qp.n_variables
        self._z, self._unit = problem.iterate.point[:n], problem.program.unit[:n]
        self._pattern = probing_direction(problem)
        self._rhs, self._step = (operand(len(problem.iterate.point)) for _ in range(2))
        self._guess = guess_for(qp, operand(qp.n_rows))
        self._guess_active_set = guess_active_set.bind(self._guess, 1.0, _DAMPING)
        self._newton = backend and Newton(qp, backend, self._guess.weight)

    def revise(self) -> None:
        if self._newton:
            self._newton.revise()

    def along_negative_curvature(self, backend: NewtonStepBackend) -> list[Array]:
        """Moves to try in turn, if the iterate is a saddle. The `backend` serves if the probe has no system."""
        return self._moves(self._negative_curvature(backend), _FROM_SADDLE)

    def off_concave_kinks(self) -> list[Array]:
        """Moves to try in turn, if the iterate sits on a kink and the cost falls on one side of that."""
        return self._moves(self._concave_kinks(), _FROM_KINK)

    def escape(self, moves: list[Array], descend: Callable[[], Status], tol: float) -> Escape:
        """Solve from each of these moves away, until one ends at a lower cost. If none does, go back."""
        solution, outcome = Snapshot(self._problem), Escape.NONE_BETTER
        for move in moves:
            np.clip(self._z + move, *variable_bounds(self._problem.program), out=self._z, where=move != 0)
            if descend() is not Status.SOLVED:
                outcome = Escape.FAILED
            elif self._problem.iterate.cost < solution.cost - 10 * tol * abs(solution.cost):
                return Escape.FOUND
            self._return_to(solution)
        return outcome

    def _moves(self, direction: Array | None, lengths: tuple[float, ...]) -> list[Array]:
        if direction is None:
            return []
        return [length * self._reach / np.abs(direction / self._unit).max() * direction for length in lengths]

    def _negative_curvature(self, backend: NewtonStepBackend) -> Array | None:
        """A direction that keeps to the dynamics and the active limits, along which the Lagrangian curves downwards.

        It is found by conjugate gradients on the true Hessian, with the solver's own as the preconditioner.
        """
        with self._about_iterate():
            self._problem.curve()
            if not (newton := self._factor(backend)):
                return None
            rows, guess = self._problem.program.rows, self._guess
            soft = np.where(guess.weight * rows.unit**2 < _HELD, guess.weight, 0.0)
            owner = owners_of(rows.start) if soft.any() else None
            residual = self._pattern / self._unit
            direction = self._precondition(newton, residual)
            first = size = residual @ direction
            for _ in range(_CG_STEPS):
                if not size > _LEFT * first:
                    break
                product = self._times_hessian(direction) + _FLAT * direction / self._unit**2
                if owner is not None:  # Gᵀ diag(soft) G direction
                    values = np.bincount(owner, rows.coefficient * direction[rows.column], len(soft))
                    product += np.bincount(rows.column, rows.coefficient * (soft * values)[owner], self._n)
                if (curvature := direction @ product) <= 0:
                    return direction
                residual -= size / curvature * product
                step = self._precondition(newton, residual)
                previous, size = size, residual @ step
                direction = step + size / previous * direction
        return None

    def _concave_kinks(self) -> Array | None:
        with self._about_iterate():
            lower, upper = variable_bounds(self._problem.program)
            falls = np.zeros(self._n)
            for side in -1, 1:
                move = np.clip(side * self._length * self._pattern * self._unit, lower - self._z, upper - self._z)
                # At a convex kink of several variables some gradients fall too, but never all of those that move.
                while move.any():
                    jump = self._change_of_gradient(move) * self._unit * np.sign(move)
                    if (is_falling := jump < -_JUMP * self._reach)[move != 0].all():
                        break
                    move *= is_falling
                if move.any():  # a smooth gradient, unlike one that has jumped, falls in proportion to the move
                    move *= self._change_of_gradient(10 * move) * self._unit * np.sign(move) > 5 * jump
                falls = np.where(move != 0, move, falls)
        return falls if falls.any() else None

    @contextmanager
    def _about_iterate(self) -> Iterator[None]:
        problem = self._problem
        solution = Snapshot(problem)
        problem.expansion.may_approximate = 0
        self._measure()
        self._origin, self._residual = self._z.copy(), problem.iterate.residual[: self._n].copy()
        self._reach, self._length = reach_of(problem), difference_step(problem)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self._return_to(solution)

    def _return_to(self, solution: Snapshot) -> None:
        solution.restore()
        self._measure()
        solution.restore_measures()

    def _measure(self) -> None:
        self._problem.linearise()
        self._problem.measure()

    def _change_of_gradient(self, move: Array) -> Array:
        self._z += move
        self._measure()
        self._z[:] = self._origin
        return self._residual - self._problem.iterate.residual[: self._n]

    def _times_hessian(self, direction: Array) -> Array:
        length = self._length / np.abs(direction / self._unit).max()
        return self._change_of_gradient(length * direction) / length

    def _factor(self, backend: NewtonStepBackend) -> Newton | None:
        newton = self._newton or Newton(self._problem.qp, backend, self._guess.weight)
        self._guess_active_set()
        for shift in _SHIFTS:
            newton.regularize(shift)
            if newton.factor_as_given():
                return newton
        return None

    def _precondition(self, newton: Newton, residual: Array) -> Array:
        self._rhs[: self._n] = residual
        newton.solve(self._rhs, self._step)
        return self._step[: self._n].copy()
