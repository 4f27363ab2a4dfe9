"""A controller's options, and whether its problem fits in memory under them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpcsolve._base.memory_limit import Size, check_memory_early
from mpcsolve._base.options import Options
from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.control.structure import structure_of
from mpcsolve.models.algebra import DENSE, SPARSE, Algebra
from mpcsolve.models.any_model import Model
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.problems import sparse_nlp, stagewise_nlp, stagewise_qp, tree_qp
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.reformulation.layout import Layout
from mpcsolve.solvers import branch_and_bound
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.registry import capabilities_of, choose_options, works_on_graph
from mpcsolve.solvers.solver_contract import total_memory

_SPARSE_HINT = ' With sparse derivatives, backend="jacobi" needs far less, without Qf="dare" and offset_free.'


def algebra_for(params: Mapping[str, Any], model: Model) -> Algebra:
    """A linear model has dense matrices, and so have the infinite horizon and the target of offset-free tracking.

    Those of a large plant are refused here, since checking the weights would already build some.
    """
    is_nonlinear = isinstance(model, NonlinearModel)
    needs_dense = not is_nonlinear or isinstance(params["Qf"], str) or np.any(params["offset_free"])
    if capabilities_of(params["backend"]).takes_sparse_stages and not needs_dense:
        return SPARSE
    squares = 5 * min(as_count("horizon", params["horizon"]), 6) * (model.n_states + model.n_inputs) ** 2
    check_memory_early(
        8.0 * (squares + 5 * model.n_outputs**2 + model.n_params**2),
        params["memory_limit"],
        f"with {model.n_inputs} inputs, {model.n_outputs} outputs and {model.n_params} parameters, dense matrices for "
        f"{model.n_states} states need more than",
        _SPARSE_HINT * is_nonlinear,
    )
    return DENSE


def options_for(params: Mapping[str, Any], layout: Layout) -> Options:
    """Their `memory_limit` is what the problem and its solver leave."""
    formulation = layout.formulation
    model = formulation.model
    blocks = []
    for limit in (each for each in formulation.limits if each.has_room):
        if layout.n_predicted and limit.stages.start:
            blocks += [replace(piece, stages=at) for piece in limit.blocks if (at := layout.shifted(piece.stages))]
        else:
            blocks += limit.blocks
    n_rows = sum((block.stages.stop - block.stages.start) * len(block.kept) for block in blocks)
    n_entries = layout.count_entries() if formulation.algebra.is_sparse else None
    size = Size(layout.horizon, layout.n_states, layout.n_inputs, n_rows, n_entries)
    options = choose_options(params, size, structure_of(layout), formulation.is_linear)
    if formulation.integer_inputs:
        branch_and_bound.check_options(options)
        options = options._replace(integer_inputs=formulation.integer_inputs)
    needed = _memory_needed(layout, options, size, blocks)

    delay = f" and a delay of {model._lag.whole} samples" * bool(model._lag.whole)
    tree = formulation.structure
    scenarios = f" in {len(tree.models)}^{tree.robust_horizon} scenarios" if isinstance(tree, ScenarioTree) else ""
    return options.set_aside(
        needed,
        f"horizon {size.horizon} with {size.n_states} states{delay}{scenarios} needs about",
        remedy="Lower robust_horizon" if scenarios else "Shorten the horizon",
        hint=_SPARSE_HINT * (isinstance(model, NonlinearModel) and layout.n_plant >= 100 and n_entries is None),
    )


def is_tree_qp(layout: Layout, options: Options) -> bool:
    """Whether the problem is to be a `TreeQP`, rather than a chain of stages."""
    return layout.formulation.structure is not None and works_on_graph(structure_of(layout), options)


def _memory_needed(layout: Layout, options: Options, size: Size, blocks: list[RowBlock]) -> float:
    formulation = layout.formulation
    model = formulation.structure
    if size.n_entries is not None:
        return total_memory(options, size, sparse_nlp.memory_needed(size), n_systems=1)
    if model is not None and is_tree_qp(layout, options):
        matrices = [each.pattern for each in (formulation.Q, formulation.R, formulation.Qy)]
        matrices += [block.matrix[block.kept] for block in blocks]
        if isinstance(model, ScenarioTree):
            size, own = tree_qp.memory_needed(size, matrices, len(model.models), model.robust_horizon)
            own += len(model.models) * layout.memory_needed()
        else:
            size, own = tree_qp.memory_needed(size, [*matrices, model.nominal.A, model.nominal.B])
            own += layout.memory_needed()
        own += branch_and_bound.memory_needed(size, options, is_chain=False)
        return total_memory(options, size, own, n_systems=0)  # sparse factors are checked once they are ordered
    own = layout.memory_needed() + stagewise_qp.memory_needed(size, blocks)
    if isinstance(options.solver, NonlinearSolver):
        own += stagewise_nlp.extra_memory(size, formulation.model.n_params)
    own += branch_and_bound.memory_needed(size, options, is_chain=True)
    return total_memory(options, size, own, n_systems=2 + bool(options.integer_inputs))
