"""`solve_nlp` in any units and origin, and on classic problems that defeat a plain interior-point method."""

import numpy as np
import pytest

from benchmarks.general import classic
from mpcsolve import solve_nlp
from tests.outcomes import solved
from tests.properties import nlp


@pytest.mark.thorough
@pytest.mark.parametrize("kind", range(len(nlp.KINDS)), ids=nlp.KINDS)
def test_random_programs_keep_their_answer_in_any_units_and_origin(kind):
    seeds = range(kind, 3 * len(nlp.KINDS) * len(nlp.FRAMES), len(nlp.KINDS))
    assert not {seed: fault for seed in seeds if (fault := nlp.judge(seed)[1])}


@pytest.mark.parametrize("length", [1e-15, 1e-10, 1, 1e12])
@pytest.mark.parametrize("energy", [1e-30, 1e-19, 1, 1e20])
def test_a_morse_bond_has_its_length_in_any_units(length, energy):
    found = solve_nlp(lambda r: energy * ((1 - np.exp(2 - 2 * r[0] / length)) ** 2 - 1), [1.25 * length])
    assert solved(found).x[0] / length == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("bounds", [{}, {"lb": 0}, {"lb": 0, "ub": [1, 1e9]}, {"lb": -1e12, "ub": 1e12}])
def test_inactive_bounds_do_not_spoil_the_fit_of_picofarads_and_megohms(bounds):
    times = np.linspace(0, 2e-4, 9)

    def charge(capacitance, resistance):
        return 5 * capacitance * (1 - np.exp(-times / (resistance * capacitance)))

    found = solve_nlp(lambda x: np.sum((charge(*x) - charge(22e-12, 3.3e6)) ** 2), [1e-11, 1e6], **bounds)
    assert solved(found).x == pytest.approx([22e-12, 3.3e6], rel=1e-5)


def test_a_narrow_valley_with_a_tiny_cost_is_followed_to_its_end():
    assert nlp.judge(6492) == ("SOLVED", "")


def test_a_tiny_constraint_is_met():
    found = solve_nlp(lambda x: -x[0] - x[1], [0, 0], constraints=lambda x: 1e-20 * (x @ x), upper=2e-20)
    assert solved(found).x == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize(("name", "start"), [("glider", 8), ("rocket", 5), ("cam", 0), ("chain", 2), ("robot_arm", 1)])
def test_hard_starts_of_classic_problems_reach_the_best_known_cost(name, start):
    program = classic.program_of(name)
    result = classic.attempt(program, "mpcsolve", program.starts(10)[start], classic.PROBLEMS[name][1])
    assert result.status == "SOLVED"
    assert result.cost == pytest.approx(classic.PROBLEMS[name][1], rel=2e-2)


@pytest.mark.parametrize("origin", [0, 3e5, 6e6])
@pytest.mark.parametrize("price", [1e-12, 1, 1e9])
@pytest.mark.parametrize("distance", [500, 2e4])
def test_the_cheapest_point_of_a_small_ellipse_is_found_from_afar(origin, price, distance):
    found = solve_nlp(
        lambda x: price * np.sum(x - origin),
        origin + distance * np.array([1, -0.5]),
        constraints=lambda x: np.sum(((x - origin) / [3, 4]) ** 2),
        upper=1,
    )
    assert solved(found).x - origin == pytest.approx([-9 / 5, -16 / 5], abs=1e-4)
