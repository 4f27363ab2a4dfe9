"""Every entry takes the same forms of a count, a number, a flag and a choice, and refuses the same."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, NonlinearCost, NonlinearModel, solve_qp
from mpcsolve._base.scalar_arguments import as_limit, as_number
from mpcsolve.backends import CliqueTree, CyclicReduction, Jacobi, LaggedRiccati, ParallelRiccati, TreeReduction
from mpcsolve.solvers import AIHS, IHS, RTI, ActiveSet, InteriorPoint, NonlinearInteriorPoint

MODEL = LinearModel(0.5, 1)


def stored(make, *names, **others):
    """Entries whose checked value is an attribute."""
    label = make.__name__
    return [(label, name, lambda value, n=name: getattr(make(**others | {n: value}), n)) for name in names]


def used(make, *names):
    """Entries whose checked value cannot be seen."""
    return [(make.__name__, name, lambda value, n=name: make(**{n: value}) and None) for name in names]


def nonlinear_model(**options):
    return NonlinearModel(lambda x, u: -x, **{"n_states": 1, "n_inputs": 1, "dt": 0.1} | options)


def linear_model(**options):
    return LinearModel.from_continuous(-1, 1, **{"dt": 0.25} | options)


def cost(**options):
    return NonlinearCost(lambda x, u: x[0] ** 2, **options)


def controller(**options):
    return MPCController(**{"horizon": 5, "Q": 1, "R": 1} | options).fit(MODEL)


def estimator(**options):
    return MovingHorizonEstimator(
        **{"horizon": 5, "process_cov": 1, "measurement_cov": 1, "x0": 0, "P0": 1} | options
    ).fit(MODEL)


def qp(**options):
    return solve_qp(np.eye(1), [1.0], **options)


COUNTS = [
    *(
        entry
        for kind in (ParallelRiccati, TreeReduction, CyclicReduction)
        for entry in stored(kind, "threads", "segment")
    ),
    *stored(CliqueTree, "root", "threads"),
    *stored(LaggedRiccati, "degree", "threads"),
    *stored(Jacobi, "state_iterations", "input_iterations", "sweeps"),
    *stored(IHS, "segment", "polish_iterations"),
    *stored(nonlinear_model, "n_states", "n_inputs", "substeps"),
    *used(controller, "horizon", "control_horizon", "max_iter"),
    *used(estimator, "horizon", "max_iter"),
    *used(qp, "max_iter"),
]
NUMBERS = [
    *stored(Jacobi, "omega", "regularization", method="sor"),
    *stored(AIHS, "alpha", "beta", "gamma", "delta", "rho", "rho_min", "epsilon"),
    *stored(NonlinearInteriorPoint, "barrier", "final_barrier", "decay"),
    *stored(linear_model, "dt", "delay"),
    *stored(nonlinear_model, "dt", "delay"),
    *used(controller, "tol", "time_limit"),
    *used(estimator, "tol"),
    *used(qp, "tol", "rtol", "time_limit"),
]
FLAGS = [
    *stored(Jacobi, "accelerate"),
    *stored(LaggedRiccati, "approximate_inverse"),
    *stored(AIHS, "polish", "rescue"),
    *stored(InteriorPoint, "polish"),
    *stored(NonlinearInteriorPoint, "polish"),
    *stored(RTI, "polish_first"),
    *stored(cost, "terminal"),
    *used(controller, "warm_start"),
    *used(qp, "polish"),
]
CHOICES = {
    "sor": stored(Jacobi, "method"),
    "middle": stored(CliqueTree, "root"),
    "merit": stored(NonlinearInteriorPoint, "line_search"),
    "euler": stored(nonlinear_model, "integrator"),
    "fallback": used(controller, "on_failure"),
    "exact": used(controller, "hessian") + used(estimator, "hessian"),
}


def for_each(entries):
    return pytest.mark.parametrize(
        ("name", "enter"), [pytest.param(*each[1:], id=".".join(each[:2])) for each in entries]
    )


def assert_takes(enter, forms, meant):
    for form in forms:
        value = enter(form)
        assert value is None or (type(value), value) == (type(meant), meant), repr(form)


def assert_refuses(name, enter, forms):
    for form in forms:
        with pytest.raises(ValueError, match=f"^{name} must be .+, got "):
            enter(form)


@for_each(COUNTS)
def test_counts(name, enter):
    assert_takes(enter, [4, 4.0, np.uint8(4), np.float32(4), np.array(4), np.array([4.0]), Fraction(4), Decimal(4)], 4)
    assert_refuses(name, enter, [-1, 4.5, True, np.True_, "4", math.nan, math.inf, 4j])
    if name != "control_horizon":  # there a list has the lengths of blocks
        assert_refuses(name, enter, [[4], np.array([4, 4])])


@for_each(NUMBERS)
def test_numbers(name, enter):
    assert_takes(enter, [0.3, np.float32(0.3), np.array(0.3), np.array([0.3]), Fraction(3, 10), Decimal("0.3")], 0.3)
    assert_refuses(name, enter, [-1, True, np.True_, "0.3", [0.3], np.array([0.3, 0.3]), math.nan, 10**400, 0.3j])


@for_each(FLAGS)
def test_flags(name, enter):
    assert_takes(enter, [True, np.True_, np.array(True), 1, np.int64(1)], True)
    assert_takes(enter, [False, np.False_, np.array([False]), 0], False)
    assert_refuses(name, enter, [None, "no", 0.5, [True], np.array([True, True])])


@pytest.mark.parametrize("choice", CHOICES)
def test_choices(choice):
    for _, name, enter in CHOICES[choice]:
        assert_takes(enter, [choice, np.str_(choice), np.array(choice)], choice)
        assert_refuses(name, enter, [None, choice.upper(), [choice], np.array([choice, choice]), True])


def test_the_ends_of_a_range():
    assert [as_number("a", end, least=0, most=1) for end in (0, 1)] == [0, 1]
    for end in 0, 1:
        with pytest.raises(ValueError, match=f"a must be a number above 0 and below 1, got {end}"):
            as_number("a", end, above=0, below=1)
    assert as_limit("a", np.float32("inf")) == math.inf
    with pytest.raises(ValueError, match="rho must be None or a number above 0"):
        AIHS(rho=math.inf)


def test_equal_options_are_equal_objects():
    assert len({CliqueTree(4, 2), CliqueTree(np.array(4), 2.0)}) == 1
    assert ActiveSet(np.array([1000])) == ActiveSet(1e3)


def test_odd_forms_that_programs_rely_on():
    controller(warm_start=2)
    assert qp(rtol=False).x == pytest.approx(-1)
    assert ActiveSet(cache_bytes=True).cache_bytes == 1
