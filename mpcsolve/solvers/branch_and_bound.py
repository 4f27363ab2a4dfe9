"""Branch and bound around any solver of the continuous problem, for inputs that take whole values.

1. A kernel searches the tree, and solves its relaxations on the Gram matrix (`kernels.qp.tree_search`).
2. A node that it cannot settle goes to the general solver, with the node's limits in the problem's rows.
3. The incumbent becomes a plan, which is checked with its whole inputs fixed.
4. That plan is optimal if its cost is within the tolerance of the least bound of any node. If the search has misjudged
   it, or has found none, it is repeated with less left to the kernel.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp import incumbent
from mpcsolve.kernels.qp import tree_search as search
from mpcsolve.kernels.qp.child_bounds import Probe
from mpcsolve.kernels.qp.incumbent import FROM_CALLER, NO_INCUMBENT
from mpcsolve.kernels.qp.open_nodes import OpenNodes
from mpcsolve.kernels.qp.tree_search import FINISHED, START, TRUSTING, SearchTree
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.price_units import PriceUnits
from mpcsolve.solvers.relaxed_problem import RelaxedProblem
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE, QuadraticProgram, Run
from mpcsolve.solvers.whole_conflict import WholeConflict

_SOLVED = Status.SOLVED  # looking a member up takes as long as a small kernel
# Without max_iter: about so many multiplications in all, within these numbers of nodes.
_WORK, _FEWEST_NODES, _MOST_NODES = 1e9, 2_000, 200_000
_MOST_GENERAL_SOLVES = 2_000
_MOST_STORED = 2_000_000  # numbers, for the factors of open nodes
# Events beside those of the kernel.
_OUT_OF_TIME, _UNBOUNDED = -1, -2


class WholeInputs(NamedTuple):
    """Where they are in a problem."""

    inputs: Integers  # all variables that no equality defines
    bounds: Integers  # the row that bounds each of those, or -1 if it has no effect
    rows: Integers  # those that must be whole, stage by stage
    successor: Integers  # for each of those, its place one stage later
    signals: Integers  # which inputs the first of those are
    first_limits: dict[str, Any]  # the `previous` inputs, and the `rate_lower` and `rate_upper` of the first


class BranchAndBoundRun(Run):
    """`general` solves the problem for whatever limits its rows have. After INFEASIBLE there is a `conflict`."""

    method = "branch_and_bound"

    def __init__(self, problem: QuadraticProgram, general: Run, options: Options, whole: WholeInputs) -> None:
        m, count = problem.n_rows, len(whole.rows)
        self._problem = problem
        self._general = general
        self.can_revise = general.can_revise
        self._tol = options.tol
        self._exact = EXACT * options.tol
        self._relaxed = RelaxedProblem(problem, options.backend, whole.inputs, whole.bounds, whole.rows)
        self._most_general_solves = math.inf if options.max_iter else _MOST_GENERAL_SOLVES
        most_nodes = options.max_iter or int(np.clip(_WORK / (m * len(whole.inputs)), _FEWEST_NODES, _MOST_NODES))
        self._tree = tree = SearchTree(
            relaxation=self._relaxed.struct,
            iterate=problem.iterate,
            guess=problem.guess,
            whole=whole.rows,
            first_signals=whole.signals,
            is_whole=np.isin(np.arange(m), whole.rows).astype(np.int64),
            open=_open_nodes(self._relaxed, count),
            probe=Probe(relaxation=self._relaxed.struct, **vectors(m + 2, "substituted", "direction")),
            tol=options.tol,
            most_nodes=most_nodes,
            probes_all=self._relaxed.is_linear,
            **whole.first_limits,
            **vectors(count, "given_lower", "given_upper", "value", "trial", "incumbent"),
            **vectors(m, "total", "exact"),
        )
        self._state = tree.memory
        self._point, self._residual = problem.iterate.point, problem.iterate.residual
        self._adopt_iterate = incumbent.adopt_iterate.bind(tree)
        self._measure_gap = incumbent.measure_gap.bind(tree)
        self._explore = search.explore.bind(tree)
        self._impose_node, self._impose_values = (incumbent.impose.bind(tree, is_fixed) for is_fixed in (False, True))
        self._release = incumbent.release.bind(tree)
        self._impose_incumbent = incumbent.impose_incumbent.bind(tree)
        self._make_whole = incumbent.make_whole.bind(tree)
        self.keep_plan = incumbent.shift_incumbent.bind(tree, whole.successor[: count * options.warm_start])
        self._checked = operand(len(self._point))  # the incumbent's, if the general solver has found it
        self.conflict = WholeConflict(tree)
        self._has_plan = False
        self.start_from(None)

    def start_from(self, values: Array | None) -> None:
        """Take these as the whole inputs of the last plan."""
        self._tree.incumbent[:] = math.nan if values is None else values
        self.keep_plan()

    def solve(self) -> Status:
        self.remark = self.advice = ""
        self._general_solves = 0
        event = self._explore(START if self._relaxed.load() else search.START_UNAIDED)
        try:
            while not (status := self._conclude(event if event == FINISHED else self._complete(event))):
                self._release()
                self._state.caution += 1
                event = self._explore(search.REPEAT)
        finally:
            self.iterations = self._release()
        return status

    def revise(self, has_new_matrices: bool) -> None:
        self._general.revise(has_new_matrices)
        if has_new_matrices:
            self._relaxed.newton.revise()
            self._relaxed.refresh()
            self._tree.probes_all = self._relaxed.is_linear

    def measure(self) -> None:
        """Check the iterate, unless it is a plan: that has been checked with its whole inputs fixed."""
        if not self._has_plan:
            self._problem.check()

    def _complete(self, event: int) -> int:
        """Resume the search until it ends, and return why it has."""
        self.conflict.weights[:] = 0.0
        try:
            while event in (search.PAUSED, search.UNSETTLED):
                self._problem.deadline.check()
                if event == search.PAUSED:
                    event = self._explore(search.RESUME)
                elif self._general_solves >= self._most_general_solves:
                    return search.OUT_OF_NODES
                elif self._settle_node() is Status.UNBOUNDED:
                    return _UNBOUNDED
                else:
                    event = self._explore(search.SETTLED)
        except OutOfTime:
            return _OUT_OF_TIME
        return event

    def _settle_node(self) -> Status:
        """Find the present node's bound and values, and any plan that they give."""
        problem = self._problem
        tree = self._tree
        own = tree.relaxation.search
        own.iterate.multipliers[:] = 0.0
        self._impose_node()
        status = Status.INFEASIBLE if self._is_refuted_by(own.ray) else self._solve_generally()
        limits = own.rows.lower[tree.whole], own.rows.upper[tree.whole]
        tree.value[:] = np.clip(0.0, *limits)
        if status is Status.INFEASIBLE:
            tree.bound = math.inf
            if tree.n_proper < 0:
                self.conflict.add_proof(problem.certificate.multipliers)  # type: ignore[attr-defined]
        elif status is _SOLVED:
            own.iterate.multipliers[:] = problem.iterate.multipliers
            tree.value[:] = problem.iterate.values[tree.whole].clip(*limits)
            tree.bound = problem.iterate.cost - problem.iterate.gap
            if np.abs(tree.value - tree.value.round()).max() <= 10 * search.WHOLE:
                self._impose_values()
                if self._passes(self._tol) or self._solve_fixed():
                    self._offer()
                    tree.bound = problem.iterate.cost if np.array_equal(*limits) else tree.bound
        return status

    def _is_refuted_by(self, ray: Array) -> bool:
        if not ray.any():
            return False
        problem = self._problem
        problem.iterate.multipliers[:] = 0.0
        problem.iterate.point[:] = self._relaxed.struct.point
        problem.check()
        is_refuted = problem.prove_infeasible(ray, LENIENCE * self._tol)
        ray[:] = 0.0
        return is_refuted

    def _solve_generally(self) -> Status:
        self._general_solves += 1
        status = self._general.solve()
        self.advice = self.advice if status in (_SOLVED, Status.INFEASIBLE) else self._general.advice
        return status

    def _solve_fixed(self) -> bool:
        return self._solve_generally() is _SOLVED and self._passes(self._tol)

    def _passes(self, tol: float) -> bool:
        """Whether the iterate does, with its whole inputs exactly where they have been fixed."""
        self._make_whole()
        return self._problem.check() <= tol

    def _offer(self) -> None:
        """Make the iterate, which has passed, the incumbent if it is better."""
        if self._adopt_iterate():
            self._checked[:] = self._problem.iterate.point

    def _recover_plan(self) -> bool:
        """Make the incumbent the iterate, and return whether there is one that passes."""
        source = self._impose_incumbent()
        if source == NO_INCUMBENT:
            return False
        if source == FROM_CALLER:
            self._point[:] = self._checked
            return self._passes(self._tol)
        self._relaxed.newton.solve(self._residual, self._point)
        self._make_whole()
        problem = self._problem
        if problem.check() <= self._exact and not (problem.prices and self._has_loose_units(problem.prices)):
            return True
        return self._refine_plan()

    def _has_loose_units(self, prices: PriceUnits) -> bool:
        """Whether a band that the plan hardly uses has set the units of its check. The general solver mends those."""
        if not prices.survey_plan(False):
            return False
        return bool(np.delete(prices.survey.is_loose, prices.bands.band_of[self._tree.whole]).any())

    def _refine_plan(self) -> bool:
        """By the general solver, from the search's multipliers. No time limit takes a plan away that has been found."""
        problem = self._problem
        guess = problem.guess.copy()
        try:
            problem.guess[:] = self._tree.exact
            with problem.deadline.lifted():
                return self._solve_fixed()
        finally:
            problem.guess[:] = guess

    def _conclude(self, event: int) -> Status | None:
        """The status of a search that has ended at this event, or None if it is to be repeated with more caution."""
        self._has_plan = event != _UNBOUNDED and self._recover_plan()
        if self._has_plan and (gap := self._measure_gap()) <= self._tol:
            return _SOLVED
        state = self._state
        may_repeat = event == FINISHED and state.caution < search.DISTRUSTING
        state.cost = math.inf
        if not self._has_plan:
            is_proved = state.least_bound == math.inf and state.caution != TRUSTING
            return None if may_repeat and not is_proved else self._fail(event)
        if may_repeat and (math.isnan(gap) or state.caution == TRUSTING):
            state.caution = search.WARY if math.isnan(gap) else TRUSTING
            self._offer()
            return None
        self._problem.iterate.gap_error = gap = math.inf if math.isnan(gap) else gap
        self.remark = (
            f" This is the best plan with whole inputs that was found {self._stopped(event)}. The optimum may cost "
            f"less by gap = {gap:.2g} of its cost."
        )
        return Status.APPROXIMATE

    def _stopped(self, event: int) -> str:
        nodes = f"{self._state.nodes} node{'s' * (self._state.nodes != 1)}"
        if event == _OUT_OF_TIME:
            return f"within the time_limit, in {nodes}"
        if event == search.OUT_OF_NODES:
            return f"in {nodes}, where max_iter ends the search"
        return f"in {nodes}, some of which could not be solved"

    def _fail(self, event: int) -> Status:
        tree = self._tree
        iterate = self._problem.iterate
        iterate.point[:] = self._relaxed.struct.point if tree.caution != search.DISTRUSTING else 0.0
        iterate.multipliers[:] = 0.0
        if event == _UNBOUNDED:
            self.remark = " That holds if any plan with whole inputs meets the limits."
            return Status.UNBOUNDED
        if event == search.NO_WHOLE_VALUE:
            self.conflict.add_empty_rows()
            return Status.INFEASIBLE
        if event == FINISHED and tree.least_bound == math.inf:
            return Status.INFEASIBLE
        none = f"No plan with whole inputs was found {self._stopped(event)}."
        if event == _OUT_OF_TIME:
            self.remark = f" {none}"
            return Status.TIME_LIMIT
        if event == FINISHED:
            self.advice = f"{none} {self.advice or 'Give the whole inputs bounds.'}"
            return Status.NUMERICAL_ERROR
        self.advice = f"{none} Raise max_iter, or make the limits soft, so that any rounding gives a plan."
        return Status.MAX_ITER


