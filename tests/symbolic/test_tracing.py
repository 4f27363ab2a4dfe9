"""A traced function must compute what NumPy computes, or be refused."""

import math
import pickle
import threading
import warnings

import casadi
import numpy as np
import pytest
from scipy import special
from scipy.linalg import expm

from mpcsolve import NonlinearModel
from mpcsolve.symbolic.graph import LOCK, Graph
from mpcsolve.symbolic.scalars import ELEMENTWISE
from mpcsolve.symbolic.tracing import trace

A = np.array([[0.0, 1.0, 2.0], [-3.0, 0.5, 0.0], [1.0, 0.0, -1.0]])


def unpacked(x, u):
    a, b, c = x
    first, *rest = u
    return [a * first, b / rest[0], -c]


def filled(x, u):
    out = np.zeros_like(x)
    out[0], out[1:] = x[1] * u[0], np.cos(x[:2])
    out[2] += u[1]
    out *= 2
    return out


def accumulated(x, u):
    total = kept = x[0]
    total += u[0]
    total **= 2
    out = np.zeros(2, dtype=object)
    out[1] = total
    return [kept, out]


def overwritten(x, u):
    x[0] = 2.0
    return x * u[0]


def mechanical(x, u):
    M = np.array([[2 + np.cos(x[0]), 0.3], [0.3, 1.0]])
    return np.linalg.solve(M, u - M @ x[1:])


IDIOMS = {
    "matrix product": lambda x, u: A @ x + x @ A + A[:, :2].dot(u) + np.dot(A, x),
    "inner and outer products": lambda x, u: [x @ x, x.T @ A @ x, np.inner(u, u), np.outer(x, u)[2], np.kron(u, x)],
    "slices and concatenation": lambda x, u: np.concatenate([x[::-1], np.sin(x[:2]) * u, [x[-1], 1.0]]),
    "stacks": lambda x, u: np.hstack([x, u[0], np.stack([u, x[1:]]).T.ravel(), np.append(u, 2), np.r_[x[0], u]]),
    "array of scalars": lambda x, u: np.sin(np.array([x[0], u[1]])) + np.array([x[1], 1]) * x[2],
    "block matrix": lambda x, u: np.linalg.inv(np.block([[2 + x[0] ** 2, u[0]], [0.0, 3.0]])) @ np.ones(2),
    "cross product": lambda x, u: np.cross(x, A @ x) + np.cross([0, 0, 1], x),
    "reductions": lambda x, u: [x.sum(), np.sum(x**2), sum(u), np.prod(x), x.mean(), np.max(x), x.min(), np.cumsum(x)],
    "extremes of a matrix": lambda x, u: [
        np.max(np.outer(x, u), keepdims=True)[0, 0],
        np.outer(x, u).min(keepdims=True)[0, 0],
        np.min(np.outer(x, u), axis=(0, 1)),
        np.outer(x, u).max(axis=1),
        np.max(x[0]),
    ],
    "norms": lambda x, u: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)],
    "determinant": lambda x, u: [np.linalg.det(np.diag(x) + A), np.trace(np.outer(x, x))],
    "selection": lambda x, u: [np.where((x > 0) & ~(x > 1) | (x < -1), x, -2 * x), np.where(u[0] >= 0, 1, x[0])],
    "clipping": lambda x, u: [np.clip(x, -0.5, 0.5), x.clip(0, 1), np.clip(u[0], None, 0), np.maximum(u, [0, x[0]])],
    "lookup table": lambda x, u: np.interp(x, [-1, 0, 0.5], [3, -1, 2]),
    "polynomial": lambda x, u: [np.polyval([1, -2, 3], x[0]), np.polyval([2, 1], u), np.diff(x), np.roll(x, 1)],
    "powers": lambda x, u: [x**2, x**-1, 2**x, abs(x[0]) ** 1.5, abs(x[1]) ** u[0], x[0] ** 3],
    "wrapping": lambda x, u: [(5 * x + np.pi) % (2 * np.pi), x // 0.3, 1 % x[0]],
    "comparisons as numbers": lambda x, u: [(x > 0) * x, 1.0 * (u[0] < u[1])],
    "NumPy scalars": lambda x, u: [np.float64(2) * x[0], x[1] * np.float32(0.5), np.int64(3) - u[0], x[0] * A[0], 7],
    "table with a jump": lambda x, u: np.interp(x, [-1, 0, 0, 0.5], [3, -1, 5, 2], left=7, right=8),
    "several cases": lambda x, u: np.select([x < -1, x < 0.5], [x, 2 * x], default=u[0]),
    "guarded roots": lambda x, u: [np.sqrt(2 * np.maximum(x, 0)), np.clip(u, 0, 1) ** 1.5],
    "scalars": lambda x, u: [x[0] if np.isscalar(x[0]) else u[0]],
    "unpacking": unpacked,
    "filling": filled,
    "accumulation": accumulated,
    "writing to the argument": overwritten,
    "linear solve": mechanical,
}


