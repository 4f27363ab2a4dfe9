import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse

from mpcsolve import LinearConstraint, LinearModel, MPCController
from mpcsolve.backends import Riccati
from tests.conftest import A, B
from tests.outcomes import solved


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda values: values,
    "tuple": tuple,
    "integers": np.array,
    "float32": lambda values: np.array(values, np.float32),
    "big-endian": lambda values: np.array(values, ">f8"),
    "fortran": lambda values: np.array(values, float, order="F"),
    "strided": lambda values: np.repeat(np.array(values, float), 2, axis=-1)[..., ::2],
    "read-only": read_only,
    "column": lambda values: np.array(values, float).reshape(len(values), -1),
    "matrix": lambda values: np.atleast_2d(np.array(values, float)).view(np.matrix),
    "sparse": lambda values: sparse.csr_matrix(np.atleast_2d(values)),
    "pandas": lambda values: pd.DataFrame(values) if np.ndim(values) == 2 else pd.Series(values),
}


def first_plan(form):
    row = LinearConstraint(form([[1, 1]]), upper=form([6]))
    mpc = MPCController(5, form([[2, 1], [1, 3]]), form([1]), u_min=form([-1]), x_max=form([9, 1]), constraints=[row])
    mpc.fit(form([[1, 1], [0, 1]]), form([[0], [1]]))
    mpc.step(form([1, -2]), x_ref=form([4, 0]), u_ref=form([1]))
    return mpc.solution_.u


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_an_array_give_the_same_plan(form):
    np.testing.assert_array_equal(first_plan(FORMS[form]), first_plan(lambda values: np.array(values, float)))


def test_a_flat_b_is_one_input(integrator):
    assert integrator(LinearModel(A, [0.005, 0.1])).step([0.1, 0]) == integrator().step([0.1, 0])


def test_the_callers_arrays_are_neither_changed_nor_kept():
    given = [np.array(values, float) for values in (A, B, [1, 2], [-0.3], [1, 0], [0.2, 0], [0.5, 0])]
    a, b, Q, u_min, default, x, x_ref = given
    before = [array.copy() for array in given]
    mpc = MPCController(10, Q, 1, u_min=u_min, x_ref=default).fit(a, b)
    expected = solved(mpc.solve([3, 0])).u
    mpc.step(x, x_ref=x_ref)
    for array, original in zip(given, before, strict=True):
        np.testing.assert_array_equal(array, original)
        array[:] = 77
    np.testing.assert_allclose(solved(mpc.solve([3, 0])).u, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number of at least 1, got 0"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**9}, "memory_limit"),
        ({"horizon": 10**400}, "horizon must be a whole number"),
        ({"tol": 10**400}, "tol must be a positive number"),
        ({"memory_limit": 1000}, "memory_limit"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite, got an eigenvalue of -1"),
        ({"Q": [1e10, -1e-3]}, "Q must be positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [1, 2, 3]}, r"Q must be .* length 2 .* got shape \(3,\)"),
        ({"R": np.nan}, "R must be finite, got nan"),
        ({"R": 1j}, "R must be an array of real numbers"),
        ({"Qf": "lqr"}, "Qf must be None, \"dare\" or a weight, got 'lqr'"),
        ({"u_min": 2}, "u_min must not exceed u_max, got 2 > 1"),
        ({"x_max": [1, np.nan]}, "x_max must not be NaN"),
        ({"soft": -1}, "soft must not be negative"),
        ({"soft": True}, "soft must be a penalty weight"),
        ({"x_ref": [1, 2, 3]}, "x_ref must be a vector of length 2"),
        (
            {"constraints": [LinearConstraint([1, 2, 3], upper=1)]},
            r"constraints\[0\].C must be a matrix with 2 columns",
        ),
        ({"constraints": ["x <= 1"]}, "constraints must be a list of mpcsolve.LinearConstraint"),
        ({"solver": "osqp"}, "solver must be one of 'auto'.* got 'osqp'"),
        ({"backend": Riccati}, r"write Riccati\(\)"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"max_iter": -1}, "max_iter must be a whole number"),
        ({"warm_start": "no"}, "warm_start must be True or False"),
    ],
)
def test_a_bad_parameter_is_named_and_the_last_fit_stays_in_force(integrator, changes, message):
    mpc = integrator()
    with pytest.raises(ValueError, match=message):
        mpc.set_params(**changes).fit(mpc.model_)
    assert mpc.step([0.1, 0]) == integrator().step([0.1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.array([np.nan, 0])}, "x must be finite, got nan at index 0"),
        ({"x": [0, np.inf]}, "x must be finite, got inf at index 1"),
        ({"x": np.zeros(3)}, r"x must be a vector of length 2, got shape \(3,\)"),
        ({"x": None}, "x must be an array of real numbers"),
        ({"x": "ab"}, "x must be an array of real numbers"),
        ({"x": [1, 0], "x_ref": np.array([[1, 0], [np.nan, 0]])}, "x_ref must be finite"),
        ({"x": [1, 0], "x_ref": np.zeros((0, 2))}, "x_ref must be a vector of length 2"),
        ({"x": [1, 0], "x_ref": [5, 0], "u_ref": np.zeros((3, 2))}, "u_ref must be a vector of length 1"),
    ],
)
def test_a_bad_step_is_named_and_the_next_is_unaffected(integrator, arguments, message):
    mpc, twin = integrator(), integrator()
    mpc.step([3, 0]), twin.step([3, 0])
    with pytest.raises(ValueError, match=message):
        mpc.step(**arguments)
    assert mpc.solution_.cost == twin.solution_.cost
    assert mpc.step([0.3, 0]) == twin.step([0.3, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MPCController(5).step([0, 0]), r"call fit\(model\) first"),
        (lambda: MPCController(5).set_params(N=3), "'N' is not a parameter"),
        (lambda: MPCController(5).fit(A), "fit takes a LinearModel"),
        (lambda: MPCController(5).fit(signal.StateSpace(A, B, [1, 0], 0)), "continuous time.*dt="),
        (lambda: MPCController(5).fit([A] * 4, B), "time-varying A must have horizon = 5 stages, got 4"),
        (lambda: MPCController(5, 1, 1, Qf="dare").fit(2, 0), "stabilise"),
        (lambda: LinearModel([[1, 2]], [1]), "A must be square"),
        (lambda: LinearModel(A, [[1], [2], [3]]), "B must be a matrix with 2 rows"),
        (lambda: LinearModel(A, B, dt=-1), "dt must be a positive number"),
        (lambda: LinearModel.from_continuous(A, B, dt=None), "dt must be a positive number, got None"),
        (lambda: LinearModel(A, B, state_names=["x"]), "state_names must be 2 strings"),
        (lambda: LinearConstraint(upper=1), "needs C, D or both"),
        (lambda: LinearConstraint([1, 0], [1], terminal=True), "D must be None in a terminal constraint"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
