"""The solvers and backends that can be asked for by name."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpcsolve.backends import (
    CliqueTree,
    CyclicReduction,
    Jacobi,
    LaggedRiccati,
    MPIRiccati,
    NewtonStepBackend,
    ParallelRiccati,
    Riccati,
    SparseLU,
    TreeReduction,
)
from mpcsolve.backends.ranks import world
from mpcsolve.backends.threads import available_threads
from mpcsolve.solvers import AIHS, IHS, RTI, SQP, ActiveSet, Auto, InteriorPoint, NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.solver_contract import Solver

QP_SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Auto,
    "interior_point": InteriorPoint,
    "active_set": ActiveSet,
    "ihs": IHS,
    "aihs": AIHS,
}
SOLVERS = QP_SOLVERS | {"rti": RTI}
EXACT_BACKENDS: dict[str, Callable[[], NewtonStepBackend]] = {
    "riccati": Riccati,
    "parallel_riccati": ParallelRiccati,
    "tree_reduction": TreeReduction,
    "cyclic_reduction": CyclicReduction,
    "clique_tree": CliqueTree,
    "sparse_lu": SparseLU,
}
BACKENDS = EXACT_BACKENDS | {"lagged_riccati": LaggedRiccati, "jacobi": Jacobi, "mpi": MPIRiccati}
_FOR_CHAINS = Riccati, ParallelRiccati, TreeReduction, CyclicReduction, LaggedRiccati, Jacobi, MPIRiccati


def as_solver(value: Any) -> Solver:
    return value if isinstance(value, Solver) else _named("solver", value, SOLVERS, "an object from mpcsolve.solvers")


def as_nonlinear(solver: Solver) -> NonlinearSolver:
    """The solver itself, or the one that does for nonlinear programs what it does for quadratic ones."""
    if isinstance(solver, NonlinearSolver):
        return solver
    if isinstance(solver, InteriorPoint):
        return NonlinearInteriorPoint(polish=solver.polish)
    if isinstance(solver, Auto):
        return SQP(NonlinearInteriorPoint(polish=solver.interior_point.polish))
    if isinstance(solver, ActiveSet):
        return SQP(fallback=None)
    raise ValueError(
        f"{type(solver).__name__} needs a linear problem and an exact backend. "
        'Use solver="auto", "interior_point" or "rti".'
    )


def as_backend(value: Any, auto: Callable[[], NewtonStepBackend] = Riccati) -> NewtonStepBackend:
    if isinstance(value, NewtonStepBackend):
        return value
    return _named("backend", value, {"auto": auto} | BACKENDS, "a NewtonStepBackend")


def check_takes_any_structure(backend: NewtonStepBackend, what: str) -> None:
    if isinstance(backend, _FOR_CHAINS):
        raise ValueError(
            f'backend must be "auto", "clique_tree" or "sparse_lu" for {what}, got {type(backend).__name__}, which '
            "needs a chain of stages"
        )


def is_chosen(backend: Any, kind: type[NewtonStepBackend]) -> bool:
    """Whether this unchecked argument is such a backend, or its name."""
    return isinstance(backend, kind) or (isinstance(backend, str) and BACKENDS.get(backend) is kind)


def together(*backends: Any) -> AbstractContextManager[None]:
    """If any of these, unchecked, is the MPI backend: a block whose failure on one rank is raised on all."""
    return world().together() if any(is_chosen(each, MPIRiccati) for each in backends) else nullcontext()


def fastest_backend(solver: Solver, horizon: int, width: int) -> NewtonStepBackend:
    """Two threads where benchmarks/auto_backend.py shows a gain. The active-set method factors too seldom for one."""
    is_large = horizon >= 100 and horizon * width**3 >= 6e7
    if isinstance(solver, InteriorPoint) and is_large and available_threads() >= 2:
        return ParallelRiccati(threads=2)
    return Riccati()


def _named(argument: str, value: Any, known: Mapping[str, Callable[[], Any]], otherwise: str) -> Any:
    if isinstance(value, str) and value in known:
        return known[value]()
    hint = f"; write {value.__name__}() to make one" if isinstance(value, type) else ""
    raise ValueError(f"{argument} must be one of {', '.join(map(repr, known))} or {otherwise}, got {value!r}{hint}")