def _most_depth(count: int) -> int:
    """An input with more than two values may be branched on several times."""
    return 2 * count + 100


def _open_nodes(relaxed: RelaxedProblem, count: int) -> OpenNodes:
    depth = _most_depth(count)
    m = len(relaxed.struct.free)
    return OpenNodes(
        relaxation=relaxed.struct,
        outline=relaxed.outline,
        detail=relaxed.detail,
        outlines=operand(depth, len(relaxed.outline)),
        bound=operand(depth),
        row=np.full(depth, 0),
        size=np.full(depth, 0),
        end=np.full(depth, 0),
        store=operand(_store_size(m, count)),
    )


def _store_size(n_rows: int, count: int) -> int:
    return min(count * (n_rows + 15) ** 2 // 2, _MOST_STORED)


def check_options(options: Options) -> None:
    """The bounds need exact solutions."""
    if isinstance(options.solver, NonlinearSolver) or options.solver._capabilities.needs_stages:
        raise ValueError(
            'integer_inputs needs solver="auto", "active_set" or "interior_point" and an exact backend, since it takes '
            f"exact solutions for bounds, got {type(options.solver).__name__} with {type(options.backend).__name__}"
        )
    if options.backend._capabilities.spans_ranks:
        raise ValueError('integer_inputs needs another backend than "mpi", since it searches in one process')


def memory_needed(size: Size, options: Options, is_chain: bool) -> float:
    """The bytes beyond those of the general solver."""
    if not options.integer_inputs:
        return 0.0
    m = size.n_rows
    count = min(m, len(options.integer_inputs) * size.horizon) if is_chain else m
    return 8.0 * (3 * m * (m + _most_depth(count) + 10) + _store_size(m, count))
