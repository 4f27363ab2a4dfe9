"""The estimator's arguments, its lifetime, and its place in a simulation."""

import copy
import pickle
import threading
from collections import deque
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, NonlinearModel
from tests.conftest import A, B

MODEL = LinearModel(A, B, [[1, 0], [1, 1]], dt=0.1)
Y = np.array([[1, 2], [2, np.nan], [2, 3], [np.nan, np.nan], [4, 4], [5, 7], [5, 6.0]])
U = np.array([[1.0], [0], [-1], [1], [0], [2], [1]])


def build(model=MODEL, **changes):
    params = {"horizon": 3, "process_cov": 0.1, "measurement_cov": [1, 2], "x0": [0, 0], "P0": 4, "x_max": [9, 1.5]}
    return MovingHorizonEstimator(**params | changes).fit(model)


def run(estimator, rows=range(7)):
    return np.array([estimator.step(Y[k], U[k - 1]) for k in rows])


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        lambda y: y.astype(np.float32),
        lambda y: np.where(np.isnan(y), None, y).tolist(),
        lambda y: np.ma.masked_invalid(y),
        lambda y: np.asfortranarray(np.repeat(y, 2, axis=-1))[..., ::2],
        lambda y: (pd.Series if y.ndim == 1 else pd.DataFrame)(y).astype("Int64"),
        lambda y: y.reshape(len(y), -1),
        lambda y: list(np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)),
        lambda y: [None if np.isnan(each).all() else each for each in y],
        lambda y: np.where(np.isnan(y), pd.NA, y),
        lambda y: (pd.Series if y.ndim == 1 else pd.DataFrame)(np.where(np.isnan(y), pd.NA, y)),
        lambda y: deque(np.ma.masked if np.isnan(each).all() else np.ma.masked_invalid(each) for each in y),
    ],
)
def test_other_forms_of_the_data_give_the_same_result(form):
    estimator = build()
    assert np.array_equal([estimator.step(form(Y[k]), form(U[k - 1])) for k in range(7)], run(build()))
    assert np.array_equal(estimator.smooth(form(Y), form(U)), estimator.smooth(Y, U[:-1].ravel()))


