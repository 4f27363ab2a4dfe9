"""The solvers and backends that can be asked for by name."""

from collections.abc import Callable, Mapping
from typing import Any

from mpcsolve.backends import CyclicReduction, NewtonStepBackend, ParallelRiccati, Riccati, SparseLU, TreeReduction
from mpcsolve.backends.threads import available_threads
from mpcsolve.solvers import AIHS, IHS, ActiveSet, Auto, InteriorPoint
from mpcsolve.solvers.contract import Solver

SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Auto,
    "interior_point": InteriorPoint,
    "active_set": ActiveSet,
    "ihs": IHS,
    "aihs": AIHS,
}
BACKENDS: dict[str, Callable[[], NewtonStepBackend]] = {
    "riccati": Riccati,
    "parallel_riccati": ParallelRiccati,
    "tree_reduction": TreeReduction,
    "cyclic_reduction": CyclicReduction,
    "sparse_lu": SparseLU,
}


def as_solver(value: Any) -> Solver:
    return value if isinstance(value, Solver) else _named("solver", value, SOLVERS, "an object from mpcsolve.solvers")


def as_backend(value: Any, auto: Callable[[], NewtonStepBackend] = Riccati) -> NewtonStepBackend:
    if isinstance(value, NewtonStepBackend):
        return value
    return _named("backend", value, {"auto": auto} | BACKENDS, "a NewtonStepBackend")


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
