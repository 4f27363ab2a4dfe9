"""The closed loops of the mpcBenchmarking collection. They run when MPCSOLVE_SETS names the folder that holds it."""

import numpy as np
import pytest

from benchmarks import collection
from tests.oracle import Oracle


@pytest.mark.parametrize("name", collection.names())
def test_every_step_has_clarabels_cost(name):
    case = collection.load(name)
    mpc, interior = case.controller(), case.controller(solver="interior_point")
    oracle, x, largest = Oracle(mpc.model_, mpc.get_params()), case.resets[0], 0.0
    for x_ref in case.x_ref:
        answer, solution = oracle.solve(x, x_ref=x_ref), mpc.solve(x, x_ref=x_ref)
        if "Infeasible" in answer.status:
            assert solution.status.name == "INFEASIBLE" and largest > 0
            break
        # Once the loop has settled, the cost is below what Clarabel resolves.
        largest = max(largest, answer.cost)
        for each in solution, interior.solve(x, x_ref=x_ref):
            assert each.status.name == "SOLVED"
            cost, violation = oracle.evaluate(x, each.x, each.u, x_ref=x_ref)
            assert cost == pytest.approx(answer.cost, rel=1e-6, abs=1e-12)
            assert violation <= 1e-6 * max(1, np.abs(each.x).max())
        x = case.A @ x + case.B @ mpc.step(x, x_ref=x_ref) + case.offset