def test_inputs_default_to_zero_and_one_is_held():
    estimator = build()
    assert np.array_equal(estimator.smooth(Y), estimator.smooth(Y, 0 * U))
    assert np.array_equal(estimator.smooth(Y, [*U[:-1], [np.nan]]), estimator.smooth(Y, U))
    assert np.array_equal(build().step(np.nan), build().step([None, None]))
    assert np.array_equal(estimator.smooth(Y, [2]), estimator.smooth(Y, 2 + 0 * U))
    assert np.array_equal(estimator.smooth(Y[:1], U[:0])[0], estimator.step(Y[0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"process_cov": -1}, "process_cov must be positive semidefinite"),
        ({"process_cov": [np.eye(2), [[1, 2], [2, 1]]]}, r"process_cov\[1\] must be positive semidefinite"),
        ({"process_cov": [np.eye(2), [[1, 0.5], [0, 1]]]}, r"process_cov\[1\] must be symmetric"),
        ({"process_cov": [1, 1], "G": [1, 0]}, "process_cov must be a number, a diagonal of length 1"),
        ({"measurement_cov": [1, 0]}, "measurement_cov must be positive definite"),
        ({"measurement_cov": [np.eye(2), np.ones((2, 2))]}, "measurement_cov of sample 1 must be positive definite"),
        ({"cross_cov": np.eye(2)}, "cross_cov is too large"),
        ({"cross_cov": [1, 2, 3]}, "cross_cov must be a matrix with 2 rows and 2 columns"),
        ({"G": np.eye(3)}, "G must be a matrix with 2 rows"),
        ({"x0": [0, np.nan]}, "x0 must be finite"),
        ({"P0": None}, "P0 must be a covariance"),
        ({"w_min": 1, "w_max": 0}, "w_min must not exceed w_max"),
        ({"v_max": [1, 2, 3]}, "v_max must be a number or a vector of length 2"),
        ({"solver": "rti"}, "RTI is for nonlinear models"),
        ({"solver": "aihs", "w_min": 0}, "AIHS cannot bound the noise"),
        ({"backend": "lagged_riccati"}, "LaggedRiccati is for nonlinear models"),
        ({"backend": "fast"}, "backend must be one of"),
        ({"hessian": None}, "hessian must be"),
        ({"tol": 2}, "tol is a relative error"),
    ],
)
def test_a_bad_parameter_is_named_and_the_last_fit_stays(changes, message):
    estimator = build()
    with pytest.raises(ValueError, match=message):
        estimator.set_params(**changes).fit(MODEL)
    assert np.array_equal(run(estimator), run(build()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.step([1, 2, 3]), "y must be a vector of length 2"),
        (lambda e: e.step(np.array([1, np.inf])), "y must be finite or NaN, got inf at index 1"),
        (lambda e: e.step(Y[0], np.array([np.nan])), "u must be finite"),
        (lambda e: e.step(Y[0], [1, 2]), "u must be a vector of length 1"),
        (lambda e: e.step(Y[0], p=1), "p must be None"),
        (lambda e: e.smooth(Y.T), "Y must have one row of 2 outputs per sample"),
        (lambda e: e.smooth(pd.DataFrame(np.zeros((2, 2), "M8[s]"))), "Y must be an array of real numbers"),
        (lambda e: e.smooth(Y, list(np.ma.masked_equal(U, 0))), "U must be finite"),
        (lambda e: e.reset(P0=-1), "P0 must be positive semidefinite"),
        (lambda e: e.smooth(Y[:0]), "Y must have at least one row"),
        (lambda e: e.smooth(Y, U[:4]), "U must be one vector, or 6 or 7 rows"),
        (lambda e: e.smooth(Y, x_guess=np.zeros((3, 2))), "x_guess must be one state, or one for each"),
        (lambda e: e.smooth(Y, in_parts=True), 'in_parts needs backend="mpi"'),
        (lambda e: e.smooth(Y, return_cov="yes"), "return_cov must be True or False"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_trace(call, message):
    estimator = build()
    run(estimator, range(5))
    with pytest.raises(ValueError, match=message):
        call(estimator)
    assert np.array_equal(run(estimator, [5, 6]), run(build())[5:])


def test_time_varying_arrays_must_reach_as_far_as_the_samples():
    estimator = build(LinearModel([A] * 3, B, MODEL.C), measurement_cov=[np.eye(2)] * 5)
    assert_allclose(run(estimator, range(4)), run(build(measurement_cov=1), range(4)), atol=1e-12)
    for call in lambda: estimator.step(Y[4]), lambda: estimator.smooth(Y[:5]):
        with pytest.raises(ValueError, match="A varies with time and must have 4 entries for 5 samples, got 3"):
            call()


def test_before_fit_and_before_a_step():
    unfitted = MovingHorizonEstimator(3, 1, 1, x0=0, P0=1)
    with pytest.raises(ValueError, match="call fit"):
        unfitted.step(1)
    with pytest.raises(ValueError, match="call fit"):
        unfitted.reset().reset(x0=1)
    assert not hasattr(unfitted, "covariance_") and not hasattr(build(), "solution_")
    with pytest.raises(ValueError, match="a controller needs a model with inputs"):
        MPCController(3, 1, 1).fit(LinearModel(A, None))


def test_smoothing_and_reading_do_not_disturb_the_steps_and_reset_forgets_them():
    estimator, expected = build(), run(build())
    for k in range(7):
        x = estimator.step(Y[k], U[k - 1])
        assert np.array_equal(x, expected[k])
        solution, x[:] = estimator.solution_, 0
        assert np.array_equal(solution.x[-1], expected[k]) and len(solution.x) == min(k + 1, 4)
        estimator.smooth(Y[::-1]), estimator.covariance_.fill(0)
    assert expected[:, 1].max() == 1.5
    assert np.array_equal(run(estimator.reset()), expected) and np.array_equal(
        run(clone(estimator).fit(MODEL)), expected
    )


def test_reset_takes_another_prior_for_one_run():
    estimator = build()
    assert np.array_equal(run(estimator.reset([3, 1], 0.5)), run(build(x0=[3, 1], P0=0.5)))
    assert np.array_equal(run(estimator.reset()), run(build()))


def test_more_patterns_of_gaps_than_the_window_keeps():
    rng, model = np.random.default_rng(0), LinearModel(0.9, None, np.ones((8, 1)))
    record, estimator = (
        np.where(rng.random((300, 8)) < 0.5, np.nan, 1.0),
        build(model, measurement_cov=1, x0=0, x_max=None),
    )
    x, P = 0.0, 4.0
    for y in record:
        seen = np.isfinite(y).sum()
        x, P = (x / P + seen) / (1 / P + seen), 1 / (1 / P + seen)
        assert estimator.step(y) == pytest.approx(x, abs=1e-12)
        x, P = 0.9 * x, 0.81 * P + 0.1


def nonlinear():
    return NonlinearModel(lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, dt=0.1, delay=0.15)


@pytest.mark.parametrize("model", [lambda: MODEL, nonlinear])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_alike(model, duplicate):
    estimator = build(model())
    run(estimator, range(5))
    twin = duplicate(estimator)
    assert_allclose(twin.covariance_, estimator.covariance_, rtol=1e-12)
    assert_allclose(run(twin, [5, 6]), run(estimator, [5, 6]), rtol=1e-12)


@pytest.mark.parametrize(("name", "model"), [("linear", lambda: MODEL), ("nonlinear", nonlinear)])
def test_a_stored_estimator_goes_on_opening(name, model):
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "estimators" / f"{name}_1.pickle").read_bytes())
    assert_allclose(stored.solution_.x[-1], run(build(model()))[4], atol=1e-6)
    assert_allclose(run(stored, [5, 6]), run(build(model()))[5:], atol=1e-6)
    with pytest.raises(ValueError, match="newer mpcsolve"):
        stored.__setstate__(stored.__getstate__() | {"version": 99})