@pytest.mark.parametrize("f", IDIOMS.values(), ids=IDIOMS)
def test_numpy_idioms_mean_what_they_mean_on_numbers(f):
    graph, rng = trace("f", f, (3, 2, 0)), np.random.default_rng(0)
    for _ in range(10):
        x, u = rng.normal(size=3), rng.normal(size=2)
        expected = np.hstack([np.ravel(part) for part in f(x.copy(), u)]).astype(float)
        np.testing.assert_allclose(graph(x, u), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", sorted(ELEMENTWISE.keys() - {"clip"}))
def test_each_universal_function(name):
    function = getattr(np, name, None) or getattr(special, name)
    is_logical = "bitwise" in name or name == "invert"

    def f(x, u):
        return function(*(each > 0 if is_logical else each for each in (x, u)[: function.nin]))

    x, u = np.array([-2.5, -0.7, 0.0, 0.3, 0.5, 1.5, 2.0]), np.array([0.4, -0.2, 0.7, 0.3, -1.5, 1.0, 3.0])
    accuracy = 1e-5 if name == "erfinv" else 1e-13  # of CasADi's interpreter; the compiled code has its own test
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(trace("f", f, (7, 7, 0))(x, u), f(x, u).astype(float), rtol=accuracy, atol=1e-15)


def test_a_nan_passes_through_a_clamp():
    graph = trace("f", lambda x, u: [np.clip(np.log(x), -1, 1), np.maximum(u, np.sqrt(x))], (1, 1, 0))
    assert np.isnan(graph(-1, 0)).all()


@pytest.mark.parametrize("seed", range(5))
def test_linear_solves_are_as_accurate_as_lapack_in_any_scaling(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.8)
    matrix[0, 0], scale = 0.0, 10 ** rng.uniform(-5, 5, (2, 5))
    scaled, solution = scale[0, :, None] * matrix * scale[1], rng.normal(size=5) / scale[1]
    graph = trace(
        "f", lambda x, u: [np.linalg.solve(x.reshape(5, 5), u), np.linalg.inv(x.reshape(5, 5)) @ u], (25, 5, 0)
    )
    np.testing.assert_allclose(graph(scaled.ravel(), scaled @ solution), np.tile(solution, 2), rtol=1e-8)


def test_an_argument_with_a_default_keeps_it_unless_it_is_named_u_or_p():
    x, u, p = [5.0], [2.0], [3.0]
    assert trace("g", lambda x, centre=1.0: x - centre, (1, 1, 1))(x, u, p) == 4
    assert trace("g", lambda x, v, mass=10.0: x + v * mass, (1, 1, 1))(x, u, p) == 25
    assert trace("g", lambda x, u=0.0, p=0.0: x + u * p, (1, 1, 1))(x, u, p) == 11
    assert trace("g", lambda *all: sum(all), (1, 1, 1))(x, u, p) == 10


def swallowing(x, u):
    try:
        return [math.exp(x[0])]
    except ValueError:
        return [0.0]


def into_floats(x, u):
    out = np.zeros(1)
    out[0] = x[0]
    return out


def onto_floats(x, u):
    out = np.zeros(1)
    out += x
    return out


@pytest.mark.parametrize(
    ("f", "advice"),
    [
        (lambda x, u: [1.0 if x[0] > 0 else 2.0], r"np\.where"),
        (lambda x, u: [1.0 if x[0] == 0 else 2.0], r"np\.where"),
        (lambda x, u: [1.0 if x > u else 2.0], r"np\.where"),
        (lambda x, u: [x[0] and u[0]], r"np\.where"),
        (lambda x, u: [max(x[0], 0)], r"np\.maximum"),
        (lambda x, u: np.sort(np.hstack([x, u]))[:1], r"np\.where"),
        (lambda x, u: [math.sin(x[0])], r"np\.sin\(x\) for math\.sin"),
        (lambda x, u: [math.floor(x[0])], "plain number"),
        (lambda x, u: [float(u[0])], "plain number"),
        (lambda x, u: np.asarray(x, dtype=float), "dtype=float"),
        (lambda x, u: np.maximum(np.array([x[0]]), 0), r"np\.hstack"),
        (lambda x, u: x[x > 0], "index or a mask"),
        (lambda x, u: np.divide(x, u, out=np.zeros_like(x), where=u > 0), "where="),
        (lambda x, u: np.linalg.norm(np.outer(x, u), 1, axis=(0, 1)), "without ord"),
        (swallowing, "plain number"),
        (into_floats, r"np\.zeros_like"),
        (onto_floats, r"a = a \+ b"),
        (lambda x, u: special.gamma(x), "gamma cannot be traced"),
        (lambda x, u: np.linalg.solve(np.array([[x[0]]]), np.array([u[0]])), r"np\.block"),
        (lambda x, u: [x[1]], "x of length 1"),
        (lambda x, u: None, "returned None"),
        (lambda x, u: ["x"], "real number"),
        (lambda x, u: [1j * x[0]], "real number"),
        (lambda x, u: x * np.nan, "NaN"),
        (lambda x, u: [x, u], "n_states = 1 values, got 2"),
        (lambda u, x: x, "its u would receive x"),
        (lambda x, p: x, "its p would receive u"),
        (lambda x: x, r"arguments \(x, u\)"),
        (lambda x, u, p: x, "n_params"),
        (3, "must be a function"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_advice(f, advice):
    with pytest.raises(ValueError, match=advice):
        NonlinearModel(f, 1, 1, dt=0.1)


def test_casadi_functions_and_operations_are_taken_without_warnings():
    def expected(x, u, p):
        return [x[1] * p[0], np.sin(x[0]) + u[0]]

    forms = [lambda x, u, p: casadi.vertcat(x[1] * p[0], casadi.sin(x[0]) + u[0])]
    for kind in casadi.SX, casadi.MX:
        x, u, p = kind.sym("x", 2), kind.sym("u"), kind.sym("p")
        forms.append(casadi.Function("f", [x, u, p], [casadi.vertcat(x[1] * p, casadi.sin(x[0]) + u)]))
    forms.append(lambda x, u, p: forms[1](x, u, p))
    filters = list(warnings.filters)
    for f in forms:
        model = NonlinearModel(f, 2, 1, dt=1, n_params=1, integrator="discrete")
        np.testing.assert_allclose(model.advance([0.3, 0.4], 2, 3), expected([0.3, 0.4], [2], [3]))
    assert warnings.filters == filters
    with pytest.raises(ValueError, match=r"sizes \[3, 1, 1\]"):
        NonlinearModel(forms[1], 3, 1, dt=1, n_params=1)
    table = casadi.interpolant("table", "linear", [[0, 1]], [0, 2])
    with pytest.raises(ValueError, match="f cannot be traced"):
        NonlinearModel(casadi.Function("f", [x, u], [table(x[0]) + x]), 2, 1, dt=1)


@pytest.mark.parametrize("direction", ["", "reverse_"])
@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_integrators_converge_to_the_exponential_at_their_order(name, order, direction):
    x, errors = np.array([1.0, -1.0, 0.5]), []
    for substeps in 16, 32:
        model = NonlinearModel(lambda x, u: A @ x, 3, 1, dt=0.5, integrator=direction + name, substeps=substeps)
        errors.append(np.abs(model.advance(x, 0) - expm(0.5 * A) @ x).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_reverse_euler_takes_a_stiff_step():
    model = NonlinearModel(lambda x, u: -1e6 * (x**3 - u), 1, 1, dt=1, integrator="reverse_euler")
    (following,) = model.advance(5, 8)
    assert following + 1e6 * (following**3 - 8) == pytest.approx(5, abs=1e-6)


def test_a_model_is_frozen_and_pickles_though_it_was_a_lambda():
    gain = np.array([2.0])
    model = NonlinearModel(lambda x, u: gain * np.tanh(x) + u, 1, 1, dt=0.1, output=lambda x: x**2)
    before, gain[0] = model.advance(1, 1), 5.0
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.advance(1, 1) == model.advance(1, 1) == before
    assert loaded.output([3.0]) == 9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dt": 0}, "dt"),
        ({"integrator": "rk45"}, "integrator must be one of"),
        ({"substeps": 0}, "substeps"),
        ({"substeps": 10**9}, "too many"),
        ({"substeps": 2, "integrator": "discrete"}, "substeps"),
        ({"n_params": -1}, "n_params"),
        ({"n_params": 10**9}, "can have"),
        ({"state_names": ["a", "b"]}, "state_names"),
        ({"output": 3}, "output"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        NonlinearModel(lambda x, u: u, 1, 1, **{"dt": 0.1} | options)


def test_a_thread_that_waits_to_build_a_function_does_not_block_the_one_that_is_building():
    first, second = (Graph((1,), (("input", 0), (name, 0)), (1,)) for name in ("sin", "cos"))
    values = []

    def build_both():
        with LOCK:
            waiting.start()
            waiting.join(0.2)
            values.append(second([0.0])[0])

    waiting = threading.Thread(target=lambda: values.append(first([0.0])[0]), daemon=True)
    building = threading.Thread(target=build_both, daemon=True)
    building.start()
    building.join(30)
    waiting.join(30)
    assert values == [1, 0]
