"""Judge a plan with prices in units that it bears out, and solve again in those if it fails there.

Prices take their units from the widths of the limits. But a huge number may stand for no limit, and nothing in the
number says so. Only the plan does: it stays in a small corner of the band. Such a band is set aside, and its signal is
sized as if it had one limit. Mostly that changes little, or the plan is exact enough to pass there too.

Parts of a plant that nothing links, and that have no width, are sized by the constructor's lone limits. If that leaves
the prices of one too faint to be heeded, they are sized by the step's.

Two things are remembered. A warm start begins in the units that the last plans have needed. And a store that has been
emptied may lie a rounding error outside its band, which is just like a real violation beside a limit that stands for
none. So if a band has ever been used, and there is no solution without its width, the width counts.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import Status
from mpcsolve.kernels.kkt.inequality_rows import Rows, row_values
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.qp.price_scale import LOOSE, NO_LIMIT
from mpcsolve.solvers.price_units import PriceUnits, Sizes, Sizing
from mpcsolve.solvers.solver_contract import QuadraticProgram, Run

_SOLVED = Status.SOLVED
_ROUNDS = 4
# Sizes within this factor of each other judge alike.
_ALIKE = 64.0
# Of a band's width: a plan cannot be told to travel less.
_LEAST_TRAVEL = 1e-16
_MOST_REMEMBERED = 64
# Of the smallest price: a larger residual shows that it may have played no part.
_HEEDED = 1e-4
# After so many plans in a row have passed in the same other units, it pays to factor for those.
_PATIENCE = 4


class PlanUnitsRun(Run):
    """Around the run of a problem that has prices."""

    _judged, _n_judged = (b"", b""), 0  # the last key of `_harmless` that was not, and how often in a row

    def __init__(self, problem: QuadraticProgram, run: Run, tol: float) -> None:
        self._problem = problem
        self._run = run
        self._tol = tol
        self.can_revise = run.can_revise
        self._harmless: set[tuple[bytes, bytes]] = set()  # names of sizings, with loose bands that hardly change them

    def revise(self, has_new_matrices: bool) -> None:
        if has_new_matrices:
            self._harmless.clear()
        self._run.revise(has_new_matrices)

    def refresh(self) -> None:
        self._run.refresh()

    def fast_path(self, plan: Plan) -> Any:
        return self._run.fast_path(plan)

    def finish(self, event: int) -> Status:
        return self.solve(event)

    def solve(self, event: int | None = None) -> Status:
        problem, run = self._problem, self._run
        prices = problem.prices
        assert prices
        if prices.sizing.name and prices.sizing.is_set_aside.any() and not problem.guess.any():
            prices.adopt(prices.sizing_of_limits())
        if prices.part_factors is not None:
            prices.scale_parts(None)
        earlier = 0
        try:
            status = run.solve() if event is None else run.finish(event)
            if status is _SOLVED and self._is_in_its_units(prices) and not self._may_neglect_a_part(prices):
                self._n_judged = 0
                return status
            is_trusted = np.zeros(len(prices.bands.widths), bool)
            for _ in range(_ROUNDS):
                if not self._finds_better_units(prices, status, is_trusted):
                    return status
                earlier += run.iterations
                status = run.solve()
            return status
        finally:
            self.iterations = earlier + run.iterations
            self.method, self.advice, self.remark = run.method, run.advice, run.remark

    def _is_in_its_units(self, prices: PriceUnits) -> bool:
        name = prices.sizing.name
        return not (self._survey(prices) or name) or (name, prices.survey.is_loose.tobytes()) in self._harmless

    def _finds_better_units(self, prices: PriceUnits, status: Status, is_trusted: NDArray[np.bool_]) -> bool:
        """If so, they have been adopted. Bands may be added to those whose widths are trusted."""
        survey, present = prices.survey, prices.sizing
        if status is not _SOLVED:
            has_been_used = present.is_set_aside & (survey.farthest >= LOOSE * survey.width)
            if has_been_used.any():
                is_trusted |= has_been_used
                prices.adopt(sizing_of_plan(prices, present.is_set_aside & ~is_trusted, self._problem.program.gradient))
                return True
            if status not in (Status.MAX_ITER, Status.NUMERICAL_ERROR):
                return False
        self._survey(prices)
        if self._may_neglect_a_part(prices) and prices.part_factors is None:
            factors = _factors_of_lone_limits(prices, self._problem.program.rows)
            if factors.max() > _ALIKE * factors.min():
                prices.scale_parts(factors)
                return True
        is_loose = (survey.is_loose > 0) & ~is_trusted
        key = present.name, is_loose.astype(np.int64).tobytes()
        sizing = sizing_of_plan(prices, is_loose, self._problem.program.gradient)
        if not _floating_parts(prices, is_loose).any():
            is_harmless = _are_alike(sizing.sizes, present.sizes)
        else:  # the step's data set the scale of a single part
            is_harmless = not prices.bands.part_of.any() and np.array_equal(is_loose, present.is_set_aside)
        if is_harmless:
            if len(self._harmless) == _MOST_REMEMBERED:
                self._harmless.clear()
            self._harmless.add(key)
        if is_harmless or sizing.name == present.name:
            return False
        narrowing = prices.narrowing
        prices.adopt(sizing)
        if status is not _SOLVED or not self._error(prices, 1.0) <= self._tol or self._has_drifted(prices):
            return True
        prices.adopt(present)  # for which the solver has its factors
        # Later checks of this plan use the units that it has passed in. But a fast path would take those of the weights
        # to mean that the factors are theirs.
        if not self._problem.program.span:
            self._error(prices, narrowing)
        self._judged, self._n_judged = key, 1 + self._n_judged * (key == self._judged)
        if self._n_judged >= _PATIENCE and prices.is_flat:
            prices.adopt(sizing)
        return False

    def _may_neglect_a_part(self, prices: PriceUnits) -> bool:
        """The active-set method follows the faintest price by itself."""
        return self._may_be_adrift(prices) and bool(prices.bands.part_of.any()) and prices.is_unbalanced(_HEEDED)

    def _survey(self, prices: PriceUnits) -> int:
        return prices.survey_plan(self._may_be_adrift(prices))

    def _may_be_adrift(self, prices: PriceUnits) -> bool:
        """A barrier leads to the middle of the optimal plans, however far out. The active-set method stays near."""
        return prices.is_flat and self._run.method != "active_set"

    def _has_drifted(self, prices: PriceUnits) -> bool:
        """Whether the plan is so far out in the present units that its rounding could hide what matters."""
        program, centre = self._problem.program, prices.centre
        n = len(centre)
        distances = np.abs(self._problem.iterate.point[:n] - centre) * program.inverse_unit[:n] * program.is_seen[:n]
        return self._may_be_adrift(prices) and 0 < program.span < LOOSE * distances.max()

    def _error(self, prices: PriceUnits, narrowing: float) -> float:
        prices.follow(self._problem, narrowing)
        return self._problem.check()


def sizing_of_plan(prices: PriceUnits, is_loose: NDArray[np.bool_], gradient: Array) -> Sizing:
    """The sizes without the widths of these bands, which make nothing larger than it was with them."""
    wide = prices.sizing_of_limits()
    if not is_loose.any():
        return wide
    bands, widths = prices.bands, prices.survey.width
    sizes = prices.sizes_for(np.where(is_loose, math.inf, widths))
    factors = _factors_of_parts(prices, is_loose, sizes, gradient)
    variables = np.minimum(factors[bands.part_of] * sizes.variables, wide.sizes.variables)
    rows = np.minimum(factors[bands.part_of_band[bands.band_of]] * sizes.rows, wide.sizes.rows)
    name = wide.name + widths.tobytes() + is_loose.tobytes() + factors.tobytes()
    return Sizing(sizes._replace(variables=variables, rows=rows), is_loose, name)


def _factors_of_lone_limits(prices: PriceUnits, rows: Rows) -> Array:
    """A part without any width is as large as its travel, or as the way to its nearest limit."""
    bands = prices.bands
    sizes = prices.sizing_of_limits().sizes
    part_of_row = bands.part_of_band[bands.band_of]
    central = np.empty(len(part_of_row))
    row_values(rows, prices.centre, central)
    room = np.minimum(rows.upper - central, central - rows.lower)
    has_room = (room > ROUNDING * np.abs(central)) & (room < NO_LIMIT)
    factors = np.full(len(prices.centre), math.inf)
    np.minimum.at(factors, part_of_row[has_room], (room / sizes.rows)[has_room])
    np.maximum.at(factors, part_of_row, prices.survey.travel[bands.band_of] / sizes.rows)
    factors[bands.part_of_band[prices.survey.width < math.inf]] = 1.0
    return _nearest_powers_of_16(np.where(factors < math.inf, factors, 1.0))


def _floating_parts(prices: PriceUnits, is_loose: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those that have no width left, so that only the proportions of their sizes mean anything."""
    part_of_band = prices.bands.part_of_band
    is_floating = np.zeros(len(prices.centre), bool)
    is_floating[part_of_band[is_loose]] = True
    is_floating[part_of_band[~is_loose & (prices.survey.width < math.inf)]] = False
    return is_floating