def test_threads_may_share_an_estimator():
    shared, serial = build(), build()
    threads = [threading.Thread(target=lambda: [shared.step(Y[0]) for _ in range(50)]) for _ in range(3)]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert_allclose(shared.step(Y[2]), [serial.step(y) for y in [*[Y[0]] * 150, Y[2]]][-1], atol=1e-9)


@pytest.mark.parametrize("delay", [0, 0.2])
def test_a_simulation_is_the_loop_that_a_user_would_write(delay):
    model = LinearModel(A, B, [1, 0], E=[0, 0.1], dt=0.1, delay=delay)
    mpc, estimator = MPCController(10, 1, 1, u_min=-1, u_max=1).fit(model), build(model, measurement_cov=0.01, G=B)
    w, v, p = np.random.default_rng(0).normal(0, 0.1, (3, 20))
    v[4:7], before = np.nan, estimator.step(3.0)
    loop = mpc.simulate([1, 0], 20, estimator=estimator, noise=(w, v), p=lambda t: p[round(10 * t)], u_prev=0.5)
    assert np.array_equal(estimator.solution_.x[-1], before)

    x, sent = np.array([1.0, 0]), [0.5] * 3
    estimator.reset()
    for k in range(20):
        estimate = estimator.step(x[0] + v[k], sent[-1], p=p[k])
        assert_allclose([loop.x[k], loop.x_estimate[k]], [x, estimate], atol=1e-9)
        sent.append(mpc.step(estimate, p=p[k], u_prev=None if k else 0.5)[0])
        x = model.A @ x + model.B[:, 0] * (sent[-1 - round(10 * delay)] + w[k]) + model.E[:, 0] * p[k]
    assert_allclose(loop.measurements[:, 0], loop.x[:, 0] + np.append(v, np.nan))


def test_drawn_noise_has_the_estimators_covariances_and_follows_the_seed(integrator):
    cross = np.array([[0.1, 0], [0, -0.2]])
    mpc, estimator = integrator(u_min=None, u_max=None), build(x_max=None, cross_cov=cross)
    loop, again, other = (
        mpc.simulate([0, 0], n, estimator=estimator, noise=True, seed=s) for n, s in ((4000, 1), (4000, 1), (5, 2))
    )
    w, v = loop.x[1:] - loop.x[:-1] @ MODEL.A.T - loop.u @ MODEL.B.T, loop.measurements - loop.x @ MODEL.C.T
    expected = np.block([[0.1 * np.eye(2), cross], [cross.T, np.diag([1, 2])]])
    assert_allclose(np.cov(np.hstack([w, v[:-1]]).T), expected, rtol=0.1, atol=0.06)
    assert np.array_equal(loop.x, again.x) and not np.array_equal(loop.x[:6], other.x)
    list(map(estimator.step, np.zeros((100, 2))))
    assert_allclose(np.cov((loop.x - loop.x_estimate).T), estimator.covariance_, rtol=0.15, atol=0.03)


def test_noise_without_an_estimator_is_on_the_state(integrator):
    mpc, v = integrator(), np.random.default_rng(0).normal(size=(5, 2))
    loop = mpc.simulate([1, 0], 5, noise=([0, 0.1], v))
    assert_allclose(loop.u, [mpc.step(x) for x in loop.x[:-1] + v])
    assert_allclose(loop.x[1:], loop.x[:-1] @ MODEL.A.T + loop.u @ MODEL.B.T + [0, 0.1])
    assert mpc.simulate([1, 0], 5, noise=False).x_estimate is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"noise": True}, "draws from the covariances of an estimator"),
        (lambda: {"noise": 0.1}, "noise must be True, or the pair"),
        (lambda: {"noise": (np.zeros((3, 2)), None)}, "the w of noise must have a row for each of the 5 steps"),
        (lambda: {"noise": (None, np.nan)}, "the v of noise must be finite"),
        (lambda: {"estimator": "kalman"}, "estimator must be a fitted MovingHorizonEstimator"),
        (lambda: {"estimator": clone(build())}, "call fit"),
        (lambda: {"estimator": build(LinearModel(A, B, dt=0.2))}, "must have the sizes and the dt"),
        (lambda: {"estimator": build(), "noise": True, "seed": "one"}, "seed must be"),
    ],
)
def test_bad_sensing_is_named(integrator, options, message):
    with pytest.raises(ValueError, match=message):
        integrator().simulate([0, 0], 5, **options())


def test_the_plot_has_the_estimate_and_the_measurements_beside_the_truth(integrator, tmp_path):
    loop = integrator().simulate([1, 0], 30, estimator=build(), noise=True, seed=0)
    panels = {
        ax.get_ylabel(): {line.get_label(): line.get_ydata() for line in ax.lines}
        for ax in loop.plot(tmp_path / "a.png").axes
    }
    assert np.array_equal(panels["x[1]"]["estimate"], loop.x_estimate[:, 1]) and "measurement" not in panels["x[1]"]
    assert np.array_equal([panels[name]["measurement"] for name in ("x[0]", "y[1]")], loop.measurements.T)
