"""Time solvers step by step on one sequence of states and references."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

import mpcsolve
from benchmarks.cases import Array, Case
from benchmarks.exact import Trajectory
from benchmarks.peers import TOLERANCE, Peer

# Returns the seconds taken by step number `step` from state x, and its answer or None.
TimedStep = Callable[[int, Array], tuple[float, Array | None]]

# Errors above this share of the largest answer (or of 1, if that is more) are pointed out.
LARGEST_RELATIVE_ERROR = 1e-3


@dataclass(frozen=True)
class Solver:
    """`start` sets up from nothing, so that no repeat profits from what an earlier one has cached.

    Its answer is the first input, or if it `returns_plan` the states x_1 to x_N.
    """

    label: str
    start: Callable[[Any], TimedStep]
    returns_plan: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """`seconds` holds each step's median over the repeats. It is short, and not `complete`, if time ran out."""

    label: str
    seconds: Array
    complete: bool
    error: float
    accurate: bool
    failures: int

    @property
    def mean(self) -> float:
        return float(self.seconds.mean())


def seconds_of(work: Callable[..., object], *arguments: object) -> float:
    start = perf_counter()
    work(*arguments)
    return perf_counter() - start


def our_solver(solver: str, returns_plan: bool = False) -> Solver:
    def start(case: Case) -> TimedStep:
        controller = case.controller(solver=solver, tol=TOLERANCE)
        references = list(case.x_ref) if case.reference_varies else None

        def timed_step(step: int, x: Array) -> tuple[float, Array | None]:
            begin = perf_counter()
            try:
                u = controller.step(x) if references is None else controller.step(x, x_ref=references[step])
                plan = controller.solution_.x if returns_plan else None
            except mpcsolve.SolverError:
                return perf_counter() - begin, None
            return perf_counter() - begin, u if plan is None else plan[1:]

        return timed_step

    label = "mpcsolve" + f", {solver}" * (solver != "auto") + ", whole plan" * returns_plan
    return Solver(label, start, returns_plan)


def peer_solver(label: str, peer_type: type[Peer]) -> Solver:
    def start(case: Case) -> TimedStep:
        peer = peer_type(case)
        # A peer is told for free when the reference changes. mpcsolve has to find that out inside its step.
        changes = {k: case.x_ref[k] for k in range(1, case.steps) if (case.x_ref[k] != case.x_ref[k - 1]).any()}

        def timed_step(step: int, x: Array) -> tuple[float, Array | None]:
            x_ref = changes.get(step)
            begin = perf_counter()
            u = peer.step(x, x_ref)
            return perf_counter() - begin, u

        return timed_step

    return Solver(label, start)


def measure(solvers: Sequence[Solver], case: Any, exact: Trajectory, repeats: int, budget: float) -> list[Result]:
    """Run each solver `repeats` times, or as often as fits into `budget` seconds of solving.

    The solvers take turns, so that a drift in the machine's speed reaches them all.
    """
    runs: list[list[_Run]] = [[] for _ in solvers]
    for _ in range(repeats):
        for solver, earlier in zip(solvers, runs, strict=True):
            if not earlier:
                earlier.append(_run(solver.start(case), exact.x, _answers(solver, exact), budget))
            elif (len(earlier) + 1) * earlier[0].seconds.sum() <= budget:
                earlier.append(_run(solver.start(case), exact.x, _answers(solver, exact), np.inf))
    return [_summarise(solver.label, own, _answers(solver, exact)) for solver, own in zip(solvers, runs, strict=True)]


@dataclass(frozen=True, eq=False)
class _Run:
    """One pass over the trajectory. The error of a failed step is NaN."""

    seconds: Array
    errors: Array


def _answers(solver: Solver, exact: Trajectory) -> Array:
    return exact.plans if solver.returns_plan else exact.u


def _run(timed_step: TimedStep, states: Array, exact: Array, budget: float) -> _Run:
    seconds, inputs, spent = [], [], 0.0
    gc.disable()  # A collection would be charged to whichever step it happened to interrupt.
    try:
        for step, x in enumerate(states):
            taken, u = timed_step(step, x)
            seconds.append(taken)
            inputs.append(u)
            spent += taken
            if spent > budget:
                break
    finally:
        gc.enable()
    errors = [np.nan if u is None else np.abs(u - exact[step]).max() for step, u in enumerate(inputs)]
    return _Run(np.array(seconds), np.array(errors))


def _summarise(label: str, runs: Sequence[_Run], exact: Array) -> Result:
    errors = np.max([run.errors for run in runs], axis=0)
    error = float(np.fmax.reduce(errors))
    return Result(
        label=label,
        seconds=np.median([run.seconds for run in runs], axis=0),
        complete=len(errors) == len(exact),
        error=error,
        accurate=error <= LARGEST_RELATIVE_ERROR * max(1.0, np.abs(exact).max()),
        failures=int(np.isnan(errors).sum()),
    )
