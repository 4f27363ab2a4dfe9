"""The choices and the memory of a controller for a scenario tree or a network."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mpcsolve.backends import CliqueTree, NewtonStepBackend
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.structured import NetworkModel, ScenarioTree, StructuredModel
from mpcsolve.problems import tree_qp as tree
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.reformulation.layout import Layout
from mpcsolve.solvers import ActiveSet, Auto, InteriorPoint
from mpcsolve.solvers.registry import check_takes_any_structure, fastest_backend
from mpcsolve.solvers.solver_contract import Solver

_FOR_ANY_STRUCTURE = Auto, ActiveSet, InteriorPoint
# See benchmarks/general/mpc.py. The active-set method keeps the response of every row to every state.
_MANY_SUBSYSTEMS, _MANY_STATES = 25, 400


def fastest_backend_for(solver: Solver, layout: Layout) -> NewtonStepBackend:
    model = layout.formulation.structure
    if isinstance(model, ScenarioTree) or (isinstance(solver, _FOR_ANY_STRUCTURE) and _is_long_and_sparse(layout)):
        return CliqueTree()
    return fastest_backend(solver, layout.horizon, layout.width)


def fastest_solver_for(layout: Layout) -> Solver:
    return InteriorPoint() if layout.n_states >= _MANY_STATES else Auto()


def _is_long_and_sparse(layout: Layout) -> bool:
    """Whether a network is better cut across its subsystems than across its stages.

    Without any weight on the states, that order meets a zero pivot at every one of them.
    """
    formulation, model = layout.formulation, layout.formulation.structure
    if not isinstance(model, NetworkModel) or len(model.subsystems) < _MANY_SUBSYSTEMS:
        return False
    if layout.width < 3 * layout.horizon * _states_across(model):
        return False
    if formulation.Qf is None or not (formulation.Q.any() or formulation.weighs_outputs):
        return False
    matrices = [formulation.Q, formulation.Qf, formulation.R, formulation.Qy, formulation.R_delta, model.nominal.A]
    matrices += [model.nominal.B, *(limit.rows.matrix[limit.rows.kept] for limit in formulation.limits)]
    return max(np.count_nonzero(each, axis=1).max(initial=0) for each in matrices) < len(model.subsystems) / 2


def _states_across(network: NetworkModel) -> float:
    """About how many states a cut through the network meets, when its subsystems are put in the narrowest row."""
    count, pairs = len(network.subsystems), np.array([(0, 0), *network.state_couplings, *network.input_couplings])
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    place = np.argsort(reverse_cuthill_mckee(graph))[pairs]
    return float(np.abs(place[:, 0] - place[:, 1]).max() * network.n_states / count)


def is_sparse(model: StructuredModel | None, solver: Solver, backend: NewtonStepBackend) -> bool:
    """Whether the problem is to be a `TreeQP`."""
    if not isinstance(model, ScenarioTree):
        return model is not None and isinstance(solver, _FOR_ANY_STRUCTURE) and isinstance(backend, CliqueTree)
    check_takes_any_structure(backend, "a ScenarioTree")
    if not isinstance(solver, _FOR_ANY_STRUCTURE):
        raise ValueError(
            f'solver must be "auto", "active_set" or "interior_point" for a ScenarioTree, got {type(solver).__name__}'
        )
    return True


def memory_needed(layout: Layout, blocks: list[RowBlock], n_rows: int) -> tuple[float, int, str]:
    """The bytes, the rows, and a phrase for a message."""
    formulation, horizon = layout.formulation, layout.horizon
    model, fan, depth = formulation.structure, 1, 0
    entries = sum(np.count_nonzero(block.matrix[block.kept]) for block in blocks) + layout.width
    entries += np.count_nonzero(formulation.Q) + np.count_nonzero(formulation.R) + np.count_nonzero(formulation.Qy)
    if isinstance(model, ScenarioTree):
        fan, depth, entries = (
            len(model.models),
            min(model.robust_horizon, 100),
            entries + layout.n_states * layout.width,
        )
    elif isinstance(formulation.model, LinearModel):
        entries += np.count_nonzero(formulation.model.A) + np.count_nonzero(formulation.model.B)
    counts = [min(fan**k, 10**30) for k in range(depth + 1)]
    n_nodes = sum(counts) + (horizon - depth) * counts[-1]
    n_rows = n_rows * n_nodes // horizon
    needed = tree.memory_needed(n_nodes, layout.n_states, layout.n_inputs, int(entries), n_rows, bool(depth))
    branch = layout.memory_needed() + 8.0 * (horizon * 40 * layout.width + 30 * n_rows * horizon / n_nodes)
    return needed + fan * branch, n_rows, f" in {fan}^{getattr(model, 'robust_horizon', 0)} scenarios" * bool(depth)
