"""A case as a sparse QP in which states and inputs are both variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.cases import Array, Case


@dataclass(frozen=True, eq=False)
class SparseForm:
    """For the measured state x and the flattened reference r:

        minimise    ½ zᵀPz + (q + q_reference r)ᵀz
        subject to  E z = e + (Ax, 0, …, 0)
                    lower ≤ G z + (G_state x, 0, …, 0) ≤ upper
                    z_min ≤ z ≤ z_max

    z = (u_0, x_1, s_1, u_1, …, x_N, s_N) is in stage order, which solvers that detect the stages rely on.
    A soft bound has one free slack, with x_min ≤ x + s ≤ x_max: at the optimum |s| is the violation.
    `inputs`, `states` and `slacks` hold the positions in z, one row per stage. `soft_rows` and `stage_rows` likewise
    hold those in G of the soft bounds, and of the case's `rows` from stage 1 on.
    """

    P: sparse.csc_matrix
    q: Array
    q_reference: sparse.csr_matrix
    E: sparse.csc_matrix
    e: Array
    G: sparse.csc_matrix
    G_state: Array
    lower: Array
    upper: Array
    z_min: Array
    z_max: Array
    inputs: NDArray[np.intp]
    states: NDArray[np.intp]
    slacks: NDArray[np.intp]
    soft_rows: NDArray[np.intp]
    stage_rows: NDArray[np.intp]

    def gradient(self, x_ref: Array) -> Array:
        return self.q + self.q_reference @ x_ref.ravel()

    def inequalities(self) -> tuple[sparse.csc_matrix, Array, Array]:
        """Return (matrix, lower, upper) of the rows of G followed by the finite bounds on z."""
        bounded = np.isfinite(self.z_min) | np.isfinite(self.z_max)
        matrix = sparse.vstack([self.G, sparse.identity(len(self.q), format="csr")[bounded]], format="csc")
        return matrix, np.r_[self.lower, self.z_min[bounded]], np.r_[self.upper, self.z_max[bounded]]


def sparse_form(case: Case) -> SparseForm:
    N, n_states, n_inputs = case.horizon, case.n_states, case.n_inputs
    softened = case.bounded_states if case.soft else case.bounded_states[:0]
    positions = np.arange(N * (n_inputs + n_states + len(softened))).reshape(N, -1)
    inputs, states, slacks = np.hsplit(positions, [n_inputs, n_inputs + n_states])

    # u[k] @ z is u_k, while x[k] @ z and s[k] @ z belong to stage k + 1.
    identity = sparse.identity(positions.size, format="csr")
    u, x, s = ([identity[stage] for stage in group] for group in (inputs, states, slacks))
    A, B = sparse.csr_matrix(case.A), sparse.csr_matrix(case.B)
    E = sparse.vstack([x[k] - B @ u[k] - (A @ x[k - 1] if k else 0) for k in range(N)], format="csc")

    first, rows, terminal = case.rows.involving_input(), case.rows, case.terminal_rows
    C, D = sparse.csr_matrix(rows.C), sparse.csr_matrix(rows.D)
    blocks = [(sparse.csr_matrix(first.D) @ u[0], first.lower, first.upper)]
    for k in range(N):
        blocks.append((x[k][softened] + s[k], case.x_min[softened], case.x_max[softened]))
        if k + 1 < N:
            blocks.append((C @ x[k] + D @ u[k + 1], rows.lower, rows.upper))
    blocks.append((sparse.csr_matrix(terminal.C) @ x[-1], terminal.lower, terminal.upper))
    G, lower, upper = zip(*blocks, strict=True)
    later = len(first) + np.arange(N * (len(softened) + len(rows))).reshape(N, -1)

    z_min, z_max = np.full(positions.size, -np.inf), np.full(positions.size, np.inf)
    z_min[inputs], z_max[inputs] = case.u_min, case.u_max
    if not case.soft:
        z_min[states], z_max[states] = case.x_min, case.x_max

    penalty = (case.soft or 0.0) * np.eye(len(softened))
    weights = [block for Q in [case.Q] * (N - 1) + [case.Qf] for block in (case.R, Q, penalty)]
    P = sparse.csc_matrix(sparse.block_diag(weights))
    P.eliminate_zeros()
    q = np.zeros(positions.size)
    q[inputs] = -case.R @ case.u_ref
    reference_in_z = sparse.vstack(x).T if case.x_ref[0].ndim == 2 else sum(x).T

    return SparseForm(
        P=P,
        q=q,
        q_reference=sparse.csr_matrix(-P @ reference_in_z),
        E=E,
        e=np.tile(case.offset, N),
        G=sparse.vstack(G, format="csc"),
        G_state=first.C,
        lower=np.concatenate(lower),
        upper=np.concatenate(upper),
        z_min=z_min,
        z_max=z_max,
        inputs=inputs,
        states=states,
        slacks=slacks,
        soft_rows=later[:, : len(softened)],
        stage_rows=later[:-1, len(softened) :],
    )
