"""A stage-wise KKT matrix, split into the blocks that `kernels.kkt.jacobi_sweeps` iterates on."""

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
    """`scale` puts a residual of the blocks in natural units. `freedom` is small where a bound holds a variable.

    A heavy weight W would make the sweeps diverge. If it `knows_multipliers` y, a row's equation G z − f/W = −y/W is
    multiplied by a lighter weight, and the sweeps take that for W: they are then the method of multipliers.
    """

    knows_multipliers = False

    def __init__(self, problem: Any) -> None:
        self._pattern = problem.pattern()
        self._order = order = Arrangement(self._pattern, problem.horizon, problem.n_states, problem.n_inputs)
        self.size = order.size
        self.place = order.place
        self.scale = np.ones(order.size)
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
        self.sweep = kernels.sweep.bind(blocks)
        self.apply = kernels.apply_blocks.bind(blocks)
        self.shrink_state_errors = kernels.shrink_state_errors.bind(blocks)
        self.has_lower_layer, self.has_rows = len(blocks.spatial.entry) > 0, len(order.rows) > 0
        self._gathers = [kernels.gather.bind(order.source, sources, entry) for entry, sources in order.fills]
        n_inputs = np.bincount(order.owner, np.isin(order.read, order.inputs), len(order.rows))
        self._heaviest = np.where(n_inputs > 0, _HEAVIEST_WITH_INPUT, _HEAVIEST)
        self._unit = np.zeros(0)
        self.freedom = np.ones(order.size)

    def assemble(self, weights: Array, regularization: Array) -> bool:
        """Read the problem's present matrices. False if a pivot is zero or anything is not finite."""
        pattern = self._pattern
        rows = self._pattern.rows
        order = self._order
        section = self._order.sections
        self._follow_units()
        section["hessian"][:], section["links"][:] = pattern.values()
        section["pivots"][:] = order.source[order.pivot_at] - 1.0
        self._weights = weights[order.rows]
        row_unit = rows.unit[order.rows]
        self._lighter = (
            np.minimum(self._weights, self._heaviest / row_unit**2) if self.knows_multipliers else self._weights
        )
        self._is_heavy = self._lighter < self._weights
        section["compliances"][:] = -np.divide(
            self._lighter, self._weights, np.ones(len(row_unit)), where=self._is_heavy
        )
        section["rows"][:] = rows.coefficient[order.entries]
        section["weighted_rows"][:] = section["rows"] * self._lighter[order.owner]
        held = np.bincount(rows.column[order.held], weights[order.held], pattern.n_variables)
        section["diagonal"][:] = order.source[order.diagonal_at] + regularization + held
        for gather in self._gathers:
            gather()
        with np.errstate(all="ignore"):
            stiffness = np.bincount(order.read, section["rows"] * section["weighted_rows"], pattern.n_variables)
            self.scale[order.multipliers] = row_unit
            moved = order.inputs if self.knows_multipliers else slice(len(held))
            self.freedom[self.place[moved]] = 1 / (1 + (held + stiffness)[moved] * self._unit[moved] ** 2)
            return self._invert_pivots(np.abs(section["diagonal"]) + stiffness) and bool(
                np.isfinite(order.source.sum())
            )

    def load(self, rhs: Array, multipliers: Array | None, out: Array) -> float:
        """Write the blocks' right-hand side, from which Gᵀ multipliers has been taken. Return its natural size.

        The multiplier of a bound counts only as far as it moves its variable.
        """
        order = self._order
        out[self.place] = rhs
        if multipliers is not None and len(order.rows):
            own = multipliers[order.rows]
            n = self._pattern.n_variables
            out[self.place[:n]] += np.bincount(order.read, order.sections["rows"] * own[order.owner], n)
            out[order.multipliers] = order.sections["compliances"] * own
        return float(np.linalg.norm(out * self.scale * self.freedom))

    def find_slip(self, step: Array, multipliers: Array, out: Array) -> None:
        """How far the heavy rows must be taken to change beyond G z, to agree with their multipliers."""
        order, heavy = self._order, self._is_heavy
        change = np.bincount(order.owner, order.sections["rows"] * step[self.place[order.read]], len(heavy))[heavy]
        out[:] = 0.0
        out[order.rows[heavy]] = (step[order.multipliers[heavy]] - multipliers[order.rows[heavy]]) / self._weights[
            heavy
        ] - change

    def regularize(self, gamma: float, share: float) -> Array:
        """Give each input γ, and this share of its natural curvature, in the blocks alone. Return the sums."""
        added = gamma + share * self._natural
        nu = self._natural.shape[1]
        self.blocks.regularization[1:, :nu] = added
        self.blocks.input_inverse[1:, :nu] = 1 / (self._curvature + added)
        return added

    def regularization_on(self, step: Array) -> Array:
        """γ u, as a vector of the blocks."""
        order = self._order
        padding = (0, 0), (0, order.block_size - order.first_state)
        return np.pad(self.blocks.regularization, padding).ravel() * step

    @property
    def seems_concave(self) -> bool:
        """Whether the cost curves downwards in an input, as far as its own block shows."""
        own = self._order.sections["diagonal"][self._order.inputs]
        return bool((self._curvature.ravel() + 2 * np.minimum(own, 0.0)).min() < 0)

    @property
    def is_convex(self) -> bool:
        """A sufficient test: in natural units the Hessian's diagonal dominates, but for the measured state's."""
        i, j = self._pattern.hessian
        unit = self._unit
        section = self._order.sections
        surplus = section["diagonal"]
        n = len(section["diagonal"])
        if len(i) > n:
            sizes = np.abs(section["hessian"]) * unit[i] * unit[j] * (i != j)
            surplus = surplus * unit[:n] ** 2 - (1 - 1e-12) * (np.bincount(i, sizes, n) + np.bincount(j, sizes, n))
        return bool(surplus[len(self._order.partner) :].min() >= 0)

    def _follow_units(self) -> None:
        unit = self._pattern.unit
        n = self._pattern.n_variables
        order = self._order
        if not np.array_equal(unit, self._unit):
            self._unit = unit.copy()
            self._natural = (unit[order.inputs] ** -2).reshape(order.count - 1, -1)
            self.scale[self.place[:n]] = unit[:n]
            self.scale[self.place[n:]] = 1 / unit[n:]

    def _invert_pivots(self, curvature: Array) -> bool:
        """And estimate the diagonal of (6.37a), as if F were its pivots and the Hessian its `curvature`."""
        order = self._order
        blocks = self.blocks
        partner = self._order.partner
        pivot = order.sections["pivots"].reshape(order.count, -1)
        on_states = curvature[self._pattern.defines].reshape(pivot.shape)
        if len(order.pairs):
            across = order.source[order.across_at].reshape(pivot.shape)
            determinant = pivot * pivot[:, partner] - across * across[:, partner]
            inverse, crossed = pivot[:, partner] / determinant, -across / determinant
            blocks.crossed[:, : len(partner)] = crossed
            dual_curvature = on_states * inverse**2 + (on_states * crossed**2)[:, partner]
        else:
            dual_curvature = on_states * (inverse := 1 / pivot) ** 2
        blocks.inverse[:, : len(partner)] = inverse
        at, line, column = order.input_links
        curvature = curvature + np.bincount(
            column, order.source[at] ** 2 * dual_curvature.ravel()[line], len(curvature)
        )
        self._curvature = curvature[order.inputs].reshape(self._natural.shape) + _LEAST_CURVATURE * self._natural
        return bool(np.isfinite(dual_curvature.sum()))
