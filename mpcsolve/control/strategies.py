"""The solvers and backends that can be asked for by name."""

from collections.abc import Callable, Mapping
from typing import Any

from mpcsolve.backends import CyclicReduction, NewtonStepBackend, ParallelRiccati, Riccati, SparseLU, TreeReduction
from mpcsolve.solvers import ActiveSet, Auto, InteriorPoint
from mpcsolve.solvers.contract import Solver

SOLVERS: dict[str, Callable[[], Solver]] = {"auto": Auto, "interior_point": InteriorPoint, "active_set": ActiveSet}
BACKENDS: dict[str, Callable[[], NewtonStepBackend]] = {
    "auto": Riccati,
    "riccati": Riccati,
    "parallel_riccati": ParallelRiccati,
    "tree_reduction": TreeReduction,
    "cyclic_reduction": CyclicReduction,
    "sparse_lu": SparseLU,
}


def as_solver(value: Any) -> Solver:
    return value if isinstance(value, Solver) else _named("solver", value, SOLVERS, "an object from mpcsolve.solvers")


def as_backend(value: Any) -> NewtonStepBackend:
    return value if isinstance(value, NewtonStepBackend) else _named("backend", value, BACKENDS, "a NewtonStepBackend")


def _named(argument: str, value: Any, known: Mapping[str, Callable[[], Any]], otherwise: str) -> Any:
    if isinstance(value, str) and value in known:
        return known[value]()
    hint = f"; write {value.__name__}() to make one" if isinstance(value, type) else ""
    raise ValueError(f"{argument} must be one of {', '.join(map(repr, known))} or {otherwise}, got {value!r}{hint}")
