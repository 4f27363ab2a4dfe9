"""The closed loops of the mpcBenchmarking collection. They run when MPCSOLVE_SETS names the folder that holds it."""

import numpy as np
import pytest

from benchmarks import collection
from tests.oracles.linear_oracle import Oracle

pytestmark = pytest.mark.thorough

# Clarabel needs minutes for the largest loops, so there it sees a sample of the steps unless --thorough is given.
ORACLE_WORK = 2e6


@pytest.mark.parametrize("name", collection.names())
def test_the_closed_loop_has_clarabels_costs(name, pytestconfig):
    case = collection.load(name)
    mpc, interior = case.controller(), case.controller(solver="interior_point")
    oracle, x = Oracle(mpc.model_, mpc.get_params()), case.resets[0]
    work = case.steps * mpc.horizon * (sum(case.B.shape) ** 2 + 200)
    stride = 1 if pytestconfig.getoption("thorough") else int(np.ceil(work / ORACLE_WORK))
    for step, x_ref in enumerate(case.x_ref):
        solution = mpc.solve(x, x_ref=x_ref)
        if step % stride == 0 or solution.status.name != "SOLVED":
            answer = oracle.solve(x, x_ref=x_ref)
            if "Infeasible" in answer.status:
                assert solution.status.name == "INFEASIBLE" and step > 0
                break
            for each in solution, interior.solve(x, x_ref=x_ref):
                assert each.status.name == "SOLVED"
                cost, violation = oracle.evaluate(x, each.x, each.u, x_ref=x_ref)
                # Once the loop has settled, the cost is below what Clarabel resolves.
                assert cost == pytest.approx(answer.cost, rel=1e-6, abs=1e-12)
                assert violation <= 1e-6 * max(1, np.abs(each.x).max())
        x = case.A @ x + case.B @ mpc.step(x, x_ref=x_ref) + case.offset
