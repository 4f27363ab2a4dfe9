"""Time solvers step by step on one sequence of states and references."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

import mpcsolve
from benchmarks.cases import Array, Case
from benchmarks.exact import Trajectory
from benchmarks.peers import TOLERANCE, Peer

# Returns the seconds taken by step number `step` from state x, and the first input or None.
TimedStep = Callable[[int, Array], tuple[float, Array | None]]

# Errors above this share of the largest input (or of 1, if that is more) are pointed out.
LARGEST_RELATIVE_ERROR = 1e-3


@dataclass(frozen=True)
class Solver:
    """`start` sets up from nothing, so that no repeat profits from what an earlier one has cached."""

    label: str
    start: Callable[[Case], TimedStep]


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


def our_solver(solver: str, is_direct: bool = False) -> Solver:
    """If `is_direct`, every step writes its whole plan out and checks it directly."""

    def start(case: Case) -> TimedStep:
        controller = case.controller(solver=solver, tol=TOLERANCE)
        if is_direct:
            controller._session._fast_path = None
        references = list(case.x_ref) if case.reference_varies else None

        def timed_step(step: int, x: Array) -> tuple[float, Array | None]:
            begin = perf_counter()
            try:
                u = controller.step(x) if references is None else controller.step(x, x_ref=references[step])
            except mpcsolve.SolverError:
                u = None
            return perf_counter() - begin, u

        return timed_step

    return Solver("mpcsolve" if solver == "auto" else f"mpcsolve, {solver}", start)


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


def measure(solvers: Sequence[Solver], case: Case, exact: Trajectory, repeats: int, budget: float) -> list[Result]:
    """Run each solver `repeats` times, or as often as fits into `budget` seconds of solving.

    The solvers take turns, so that a drift in the machine's speed reaches them all.
    """
    runs: list[list[_Run]] = [[] for _ in solvers]
    for _ in range(repeats):
        for solver, earlier in zip(solvers, runs, strict=True):
            if not earlier:
                earlier.append(_run(solver.start(case), exact, budget))
            elif (len(earlier) + 1) * earlier[0].seconds.sum() <= budget:
                earlier.append(_run(solver.start(case), exact, np.inf))
    return [_summarise(solver.label, own, exact) for solver, own in zip(solvers, runs, strict=True)]


@dataclass(frozen=True, eq=False)
class _Run:
    """One pass over the trajectory. The error of a failed step is NaN."""

    seconds: Array
    errors: Array


def _run(timed_step: TimedStep, exact: Trajectory, budget: float) -> _Run:
    seconds, inputs, spent = [], [], 0.0
    gc.disable()  # A collection would be charged to whichever step it happened to interrupt.
    try:
        for step, x in enumerate(exact.x):
            taken, u = timed_step(step, x)
            seconds.append(taken)
            inputs.append(u)
            spent += taken
            if spent > budget:
                break
    finally:
        gc.enable()
    errors = [np.nan if u is None else np.abs(u - exact.u[step]).max() for step, u in enumerate(inputs)]
    return _Run(np.array(seconds), np.array(errors))


def _summarise(label: str, runs: Sequence[_Run], exact: Trajectory) -> Result:
    errors = np.max([run.errors for run in runs], axis=0)
    error = float(np.fmax.reduce(errors))
    return Result(
        label=label,
        seconds=np.median([run.seconds for run in runs], axis=0),
        complete=len(errors) == len(exact.x),
        error=error,
        accurate=error <= LARGEST_RELATIVE_ERROR * max(1.0, np.abs(exact.u).max()),
        failures=int(np.isnan(errors).sum()),
    )
