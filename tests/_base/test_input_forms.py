"""The same numbers in another container or type give the same result, at every entry."""

import io
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.io import loadmat, savemat

from mpcsolve import LinearConstraint, LinearModel, MovingHorizonEstimator, MPCController, solve_nlp, solve_qp
from tests.outcomes import solved

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


def from_mat_file(array):
    savemat(file := io.BytesIO(), {"a": array})
    return loadmat(file)["a"]


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


def table(dtype):
    return lambda array: (pd.Series if array.ndim == 1 else pd.DataFrame)(array).astype(dtype)


def rows(array):
    found = list(pd.DataFrame(np.atleast_2d(array)).astype("Float64").itertuples(index=False))
    return found[0] if array.ndim == 1 else found


def records(array):
    found = pd.DataFrame(np.atleast_2d(array)).to_records(index=False)
    return found[0] if array.ndim == 1 else found


def entries(kind):
    return lambda array: np.vectorize(kind, [object])(array.astype(int).astype(object)).tolist()


FORMS = {
    "mat file": from_mat_file,
    "big-endian": lambda array: array.astype(">f8"),
    "little-endian": lambda array: array.astype(np.dtype(float).newbyteorder("<")),
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "unaligned": unaligned,
    "float32": lambda array: array.astype(">f4"),
    "long double": lambda array: array.astype(np.longdouble),
    "int8": lambda array: array.astype(np.int8),
    "matrix": np.matrix,
    "masked": np.ma.array,
    "sparse": lambda array: sparse.csr_matrix(array),
    "pandas": table(float),
    "nullable": table("Int64"),
    "named tuples": rows,
    "records": records,
    "fractions": entries(Fraction),
    "decimals": entries(Decimal),
}
NUMBERS = {
    "0-d": np.array,
    "mat file": from_mat_file,
    "float32": np.float32,
    "fraction": lambda value: Fraction(str(value)),
    "decimal": lambda value: Decimal(str(value)),
}


def everything(form):
    def a(*values):
        return form(np.array(values, float))

    model = LinearModel(a([1, 1], [0, 1]), a([1, 0], [1, 1]), a([1, 0], [1, 1]), E=a([1, 0], [0, 1]), offset=a(0, 1))
    row = LinearConstraint(a([1, 1], [0, 1]), upper=a(50, 60))
    plain = MPCController(4, a([2, 1], [1, 2]), a(1, 2), u_min=a(-3, -2), constraints=row).fit(model.A, model.B)
    rich = MPCController(4, Qy=a(1, 2), R_delta=a(1, 1), x_max=a(9, 9), soft=a(5, 5), y_ref=a(1, 0)).fit(model)
    mhe = MovingHorizonEstimator(2, a(1, 2), a([2, 1], [1, 2]), x0=a(1, 0), P0=a(1, 1), G=a([1, 0], [1, 1])).fit(model)
    results = [
        plain.step(a(3, 1), x_ref=a([1, 0], [2, 0]), u_ref=a(0, 1)),
        rich.step(a(3, 1), y_ref=a([1, 0], [2, 0]), p=a(1, 2), u_prev=a(1, -1)),
        solved(rich.solve(a(3, 1), y_ref=a(2, 1), p=a([1, 2], [0, 1]))).u,
        rich.simulate(a(1, 1), 2, y_ref=a([1, 0], [2, 0]), estimator=mhe, noise=(a([1, 0], [0, 1]), a(1, 0))).u,
        [mhe.step(a(1, 2), a(0, 1), p=a(1, 1)) for _ in range(2)],
        mhe.smooth(a([1, 2], [2, 3], [3, 3]), a([0, 1], [1, 1]), p=a(1, 0)),
        solved(solve_qp(a([2, 1], [1, 2]), a(-9, 1), a([1, 1], [1, 0]), a(1, 2), lb=a(-5, -5))).x,
        solved(solve_nlp(lambda x: (x[0] - 3) ** 2 + x[1] ** 2, a(1, 1), lb=a(0, 1), ub=a(2, 4))).x,
    ]
    return np.concatenate([np.ravel(each) for each in results])


@pytest.fixture(scope="module")
def expected():
    return everything(np.array)


@pytest.mark.parametrize("form", FORMS)
def test_arrays(form, expected):
    assert_allclose(everything(FORMS[form]), expected, atol=1e-9)


@pytest.mark.parametrize("form", NUMBERS)
def test_numbers(form):
    def run(n):
        model = LinearModel.from_continuous([[0, 1], [0, -1]], [0, 1], dt=n(0.1), delay=n(0.3))
        options = {"u_max": n(2), "x_max": n(3), "soft": n(9), "tol": n(1e-7), "offset_free": n(0.5), "x_ref": n(0)}
        mpc = MPCController(n(8), n(1), n(0.5), control_horizon=n(4), max_iter=n(90), **options).fit(model)
        mhe = MovingHorizonEstimator(n(3), n(1), n(2), x0=n(0), P0=n(1)).fit(model)
        return mpc.simulate([-1, 0], n(6), estimator=mhe, u_prev=n(1)).u

    assert_allclose(run(NUMBERS[form]), run(lambda value: value), atol=1e-9)


@pytest.mark.parametrize(
    "pick",
    [
        lambda frame: frame.iloc[0],
        lambda frame: next(frame.itertuples(index=False)),
        lambda frame: namedtuple("Row", "a b")(*frame.iloc[0]),
        lambda frame: frame.to_numpy()[0],
        lambda frame: frame.iloc[0].array,
        lambda frame: list(frame.iloc[0]),
    ],
)
@pytest.mark.parametrize("dtype", ["Float64", "Int64", object])
def test_na_is_a_missing_measurement_or_bound_but_no_state(pick, dtype):
    row, model = pick(pd.DataFrame({"a": [pd.NA], "b": [4]}, dtype=dtype)), LinearModel(np.eye(2), np.eye(2))
    mhe = MovingHorizonEstimator(2, 1, 3, x0=0, P0=1).fit(model)
    assert_allclose(mhe.step(row), [0, 1], atol=1e-9)
    assert_allclose(mhe.smooth([row]), [[0, 1]], atol=1e-9)
    mpc = MPCController(1, 1, u_max=row).fit(model)
    assert_allclose(mpc.step([-9, -9]), [9, 4], atol=1e-5)
    with pytest.raises(ValueError, match="x must be"):
        mpc.step(row)


@pytest.mark.parametrize("size", [1.0, 1e12])
@pytest.mark.parametrize("delay", [0.0, 0.13])
def test_from_continuous_integrates_the_offset(size, delay):
    A, offset = np.array([[0, 1], [0, -2.0]]), np.array([0.5, -9.81])
    model = LinearModel.from_continuous(A, [0, 1], dt=0.3, E=[1, 0], offset=size * offset, delay=delay)
    exact = solve_ivp(lambda t, x: A @ x + offset, (0, 0.3), [0, 0], rtol=1e-12, atol=1e-14).y[:, -1]
    assert_allclose(model.offset, size * exact, rtol=1e-9)
    assert_allclose(model.A, LinearModel.from_continuous(A, [0, 1], dt=0.3).A, rtol=1e-13)


def test_from_continuous_takes_an_offset_for_each_stage():
    gains = 1 - np.exp([[-1.0], [-2.0]])
    assert_allclose(LinearModel.from_continuous(-1, 1, dt=1, offset=[[1], [3]]).offset, gains[0] * [[1], [3]])
    assert_allclose(LinearModel.from_continuous([[[-1]], [[-2]]], 1, dt=1, offset=2).offset, gains * [[2], [1]])
