"""What the choice of a solver and a backend needs to know of a scenario tree or a network."""

import numpy as np

from mpcsolve.models.structured import NetworkModel, ScenarioTree
from mpcsolve.reformulation.layout import Layout
from mpcsolve.solvers.registry import Structure, is_long_network


def structure_of(layout: Layout) -> Structure:
    """A network counts as long only if its costs and limits are sparse too, and weigh some state.

    Without any such weight, eliminating subsystem by subsystem meets a zero pivot at every state.
    """
    formulation = layout.formulation
    model = formulation.structure
    if not isinstance(model, NetworkModel):
        return Structure.TREE if isinstance(model, ScenarioTree) else Structure.CHAIN
    count = len(model.subsystems)
    couplings = [*model.state_couplings, *model.input_couplings]
    is_long = is_long_network(count, couplings, model.n_states, layout.width, layout.horizon)
    if not is_long or formulation.Qf is None or not (formulation.Q.pattern.any() or formulation.weighs_outputs):
        return Structure.NETWORK
    matrices = [each.pattern for each in (formulation.Q, formulation.R, formulation.Qy, formulation.R_delta)]
    matrices += formulation.Qf, model.nominal.A, model.nominal.B
    matrices += [piece.matrix[piece.kept] for limit in formulation.limits for piece in limit.blocks]
    longest_row = max(np.count_nonzero(each, axis=1).max(initial=0) for each in matrices)
    return Structure.LONG_NETWORK if longest_row < count / 2 else Structure.NETWORK
