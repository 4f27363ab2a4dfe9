"""Nonlinear estimation, against IPOPT and against the linear estimator."""

import runpy
from pathlib import Path

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpcsolve import InfeasibleError, MovingHorizonEstimator, NonlinearModel, SolverError, Status
from tests.generators.random_records import random_record
from tests.oracles.estimation_oracle import by_ipopt, kalman

DT, COUNT = 0.1, 16
G, Q, R, S = (
    np.array([[0.1], [1.0]]),
    np.array([[0.02]]),
    np.array([[0.01, 0.004], [0.004, 0.02]]),
    np.array([[0.008, 0]]),
)
PRIOR = {"x0": np.array([1.0, 0.3]), "P0": np.diag([0.5, 0.2])}
BOUNDS = {"x_min": [-np.inf, -0.9], "w_min": [-0.05], "w_max": [0.2], "v_max": [0.12, np.inf]}


def slope(x, u, p, math=np):
    return [x[1], -p[0] * math.sin(x[0]) - 0.2 * x[1] + u[0]]


def sense(x, u, p, math=np):
    return [math.sin(x[0]), p[0] * math.cos(x[0]) + 0.1 * x[1] ** 2]


def pendulum(integrator="euler"):
    return NonlinearModel(slope, 2, 1, dt=DT, n_params=1, integrator=integrator, output=sense)


def swing(count=COUNT, seed=0):
    rng, model = np.random.default_rng(seed), pendulum()
    U, p, x = rng.normal(size=(count, 1)), 1 + 0.1 * rng.random((count, 1)), [np.array([1.3, 0.0])]
    for k in range(count - 1):
        x.append(model.advance(x[-1], U[k], p[k]) + G @ rng.uniform(-0.05, 0.2, 1))
    Y = np.array([sense(x[k], None, p[k]) for k in range(count)]) + rng.uniform(-0.12, 0.12, (count, 2))
    Y[3, 0] = Y[7] = np.nan
    return np.array(x), Y, U, p


def estimator_for(model, horizon=COUNT, **options):
    return MovingHorizonEstimator(horizon, Q, R, G=G, **PRIOR | options).fit(model)


def steps(estimator, Y, U, p):
    return np.array([estimator.step(Y[k], U[k - 1], p=p[k]) for k in range(len(Y))])


@pytest.mark.parametrize(
    ("integrator", "options"),
    [
        ("euler", {}),
        ("euler", BOUNDS),
        ("euler", BOUNDS | {"cross_cov": S}),
        ("euler", BOUNDS | {"solver": "interior_point"}),
        ("euler", BOUNDS | {"hessian": "gauss_newton"}),
        ("euler", BOUNDS | {"backend": "parallel_riccati"}),
        ("euler", BOUNDS | {"backend": "lagged_riccati"}),
        ("euler", BOUNDS | {"backend": "sparse_lu"}),
        ("reverse_euler", BOUNDS),
    ],
)
def test_it_is_ipopts_result(integrator, options):
    truth, Y, U, p = swing()

    def step(k, x, following, noise):
        at = x if integrator == "euler" else following - noise
        return x + DT * casadi.vertcat(*slope(at, U[k], p[k], casadi)) + noise - following

    cross = options.get("cross_cov", 0 * S)
    expected, cost = by_ipopt(
        step,
        lambda k, x: casadi.vertcat(*sense(x, None, p[k], casadi)),
        *(G, np.block([[Q, cross], [cross.T, R]]), *PRIOR.values(), Y, options, truth),
    )
    estimator = estimator_for(pendulum(integrator), tol=1e-8, **options)
    assert_allclose(steps(estimator, Y, U, p)[-1], expected[-1], atol=1e-6)
    for found in estimator.solution_, estimator.solve(Y, U, p=p), estimator.solve(Y, U, p=p, x_guess=truth):
        assert found.status is Status.SOLVED
        assert_allclose(found.x, expected, atol=1e-6)
        assert_allclose(found.cost, cost, rtol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "rti"])
