"""Algorithm 3.3 of Deng's thesis as it is printed: in reverse time, with a dense KKT solve for every subproblem."""

import numpy as np
from scipy.linalg import block_diag


def regularization_matrices(A, B, Q, R, G, horizon, gamma, delta):
    """Λ₂ … Λ_{N+1}, from (3.30) or, with delta, from the KKT matrix of Remark 3.3."""
    nx, nu, m = len(Q), len(R), len(G)
    W = [np.zeros((nx, nx))]
    for _ in range(horizon - 1):
        if delta == 0:
            W.insert(0, np.linalg.inv(B @ np.linalg.inv(R) @ B.T + A @ np.linalg.inv(Q + W[0]) @ A.T))
        else:
            rows = np.block([[np.zeros((nx, m)), A, B], [-np.eye(m), G]])
            kkt = np.block([[np.zeros((nx + m,) * 2), rows], [rows.T, block_diag(delta * np.eye(m), Q + W[0], R)]])
            W.insert(0, -np.linalg.inv(kkt)[:nx, :nx])
    assert W[0].shape == (nx, nx) and nu == B.shape[1]
    return [each / gamma for each in W]


def aihs(forward, Q, R, G, b, x0, horizon, iterations, alpha, beta, gamma, delta, rho, rho_min):
    """The rows (xᵢ, uᵢ) after so many iterations from zero, subject to G (xᵢ, uᵢ) + b >= 0."""
    A, B = -np.linalg.inv(forward[0]), np.linalg.solve(*forward)
    nx, H, dynamics = len(A), block_diag(Q, R), np.hstack([A, B])
    fixed, Z = regularization_matrices(A, B, Q, R, G, horizon, gamma, delta), np.zeros((horizon, len(H)))

    def subproblem(i, previous, costate):
        slack, proximal = G @ Z[i] + b, block_diag(fixed[i], 0 * R)
        hessian = H + rho / beta * G.T / slack**2 @ G + proximal
        gradient = H @ Z[i] - rho * G.T @ (1 / slack) + np.pad(costate, (0, len(R)))
        kkt = np.block([[hessian, dynamics.T], [dynamics, np.zeros((nx, nx))]])
        solution = np.linalg.solve(kkt, -np.concatenate([gradient, previous + dynamics @ Z[i]]))
        return Z[i] + solution[:-nx], solution[-nx:]

    for _ in range(iterations):
        costates, new, previous = np.zeros((horizon + 1, nx)), Z.copy(), x0
        for i in reversed(range(horizon)):
            costates[i] = subproblem(i, Z[i - 1, :nx] if i else x0, costates[i + 1])[1]
        for i in range(horizon):
            new[i] = (1 - alpha) * Z[i] + alpha * subproblem(i, previous, costates[i + 1])[0]
            previous = new[i, :nx]
        fall = (-((new - Z) @ G.T) / (Z @ G.T + b)).max()
        Z += (new - Z) * (0.9 / max(fall, 0.9))
        rho = max(rho_min, rho / 2)
    return Z
