"""The benchmark of classic problems gives both solvers the same problem, and checks what they claim."""

import numpy as np
import pytest

from benchmarks.general.classic import PROBLEMS, attempt, program_of


@pytest.mark.parametrize("solver", ["mpcsolve", "ipopt"])
@pytest.mark.parametrize("name", ["chain", "bryson_denham"])
def test_both_solvers_reach_the_known_cost(name, solver):
    program, best = program_of(name), PROBLEMS[name][1]
    result = attempt(program, solver, program.starts(3)[1], best)
    assert result.is_best
    assert result.cost == pytest.approx(best, rel=1e-5)


def test_check_refuses_a_point_beside_the_constraints():
    program = program_of("bryson_denham")
    x = program.solve_by_ipopt(program.x0).x
    assert program.is_feasible(x)
    x[-1] += 0.01
    assert not program.is_feasible(x)
    assert not program.is_feasible(np.full(len(x), np.nan))
