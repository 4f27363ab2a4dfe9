"""The closed loop under an exact controller: the problems that every solver is given, and their answers."""

from collections.abc import Callable
from dataclasses import dataclass

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.cases import Array, Case
from benchmarks.sparse_form import SparseForm, sparse_form

TOLERANCE = 1e-12
ACCEPTABLE_TOLERANCE = 1e-8
POLISH_TOLERANCE = 1e-10
POLISH_REGULARISATION = 1e-11
POLISH_ROUNDS = 5
REFINEMENTS = 5
AT_LIMIT = 1e-9

SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The measured state `x[step]` and the optimal first input `u[step]`.

    `plans[step]` has the optimal states x_1 to x_N, and `is_active[step]` says whether that plan is at any limit.
    """

    x: Array
    u: Array
    plans: Array
    is_active: NDArray[np.bool_]


class ExactController:
    """Clarabel, which is not among the timed solvers, on the sparse form written as

    minimise ½ zᵀPz + qᵀz   subject to   M z + s = b,   s = 0 for the dynamics and s ≥ 0 for the rest.
    """

    def __init__(self, case: Case) -> None:
        self._case = case
        self.qp = qp = sparse_form(case)
        G, self._lower, self._upper = qp.inequalities()
        self._finite = np.isfinite(np.r_[self._upper, self._lower])
        self._M = sparse.vstack([qp.E, sparse.vstack([G, -G], format="csr")[self._finite]], format="csr")
        self._is_equality = np.arange(self._M.shape[0]) < len(qp.e)
        # Clarabel stalls on some problems with its equilibration, and on others without it.
        self._solvers = [self._clarabel(equilibrate) for equilibrate in (False, True)]

    def pose(self, qp: SparseForm) -> None:
        """Take another gradient, and other values of the finite limits."""
        self.qp = qp
        _, self._lower, self._upper = qp.inequalities()

    def is_at_limit(self, x: Array, z: Array) -> bool:
        room = (self._right_side(x) - self._M @ z)[~self._is_equality]
        return bool((room <= AT_LIMIT * max(1.0, np.abs(z).max())).any())

    def solve(self, x: Array, x_ref: Array) -> Array | None:
        """Return z, or None if no solution was found."""
        q, b = self.qp.gradient(x_ref), self._right_side(x)
        for solver in self._solvers:
            solver.update(q=q, b=b)
            solution = solver.solve()
            if solution.status in INFEASIBLE:
                continue
            z = self._polish(q, b, np.array(solution.x), np.array(solution.z))
            if z is not None:
                return z
            if solution.status in SOLVED:
                return np.array(solution.x)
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
            sparse.triu(self.qp.P, format="csc"),
            self.qp.gradient(self._case.x_ref[0]),
            self._M.tocsc(),
            self._right_side(self._case.resets[0]),
            [clarabel.ZeroConeT(len(self.qp.e)), clarabel.NonnegativeConeT(int(self._finite.sum()))],
            settings,
        )

    def _right_side(self, x: Array) -> Array:
        e, from_state = self.qp.e.copy(), np.zeros(len(self._lower))
        e[: len(x)] += self._case.A @ x
        from_state[: len(self.qp.G_state)] = self.qp.G_state @ x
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
            polished, y[active] = _solve_kkt(self.qp.P, self._M[active], q, b[active], z, multipliers[active])
            violated = self._M @ polished - b > primal_tolerance
            pulling = (y < -dual_tolerance) & ~self._is_equality
            if not violated.any() and not pulling.any():
                on_rows = np.abs(self._M[active] @ polished - b[active]).max() <= primal_tolerance
                stationary = np.abs(self.qp.P @ polished + q + self._M.T @ y).max() <= dual_tolerance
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


def exact_trajectory(case: Case, posed: Callable[[SparseForm, int], SparseForm] | None = None) -> Trajectory:
    """Run the scenario to its end, or up to the first problem without a solution.

    `posed` gives the problem of a step, if more than the state and the reference vary.
    """
    controller = ExactController(case)
    qp = controller.qp
    records = []
    x = case.resets[0]
    for step in range(case.steps):
        x = case.resets.get(step, x)
        if posed:
            controller.pose(posed(qp, step))
        z = controller.solve(x, case.x_ref[step])
        if z is None:
            break
        u = z[qp.inputs[0]]
        records.append((x, u, z[qp.states], controller.is_at_limit(x, z)))
        x = case.A @ x + case.B @ u + case.offset
    if not records:
        raise RuntimeError(f"Clarabel found no solution to the first problem of {case.name}")
    return Trajectory(*map(np.array, zip(*records, strict=True)))
