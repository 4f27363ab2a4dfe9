"""Forward dynamics of a serial chain of revolute joints, with neither gravity nor damping: M(q) q̈ = τ − b(q, q̇).

M comes from the composite-rigid-body algorithm and b from the recursive Newton-Euler algorithm. Only + − × / and the
sine and cosine of single angles are used, so the arguments may be object arrays of symbols. The formulas are arranged
to keep the traced expression and its Jacobian short: a symmetric entry is computed once, and constants stay constants.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats or of symbols
Triple = tuple[float, float, float]

AXIS = np.array([0.0, 0.0, 1.0])
CYCLES = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
NEGLIGIBLE = 1e-20  # products of two errors in a rounded π, which would cost operations and change no digit


class Link(NamedTuple):
    """A link and the joint that turns it about its own z axis, in SI units and with the conventions of URDF."""

    xyz: Triple  # origin of the joint in the frame of the previous link
    rpy: Triple  # roll, pitch and yaw of the joint in that frame
    mass: float
    centre: Triple  # of mass
    moments: Triple  # of inertia about the centre of mass, whose principal axes are those of the link


class Chain:
    """Links in order from a fixed base to the tip."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._mounts = [(_orientation(*link.rpy), np.array(link.xyz)) for link in links]
        self._bodies = [
            _Inertia(link.mass, np.zeros(3), np.diag(link.moments)).moved(np.eye(3), np.array(link.centre))
            for link in links
        ]
        # The part of a body that is symmetric about its joint's axis acts the same when fixed to the previous link.
        # Handing it down leaves every body with no mass and with zeros among its other parameters.
        for i in range(len(links) - 1, 0, -1):
            mass, h, J = self._bodies[i]
            symmetric = _Inertia(mass, h * AXIS, J[1, 1] * np.diag(1 - AXIS))
            self._bodies[i] = _Inertia(0.0, _pruned(h - symmetric.h), _pruned(J - symmetric.J))
            self._bodies[i - 1] = self._bodies[i - 1].joined(symmetric.moved(*self._mounts[i]))

    def accelerations(self, q: Array, qdot: Array, tau: Array) -> Array:
        """Return q̈ for the angles q, their rates and the torques τ, all of shape (number of links,)."""
        joints = [_Joint(E, p, np.cos(angle), np.sin(angle)) for (E, p), angle in zip(self._mounts, q, strict=True)]
        return _solve(self._mass_matrix(joints), tau - self._bias(joints, qdot))

    def _mass_matrix(self, joints: Sequence["_Joint"]) -> Array:
        M: dict[tuple[int, int], Any] = {}
        indices = range(len(joints))
        outboard = _Inertia(0.0, np.zeros(3), np.zeros((3, 3)))
        for i in reversed(indices):
            composite = outboard.joined(self._bodies[i])
            force, moment = _cross(AXIS, composite.h), composite.J[2]
            for j in range(i, -1, -1):
                M[i, j] = M[j, i] = moment[2]
                force, moment = joints[j].wrench_to_parent(force, moment)
            outboard = joints[i].inertia_to_parent(composite)
        return np.array([[M[i, j] for j in indices] for i in indices])

    def _bias(self, joints: Sequence["_Joint"], qdot: Array) -> Array:
        """Return the centrifugal and Coriolis torques. The point r of a link has the acceleration a + K r."""
        omega = alpha = a = np.zeros(3)
        K = np.zeros((3, 3))
        wrenches = []
        for joint, (_, h, J), rate in zip(joints, self._bodies, qdot, strict=True):
            omega, alpha, a = (joint.to_child(vector) for vector in (omega, alpha, a + K @ joint.p))
            omega, alpha = omega + AXIS * rate, alpha + _cross(omega, AXIS * rate)
            W = _mirrored(np.outer(omega, omega))
            K = _skew(alpha) - _trace_complement(W)
            euler = [  # J α + ω × J ω, from the products that K already holds
                J[i, i] * alpha[i]
                + (J[k, k] - J[j, j]) * W[j, k]
                + J[j, k] * (W[j, j] - W[k, k])
                + (J[i, k] * K[j, i] - J[i, j] * K[k, i])
                for i, j, k in CYCLES
            ]
            # No mass times a: only the first body has mass left, and its origin is at rest.
            wrenches.append((K @ h, np.array(euler) + _cross(h, a)))

        force = moment = np.zeros(3)
        torques = []
        for joint, (own_force, own_moment) in zip(joints[::-1], wrenches[::-1], strict=True):
            force, moment = force + own_force, moment + own_moment
            torques.append(moment[2])
            force, moment = joint.wrench_to_parent(force, moment)
        return np.array(torques[::-1])


