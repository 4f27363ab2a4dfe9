"""The closed loop under an exact controller: the problems that every solver is given, and their answers."""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.cases import Array, Case
from benchmarks.sparse_form import sparse_form

TOLERANCE = 1e-12
ACCEPTABLE_TOLERANCE = 1e-8
POLISH_TOLERANCE = 1e-10
POLISH_REGULARISATION = 1e-11
POLISH_ROUNDS = 5
REFINEMENTS = 5

SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The measured state `x[step]` and the optimal first input `u[step]`."""

    x: Array
    u: Array


class ExactController:
    """Clarabel, which is not among the timed solvers, on the sparse form written as

    minimise ½ zᵀPz + qᵀz   subject to   M z + s = b,   s = 0 for the dynamics and s ≥ 0 for the rest.
    """

    def __init__(self, case: Case) -> None:
        self._case = case
        self._qp = qp = sparse_form(case)
        G, self._lower, self._upper = qp.inequalities()
        self._finite = np.isfinite(np.r_[self._upper, self._lower])
        self._M = sparse.vstack([qp.E, sparse.vstack([G, -G], format="csr")[self._finite]], format="csr")
        self._is_equality = np.arange(self._M.shape[0]) < len(qp.e)
        # Clarabel stalls on some problems with its equilibration, and on others without it.
        self._solvers = [self._clarabel(equilibrate) for equilibrate in (False, True)]

    def step(self, x: Array, x_ref: Array) -> Array | None:
        """Return the first input, or None if no solution was found."""
        q, b = self._qp.gradient(x_ref), self._right_side(x)
        for solver in self._solvers:
            solver.update(q=q, b=b)
            solution = solver.solve()
            if solution.status in INFEASIBLE:
                continue
            z = self._polish(q, b, np.array(solution.x), np.array(solution.z))
            if z is not None:
                return z[: self._case.n_inputs]
            if solution.status in SOLVED:
                return np.array(solution.x[: self._case.n_inputs])
        return None

    def _clarabel(self, equilibrate: bool) -> clarabel.DefaultSolver:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.presolve_enable = False  # Clarabel refuses to update a presolved problem.
        settings.equilibrate_enable = equilibrate
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
        settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = ACCEPTABLE_TOLERANCE
        return clarabel.DefaultSolver(
            sparse.triu(self._qp.P, format="csc"),
            self._qp.gradient(self._case.x_ref[0]),
            self._M.tocsc(),
            self._right_side(self._case.resets[0]),
            [clarabel.ZeroConeT(len(self._qp.e)), clarabel.NonnegativeConeT(int(self._finite.sum()))],
            settings,
        )

    def _right_side(self, x: Array) -> Array:
        e, from_state = self._qp.e.copy(), np.zeros(len(self._lower))
        e[: len(x)] += self._case.A @ x
        from_state[: len(self._qp.G_state)] = self._qp.G_state @ x
        return np.r_[e, np.r_[self._upper - from_state, from_state - self._lower][self._finite]]

    def _polish(self, q: Array, b: Array, z: Array, multipliers: Array) -> Array | None:
        """Return the solution with the active rows as equalities, or None if that cannot be shown to be optimal.

        The error of an interior point can be as large as the square root of its gap, too much to judge others by.
        """
        primal_tolerance = POLISH_TOLERANCE * max(1.0, np.abs(z).max())
        dual_tolerance = POLISH_TOLERANCE * max(1.0, np.abs(multipliers).max())
        active = self._is_equality | (multipliers > b - self._M @ z)
        for _ in range(POLISH_ROUNDS):
            y = np.zeros(len(b))
            polished, y[active] = _solve_kkt(self._qp.P, self._M[active], q, b[active], z, multipliers[active])
            violated = self._M @ polished - b > primal_tolerance
            pulling = (y < -dual_tolerance) & ~self._is_equality
            if not violated.any() and not pulling.any():
                on_rows = np.abs(self._M[active] @ polished - b[active]).max() <= primal_tolerance
                stationary = np.abs(self._qp.P @ polished + q + self._M.T @ y).max() <= dual_tolerance
                return polished if on_rows and stationary else None
            active = (active | violated) & ~pulling
        return None


def _solve_kkt(
    P: sparse.csc_matrix, M: sparse.csr_matrix, q: Array, b: Array, z: Array, y: Array
) -> tuple[Array, Array]:
    """Solve Pz + Mᵀy = −q and Mz = b by refining the given (z, y), which copes with dependent rows."""
    kkt = sparse.bmat([[P, M.T], [M, None]], format="csc")
    shift = sparse.diags(np.repeat([POLISH_REGULARISATION, -POLISH_REGULARISATION], [len(z), len(y)]))
    factors = splu(sparse.csc_matrix(kkt + shift))
    point = np.r_[z, y]
    for _ in range(REFINEMENTS):
        point += factors.solve(np.r_[-q, b] - kkt @ point)
    return point[: len(z)], point[len(z) :]


def exact_trajectory(case: Case) -> Trajectory:
    """Run the scenario to its end, or up to the first problem without a solution."""
    controller = ExactController(case)
    states, inputs = [], []
    x = case.resets[0]
    for step in range(case.steps):
        x = case.resets.get(step, x)
        u = controller.step(x, case.x_ref[step])
        if u is None:
            break
        states.append(x)
        inputs.append(u)
        x = case.A @ x + case.B @ u + case.offset
    if not states:
        raise RuntimeError(f"Clarabel found no solution to the first problem of {case.name}")
    return Trajectory(np.array(states), np.array(inputs))
