"""The solvers and backends that can be asked for by name, and the choice among them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mpcsolve._base.memory_limit import Size
from mpcsolve._base.options import Options, read_options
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
from mpcsolve.backends.backend_contract import Capabilities
from mpcsolve.backends.ranks import world
from mpcsolve.backends.threads import available_threads
from mpcsolve.solvers import AIHS, IHS, RTI, SQP, ActiveSet, Auto, InteriorPoint, NonlinearInteriorPoint
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.solver_contract import Solver

QP_SOLVERS: dict[str, type[Solver]] = {
    "auto": Auto,
    "interior_point": InteriorPoint,
    "active_set": ActiveSet,
    "ihs": IHS,
    "aihs": AIHS,
}
SOLVERS = QP_SOLVERS | {"rti": RTI}
EXACT_BACKENDS: dict[str, type[NewtonStepBackend]] = {
    "riccati": Riccati,
    "parallel_riccati": ParallelRiccati,
    "tree_reduction": TreeReduction,
    "cyclic_reduction": CyclicReduction,
    "clique_tree": CliqueTree,
    "sparse_lu": SparseLU,
}
BACKENDS: dict[str, type[NewtonStepBackend]] = {
    **EXACT_BACKENDS,
    "lagged_riccati": LaggedRiccati,
    "jacobi": Jacobi,
    "mpi": MPIRiccati,
}
# See benchmarks/general/mpc.py. The active-set method keeps the response of every row to every state.
_MANY_SUBSYSTEMS = 25
_MANY_STATES = 400


class Structure(Enum):
    """How the variables of a controller's problem are joined."""

    CHAIN = "a chain of stages"
    NETWORK = "a chain whose stages are sparse"
    LONG_NETWORK = "a network that is better cut across its subsystems than across its stages"
    TREE = "a scenario tree"


def choose_options(params: Mapping[str, Any], size: Size, structure: Structure, is_linear: bool) -> Options:
    """A controller's options, with a solver and a backend that suit each other and the problem."""
    solver = as_solver(params["solver"])
    if not is_linear:
        solver = as_nonlinear(solver)
    if structure is Structure.TREE:
        backend = backend_for_graph(params["backend"], "a ScenarioTree")
        if solver._capabilities.needs_stages:
            names = _names_without_stages(SOLVERS)
            raise ValueError(f"solver must be {names} for a ScenarioTree, got {type(solver).__name__}")
    else:
        backend = as_backend(params["backend"], lambda: _fastest_backend(solver, size, structure))
    options = read_options(params, solver if backend._capabilities.is_exact else as_nonlinear(solver), backend)
    if options.time_limit < math.inf and backend._capabilities.spans_ranks:
        raise ValueError('time_limit must be None with backend="mpi", whose ranks would run out of time apart')
    is_free = isinstance(params["solver"], str) and params["solver"] == "auto"
    if is_free and size.n_states >= _MANY_STATES and works_on_graph(structure, options):
        return options._replace(solver=InteriorPoint())
    return options


def works_on_graph(structure: Structure, options: Options) -> bool:
    """Whether the problem is to be given as one sparse program, rather than as stages."""
    both_can = options.backend._capabilities.orders_graph and not options.solver._capabilities.needs_stages
    return structure is Structure.TREE or (structure is not Structure.CHAIN and both_can)


def is_long_network(count: int, couplings: Sequence[tuple[int, int]], n_states: int, width: int, horizon: int) -> bool:
    """Whether a cut across `count` subsystems, put in the narrowest row, meets far fewer variables than a stage has."""
    if count < _MANY_SUBSYSTEMS:
        return False
    pairs = np.array([(0, 0), *couplings])
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    place = np.argsort(reverse_cuthill_mckee(graph))[pairs]
    states_across = float(np.abs(place[:, 0] - place[:, 1]).max() * n_states / count)
    return width >= 3 * horizon * states_across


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


def backend_for_graph(value: Any, what: str) -> NewtonStepBackend:
    """The backend for a problem that is not a chain of stages."""
    backend = as_backend(value, CliqueTree)
    if backend._capabilities.needs_stages:
        raise ValueError(
            f"backend must be {_names_without_stages(BACKENDS)} for {what}, got {type(backend).__name__}, which needs "
            "a chain of stages"
        )
    return backend


def capabilities_of(backend: Any) -> Capabilities:
    """Those of an unchecked argument: a backend or its name. For anything else, the defaults."""
    if isinstance(backend, str) and backend in BACKENDS:
        return BACKENDS[backend]._capabilities
    return (backend if isinstance(backend, NewtonStepBackend) else NewtonStepBackend)._capabilities


def together(*backends: Any) -> AbstractContextManager[None]:
    """If any of these, unchecked, spans MPI ranks: a block whose failure on one rank is raised on all."""
    return world().together() if any(capabilities_of(each).spans_ranks for each in backends) else nullcontext()


def _fastest_backend(solver: Solver, size: Size, structure: Structure) -> NewtonStepBackend:
    """Two threads where benchmarks/auto_backend.py shows a gain. The active-set method factors too seldom for one."""
    if structure is Structure.LONG_NETWORK and not solver._capabilities.needs_stages:
        return CliqueTree()
    is_large = size.horizon >= 100 and size.horizon * size.width**3 >= 6e7
    if solver._capabilities.is_interior_point and is_large and available_threads() >= 2:
        return ParallelRiccati(threads=2)
    return Riccati()


def _names_without_stages(known: Mapping[str, type[Solver] | type[NewtonStepBackend]]) -> str:
    """Those that take any structure, for a message."""
    names = {"auto"} | {name for name, kind in known.items() if not kind._capabilities.needs_stages}
    *first, last = (f'"{name}"' for name in sorted(names, key=lambda name: (name != "auto", name)))
    return f"{', '.join(first)} or {last}"


def _named(argument: str, value: Any, known: Mapping[str, Callable[[], Any]], otherwise: str) -> Any:
    if isinstance(value, str) and value in known:
        return known[value]()
    hint = f"; write {value.__name__}() to make one" if isinstance(value, type) else ""
    raise ValueError(f"{argument} must be one of {', '.join(map(repr, known))} or {otherwise}, got {value!r}{hint}")