class _Inertia(NamedTuple):
    """The mass, the first moment h and the inertia tensor J of a body about the origin of a frame."""

    mass: float
    h: Array
    J: Array

    def joined(self, other: "_Inertia") -> "_Inertia":
        return _Inertia(self.mass + other.mass, self.h + other.h, self.J + other.J)

    def moved(self, E: Array, p: Array) -> "_Inertia":
        """Return the inertia after the rotation E and then the translation p."""
        h = E @ self.h
        S = np.outer(h + p * (self.mass / 2), p)
        return _Inertia(self.mass, h + p * self.mass, _mirrored(E @ self.J @ E.T + _trace_complement(S + S.T)))


class _Joint(NamedTuple):
    """The point r of a link lies at p + E Rz r in its parent, where Rz turns by the angle of this cosine and sine."""

    E: Array
    p: Array
    cos: Any
    sin: Any

    def to_child(self, vector: Array) -> Array:
        x, y, z = self.E.T @ vector
        return np.array([self.cos * x + self.sin * y, self.cos * y - self.sin * x, z])

    def wrench_to_parent(self, force: Array, moment: Array) -> tuple[Array, Array]:
        force = self.E @ self._turned(force)
        return force, self.E @ self._turned(moment) + _cross(self.p, force)

    def inertia_to_parent(self, body: _Inertia) -> _Inertia:
        J, sin2, sincos = body.J, self.sin * self.sin, self.sin * self.cos
        gap = J[0, 0] - J[1, 1]
        exchange = gap * sin2 + J[0, 1] * (2 * sincos)
        xy = gap * sincos + J[0, 1] * (1 - 2 * sin2)
        xz, yz, zz = self._turned(J[2])
        turned = np.array([[J[0, 0] - exchange, xy, xz], [xy, J[1, 1] + exchange, yz], [xz, yz, zz]])
        return _Inertia(body.mass, self._turned(body.h), turned).moved(self.E, self.p)

    def _turned(self, vector: Array) -> Array:
        x, y, z = vector
        return np.array([self.cos * x - self.sin * y, self.sin * x + self.cos * y, z])


def _solve(M: Array, b: Array) -> Array:
    """Solve M x = b by symmetric elimination from the tip, where the entries depend on the fewest angles."""
    if len(b) == 1:
        return b / M[0]
    column = M[-1, :-1]
    multipliers = column / M[-1, -1]
    x = _solve(_mirrored(M[:-1, :-1] - np.outer(multipliers, column)), b[:-1] - multipliers * b[-1])
    return np.array([*x, b[-1] / M[-1, -1] - multipliers @ x])


def _orientation(roll: float, pitch: float, yaw: float) -> Array:
    X, Y, Z = (
        np.outer(axis, axis) + np.cos(angle) * np.diag(1 - axis) + np.sin(angle) * _skew(axis)
        for axis, angle in zip(np.eye(3), (roll, pitch, yaw), strict=True)
    )
    return _pruned(Z @ Y @ X)


def _pruned(constants: Array) -> Array:
    return np.where(abs(constants) < NEGLIGIBLE, 0.0, constants)


def _cross(a: Array, b: Array) -> Array:
    return np.array([a[j] * b[k] - a[k] * b[j] for _, j, k in CYCLES])


def _skew(v: Array) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def _trace_complement(S: Array) -> Array:
    """Return trace(S) I − S, without adding and then subtracting the diagonal."""
    return np.where(np.eye(3, dtype=bool), np.array([S[j, j] + S[k, k] for _, j, k in CYCLES]), -S)


def _mirrored(S: Array) -> Array:
    """Copy the lower triangle over the upper one, whose expressions then drop out of a trace."""
    return np.where(np.tri(len(S), dtype=bool), S, S.T)