@pytest.mark.parametrize("features", [["correlated", "missing"], ["few channels", "known start"]], ids=str)
def test_a_linear_function_gives_the_kalman_filter(features, solver):
    record = random_record(2, features)
    (A, B, C, G, joint), nw = (
        (each[0] for each in (record.A, record.B, record.C, record.G, record.joint)),
        record.G.shape[2],
    )
    model = NonlinearModel(lambda x, u: A @ x + B @ u, *B.shape, dt=1, integrator="discrete", output=lambda x: C @ x)
    options = {"x0": record.x0, "P0": record.P0, "G": G, "cross_cov": joint[:nw, nw:], "solver": solver}
    estimator = MovingHorizonEstimator(3, joint[:nw, :nw], joint[nw:, nw:], **options).fit(model)
    filtered, smoothed = kalman(record)
    for k, (x, P) in enumerate(zip(*filtered, strict=True)):
        assert_allclose(estimator.step(record.Y[k], record.U[k - 1]), x, atol=1e-8)
        assert_allclose(estimator.covariance_, P, atol=1e-8)
    for found, expected in zip(estimator.smooth(record.Y, record.U, return_cov=True), smoothed, strict=True):
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"solver": "rti"}, {"x_min": [-np.inf, -1.5]}], ids=str)
def test_a_short_window_stays_near_the_estimate_from_all_samples(options):
    _, Y, U, p = swing(80)
    whole = steps(estimator_for(pendulum(), 80, **options | {"solver": "auto"}), Y, U, p)
    short = estimator_for(pendulum(), 6, **options)
    assert np.abs(steps(short, Y, U, p) - whole)[5:].max() < 0.05
    first = steps(short.reset(), Y[:9], U, p)
    assert np.array_equal(first, steps(estimator_for(pendulum(), 6, **options), Y[:9], U, p))


def test_a_long_record_needs_no_guess():
    """The pendulum goes over the top, so a start at the prior would end in a wrong turn."""
    truth, Y, U, p = swing(600)
    assert np.ptp(truth[:, 0]) > 20
    assert np.abs(estimator_for(pendulum(), 5).smooth(Y, U, p=p) - truth)[:, 0].max() < 0.3


def test_the_bound_keeps_the_reactor_physical_where_the_extended_kalman_filter_fails(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "reactor_estimation.py"))
    assert ran["moving"].min() >= 0 and np.abs(ran["moving"] - ran["truth"])[20:].max() < 0.15
    assert ran["extended"][:, 0].max() < 0 and np.abs(ran["extended"] - ran["truth"])[-1].max() > 2


def test_the_interior_point_method_does_not_start_far_inside_a_bound_where_the_model_explodes():
    def tank(x, u):
        rate = 1e10 * x[2] * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u[0] - x[1]), 0]

    model, found = NonlinearModel(tank, 3, 1, dt=0.05, substeps=4, output=lambda x: x[:2]), []
    for solver in "auto", "interior_point":
        options = {"x0": [0.7, 325, 5], "P0": [0.1, 25, 10], "x_min": 0, "solver": solver}
        estimator = MovingHorizonEstimator(3, [1e-6, 1e-2, 0], [1e-4, 0.25], **options).fit(model)
        found.append([estimator.step([0.9, temperature], 295) for temperature in (320, 319.7, 319.5, 319.4, 319.2)])
    assert_allclose(*found, rtol=1e-5)


def test_failures_are_reported_and_leave_no_trace():
    _, Y, U, p = swing()
    estimator, twin = (estimator_for(pendulum(), 4, **BOUNDS) for _ in range(2))
    steps(estimator, Y[:8], U, p), steps(twin, Y[:8], U, p)
    with pytest.raises(InfeasibleError, match=r"near the best one found.*v_max of output 0 at sample 8"):
        estimator.step([3, 0], U[7], p=p[8])
    assert_allclose(estimator.covariance_, twin.covariance_, rtol=1e-12)
    assert np.array_equal(estimator.step(Y[8], U[7], p=p[8]), twin.step(Y[8], U[7], p=p[8]))
    root = NonlinearModel(lambda x: [0 * x[0]], 1, 0, dt=1, output=lambda x: [np.sqrt(x[0])])
    with pytest.raises(SolverError, match="finite"):
        MovingHorizonEstimator(2, 1, 1, x0=-5, P0=1).fit(root).step(1.0)
    assert MovingHorizonEstimator(2, 1, 1e-6, x0=-5, P0=1, x_min=0).fit(root).step(2.0) == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: pendulum("reverse_euler"), {"cross_cov": S}, "cross_cov needs an explicit integrator"),
        (lambda: NonlinearModel(slope, 2, 1, dt=1, n_params=1, output=lambda x, u: x + u), {}, "does not use u"),
        (lambda: NonlinearModel(slope, 2, 1, dt=1, n_params=1, output=lambda x: []), {}, "a model with outputs"),
        (pendulum, {"solver": "aihs"}, "needs a linear problem"),
    ],
)
def test_what_cannot_be_estimated_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        estimator_for(model(), **options)


def test_parameters_must_be_given_for_every_sample():
    estimator, (_, Y, U, p) = estimator_for(pendulum()), swing()
    with pytest.raises(ValueError, match="p must be given"):
        estimator.step(Y[0])
    with pytest.raises(ValueError, match="p must be one vector, or 16 rows"):
        estimator.smooth(Y, U, p=p[:-1])
