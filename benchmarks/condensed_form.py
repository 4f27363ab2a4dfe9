"""A case as a dense QP without states, for active-set solvers."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from benchmarks.cases import Array, Case
from benchmarks.sparse_form import SparseForm, sparse_form

# The condition number of H grows with the square of the plant's growth over the horizon.
LARGEST_GROWTH = 1e3
SMALLEST_INFLUENCE = 1e-6


@dataclass(frozen=True, eq=False)
class CondensedForm:
    """For the measured state x and the flattened reference r:

        minimise    ½ wᵀHw
        subject to  lower ≤ (w[:n_simple], G w) + free ≤ upper,   free = free_state x + free_reference r + free_offset

    w is the departure of the inputs, then of the slacks, from the unconstrained optimum, and `free` holds the values
    of the constraints at that optimum. So there is no gradient, and a sample changes only the bounds, which spares
    the solver its dense products with the gradient. The first constraints are the bounds on u_0, so that
    u_0 = (w + free)[:n_inputs]. `state_bounds` marks the constraints that bound a state, and `successor` gives
    for each bound the same bound one stage later, and for any other constraint that constraint itself.

    The sparse form's z is Z w + optimum (x, r, 1). The constraints are its entries `bounded`, and then its `rows`.
    """

    H: Array
    G: Array
    n_simple: int
    lower: Array
    upper: Array
    free_state: Array
    free_reference: Array
    free_offset: Array
    state_bounds: NDArray[np.bool_]
    successor: NDArray[np.intp]
    Z: Array
    optimum: Array
    bounded: NDArray[np.intp]
    rows: NDArray[np.bool_]


def condensed_form(case: Case) -> CondensedForm:
    qp = sparse_form(case)
    feedback = _stabilising_feedback(case)
    Z, z_state, z_offset = _eliminate_states(case, qp, feedback)
    H = Z.T @ (qp.P @ Z)
    H = (H + H.T) / 2

    # The columns of `optimum` multiply x, r and 1. The cost is a sum of squares, so even a singular H has a minimiser.
    optimum = np.column_stack([z_state, np.zeros(qp.q_reference.shape), z_offset])
    gradient = qp.P @ optimum + np.column_stack([np.zeros_like(z_state), qp.q_reference.toarray(), qp.q])
    optimum -= Z @ scipy.linalg.lstsq(H, Z.T @ gradient, lapack_driver="gelsy")[0]

    # A constraint that no variable influences is a constant. Rounding can put it a hair outside its bound,
    # which a solver would report as infeasibility.
    states = qp.states.ravel()
    has_bound = np.isfinite(qp.z_min[states]) | np.isfinite(qp.z_max[states])
    bounded = np.r_[qp.inputs.ravel(), states[has_bound & _influenced(Z[states])]]
    rows = _influenced(qp.G @ Z)

    free_rows = qp.G @ optimum
    free_rows[: len(qp.G_state), : case.n_states] += qp.G_state
    free = np.vstack([optimum[bounded], free_rows[rows]])
    n_simple = case.n_inputs if feedback.any() else qp.inputs.size
    return CondensedForm(
        H=H,
        G=np.vstack([Z[bounded[n_simple:]], (qp.G @ Z)[rows]]),
        n_simple=n_simple,
        lower=np.r_[qp.z_min[bounded], qp.lower[rows]],
        upper=np.r_[qp.z_max[bounded], qp.upper[rows]],
        free_state=free[:, : case.n_states],
        free_reference=np.asfortranarray(free[:, case.n_states : -1]),
        free_offset=free[:, -1].copy(),
        state_bounds=np.r_[np.isin(bounded, states), np.zeros(rows.sum(), dtype=bool)],
        successor=_successors(bounded, len(qp.q) // case.horizon, len(free)),
        Z=Z,
        optimum=optimum,
        bounded=bounded,
        rows=rows,
    )


class MovingBounds:
    """The bounds on (w[:n_simple], G w) at the current sample, kept in arrays that never move."""

    def __init__(self, qp: CondensedForm, case: Case) -> None:
        self._qp = qp
        self._free, self.lower, self.upper = np.zeros((3, len(qp.lower)))
        self._first = slice(case.n_inputs)
        self._free_input = self._free[self._first]
        # The reference is folded into a last column, so that a sample costs one product with (x, 1).
        self._gain = np.asfortranarray(np.column_stack([qp.free_state, qp.free_offset]))
        self._parameters = np.ones(case.n_states + 1)
        self._state = self._parameters[:-1]
        self.update(np.zeros(case.n_states), case.x_ref[0])

    def update(self, x: Array, x_ref: Array | None) -> None:
        qp, free = self._qp, self._free
        if x_ref is not None:
            self._gain[:, -1] = qp.free_reference.dot(x_ref.ravel()) + qp.free_offset
        self._state[...] = x
        self._gain.dot(self._parameters, free)
        np.subtract(qp.lower, free, self.lower)
        np.subtract(qp.upper, free, self.upper)

    def first_input(self, w: Array) -> Array:
        return w[self._first] + self._free_input


def _influenced(rows: Array) -> NDArray[np.bool_]:
    return np.linalg.norm(rows, axis=1) > SMALLEST_INFLUENCE


def _successors(bounded: NDArray[np.intp], stage_size: int, n_constraints: int) -> NDArray[np.intp]:
    constraint_at = {position: constraint for constraint, position in enumerate(bounded)}
    successor = np.arange(n_constraints)
    for position, constraint in constraint_at.items():
        successor[constraint] = constraint_at.get(position + stage_size, constraint)
    return successor


def _stabilising_feedback(case: Case) -> Array:
    """Return K for the substitution u = Kx + v. It turns input bounds into rows, so it is zero unless needed."""
    if np.abs(np.linalg.eigvals(case.A)).max() ** case.horizon <= LARGEST_GROWTH:
        return np.zeros((case.n_inputs, case.n_states))
    P = scipy.linalg.solve_discrete_are(case.A, case.B, case.Q, case.R)
    return -np.linalg.solve(case.R + case.B.T @ P @ case.B, case.B.T @ P @ case.A)


def _eliminate_states(case: Case, qp: SparseForm, feedback: Array) -> tuple[Array, Array, Array]:
    """Return (Z, z_state, z_offset) such that z = Z (v, s) + z_state x + z_offset obeys the dynamics."""
    variables = np.r_[qp.inputs.ravel(), qp.slacks.ravel()]
    count = len(variables)
    z = np.zeros((len(qp.q), count + case.n_states + 1))
    z[variables, np.arange(count)] = 1.0
    x = np.eye(case.n_states, z.shape[1], k=count)
    for inputs, states in zip(qp.inputs, qp.states, strict=True):
        z[inputs] += feedback @ x
        x = case.A @ x + case.B @ z[inputs]
        x[:, -1] += case.offset
        z[states] = x
    return z[:, :count], z[:, count:-1], z[:, -1]
