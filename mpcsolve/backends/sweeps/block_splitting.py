"""A stage-wise Newton system, split into the blocks that `kernels.kkt.jacobi_sweeps` iterates on."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.sweeps.block_arrangement import Arrangement
from mpcsolve.kernels.kkt import jacobi_sweeps as kernels
from mpcsolve.kernels.linalg.tiles import operand, vectors

_LEAST_CURVATURE = 1e-8  # of an input, in natural units
# The weight of a row in the sweeps, in natural units. One that reads an input is met within its own block.
_HEAVIEST, _HEAVIEST_WITH_INPUT = 10.0, 200.0


class Splitting:
    """`scale` puts a residual of the blocks in natural units. `give` is small where a bound holds a variable.

    A heavy weight W would make the sweeps diverge. If the caller `tells_forces`, a row's equation G z − f/W = −force/W
    is multiplied by a lighter weight, and the sweeps take that for W: they are then the method of multipliers.
    """

    tells_forces = False

    def __init__(self, problem: Any) -> None:
        self._pattern = problem.pattern()
        self._order = order = Arrangement(self._pattern, problem.horizon, problem.n_states, problem.n_inputs)
        self.size, self.place, self.scale = order.size, order.place, np.ones(order.size)
        self.blocks = blocks = kernels.StageBlocks(
            **order.matrices,
            inverse=operand(order.count, order.first_multiplier - order.first_state),
            crossed=operand(order.count, order.first_multiplier - order.first_state),
            pairs=order.pairs,
            input_inverse=operand(order.count, order.first_state),
            regularization=operand(order.count, order.first_state),
            **vectors(order.block_size, "remaining", "state_rhs", "trial"),
            first_state=order.first_state,
            first_multiplier=order.first_multiplier,
            first_costate=order.first_costate,
        )
        self.sweep, self.apply = kernels.sweep.bind(blocks), kernels.apply_blocks.bind(blocks)
        self.shrink_state_errors = kernels.shrink_state_errors.bind(blocks)
        self.has_lower_layer, self.has_forces = len(blocks.spatial.entry) > 0, len(order.rows) > 0
        self._gathers = [kernels.gather.bind(order.source, sources, entry) for entry, sources in order.fills]
        n_inputs = np.bincount(order.owner, np.isin(order.read, order.inputs), len(order.rows))
        self._heaviest = np.where(n_inputs > 0, _HEAVIEST_WITH_INPUT, _HEAVIEST)
        self._unit, self.give = np.zeros(0), np.ones(order.size)

    def assemble(self, weights: Array, regularization: Array) -> bool:
        """Read the problem's present matrices. False if a pivot is zero or anything is not finite."""
        pattern, rows, order, part = self._pattern, self._pattern.rows, self._order, self._order.parts
        self._follow_units()
        part["hessian"][:], part["links"][:] = pattern.values()
        part["pivots"][:] = order.source[order.pivot_at] - 1.0
        self._weights, row_unit = weights[order.rows], rows.unit[order.rows]
        self._lighter = np.minimum(self._weights, self._heaviest / row_unit**2) if self.tells_forces else self._weights
        self._is_heavy = self._lighter < self._weights
        part["compliances"][:] = -np.divide(self._lighter, self._weights, np.ones(len(row_unit)), where=self._is_heavy)
        part["rows"][:] = rows.coefficient[order.entries]
        part["weighted_rows"][:] = part["rows"] * self._lighter[order.owner]
        held = np.bincount(rows.column[order.held], weights[order.held], pattern.n_variables)
        part["diagonal"][:] = order.source[order.diagonal_at] + regularization + held
        for gather in self._gathers:
            gather()
        with np.errstate(all="ignore"):
            stiffness = np.bincount(order.read, part["rows"] * part["weighted_rows"], pattern.n_variables)
            self.scale[order.forces] = row_unit
            moved = order.inputs if self.tells_forces else slice(len(held))
            self.give[self.place[moved]] = 1 / (1 + (held + stiffness)[moved] * self._unit[moved] ** 2)
            return self._invert_pivots(np.abs(part["diagonal"]) + stiffness) and bool(np.isfinite(order.source.sum()))

    def load(self, rhs: Array, forces: Array | None, out: Array) -> float:
        """Write the blocks' right-hand side, which has had Gᵀ forces taken from it. Return its size, in natural units.

        The force of a bound counts only as far as it moves its variable.
        """
        order, out[self.place] = self._order, rhs
        if forces is not None and len(order.rows):
            own, n = forces[order.rows], self._pattern.n_variables
            out[self.place[:n]] += np.bincount(order.read, order.parts["rows"] * own[order.owner], n)
            out[order.forces] = order.parts["compliances"] * own
        return float(np.linalg.norm(out * self.scale * self.give))

    def find_slip(self, step: Array, forces: Array, out: Array) -> None:
        """By how much the values of the heavy rows must be taken to change beyond G z, to agree with their forces."""
        order, heavy = self._order, self._is_heavy
        change = np.bincount(order.owner, order.parts["rows"] * step[self.place[order.read]], len(heavy))[heavy]
        out[:] = 0.0
        out[order.rows[heavy]] = (step[order.forces[heavy]] - forces[order.rows[heavy]]) / self._weights[heavy] - change

    def regularize(self, gamma: float, share: float) -> Array:
        """Give each input γ, and this share of its natural curvature, in the blocks alone. Return the sums."""
        added, nu = gamma + share * self._natural, self._natural.shape[1]
        self.blocks.regularization[1:, :nu], self.blocks.input_inverse[1:, :nu] = added, 1 / (self._curvature + added)
        return added

    def regularization_on(self, step: Array) -> Array:
        """γ u, as a vector of the blocks."""
        order = self._order
        padding = (0, 0), (0, order.block_size - order.first_state)
        return np.pad(self.blocks.regularization, padding).ravel() * step

    @property
    def seems_concave(self) -> bool:
        """Whether the cost curves downwards in an input, as far as its own block shows."""
        own = self._order.parts["diagonal"][self._order.inputs]
        return bool((self._curvature.ravel() + 2 * np.minimum(own, 0.0)).min() < 0)

    @property
    def is_convex(self) -> bool:
        """A sufficient test: in natural units the Hessian's diagonal dominates, but for the measured state's."""
        (i, j), unit, part = self._pattern.hessian, self._unit, self._order.parts
        surplus, n = part["diagonal"], len(part["diagonal"])
        if len(i) > n:
            sizes = np.abs(part["hessian"]) * unit[i] * unit[j] * (i != j)
            surplus = surplus * unit[:n] ** 2 - (1 - 1e-12) * (np.bincount(i, sizes, n) + np.bincount(j, sizes, n))
        return bool(surplus[len(self._order.partner) :].min() >= 0)

    def _follow_units(self) -> None:
        unit, n, order = self._pattern.unit, self._pattern.n_variables, self._order
        if not np.array_equal(unit, self._unit):
            self._unit, self._natural = unit.copy(), (unit[order.inputs] ** -2).reshape(order.count - 1, -1)
            self.scale[self.place[:n]], self.scale[self.place[n:]] = unit[:n], 1 / unit[n:]

    def _invert_pivots(self, curvature: Array) -> bool:
        """And estimate the diagonal of (6.37a), as if F were its pivots and the Hessian its `curvature`."""
        order, blocks, partner = self._order, self.blocks, self._order.partner
        pivot = order.parts["pivots"].reshape(order.count, -1)
        on_states = curvature[self._pattern.defines].reshape(pivot.shape)
        if len(order.pairs):
            across = order.source[order.across_at].reshape(pivot.shape)
            determinant = pivot * pivot[:, partner] - across * across[:, partner]
            inverse, crossed = pivot[:, partner] / determinant, -across / determinant
            blocks.crossed[:, : len(partner)] = crossed
            price = on_states * inverse**2 + (on_states * crossed**2)[:, partner]
        else:
            price = on_states * (inverse := 1 / pivot) ** 2
        blocks.inverse[:, : len(partner)], (at, line, column) = inverse, order.input_links
        curvature = curvature + np.bincount(column, order.source[at] ** 2 * price.ravel()[line], len(curvature))
        self._curvature = curvature[order.inputs].reshape(self._natural.shape) + _LEAST_CURVATURE * self._natural
        return bool(np.isfinite(price.sum()))