def _factors_of_parts(prices: PriceUnits, is_loose: NDArray[np.bool_], sizes: Sizes, gradient: Array) -> Array:
    """A floating part is as large as its travel. If it rests, it stays large enough for its prices to count."""
    bands, survey = prices.bands, prices.survey
    is_floating = _floating_parts(prices, is_loose)
    if not is_floating.any():
        return np.ones(len(is_floating))
    travel = np.fmax(survey.travel, _LEAST_TRAVEL * np.where(is_loose, survey.width, 0.0))
    factors, steepest = np.zeros((2, len(is_floating)))
    np.maximum.at(factors, bands.part_of_band[bands.band_of], travel[bands.band_of] / sizes.rows)
    np.maximum.at(steepest, bands.part_of, np.abs(gradient) * sizes.variables)
    factors[~is_floating] = 1.0
    is_priced = is_floating & (steepest > 0)
    factors[is_priced] = (factors * steepest).max() / steepest[is_priced]
    return _nearest_powers_of_16(factors)


def _nearest_powers_of_16(factors: Array) -> Array:
    return 16.0 ** np.round(np.log2(factors) / 4)


def _are_alike(one: Sizes, other: Sizes) -> bool:
    ratios = np.concatenate(one) / np.concatenate(other)
    return bool(ratios.min() > 1 / _ALIKE and ratios.max() < _ALIKE)
