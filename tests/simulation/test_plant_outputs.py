"""Whose outputs a simulation reports and measures, and offset-free tracking from measured outputs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, NonlinearModel, ScenarioTree
from tests.tiers import quick_first

A, B, C = np.array([[0.8, 0], [0.2, 0.9]]), np.array([[0.2], [0]]), np.array([[0, 1.0]])
MODEL = LinearModel(A, B, C)


def controller(model=MODEL, **params):
    return MPCController(**{"horizon": 12, "Qy": 1, "R_delta": 1, "y_ref": 1} | params).fit(model)


def estimator(model=MODEL, **params):
    return MovingHorizonEstimator(2, **{"process_cov": 1e-3, "measurement_cov": 1e-2, "x0": 0, "P0": 1} | params).fit(
        model
    )


def tanks(gain=1.0, leak=0.0, sensor=1.0, **options):
    def f(x, u):
        return [gain * u[0] - np.sqrt(x[0]) - leak, np.sqrt(x[0]) - 0.5 * x[1]]

    return NonlinearModel(f, 2, 1, dt=0.5, output=lambda x: [sensor * x[1]], **options)


def test_y_and_its_cost_are_the_plants():
    loop = controller(R_delta=None, R=1).simulate([0, 0], 9, plant=LinearModel(A, B, [0.5, 2]))
    assert_allclose(loop.y[:, 0], loop.x @ [0.5, 2])
    assert loop.cost == pytest.approx(0.5 * ((loop.y[1:] - 1) ** 2).sum() + 0.5 * (loop.u**2).sum())


def test_a_nonlinear_plant_is_measured_through_its_own_output():
    plant = NonlinearModel(lambda x, u: A @ x + B @ u, 2, 1, dt=1, integrator="discrete", output=lambda x: x[1] ** 3)
    loop, mhe = controller().simulate([0, 0.5], 9, plant=plant, estimator=estimator()), estimator()
    assert_allclose([loop.y, loop.measurements], [loop.x[:, 1:] ** 3] * 2)
    assert_allclose(loop.x_estimate, [mhe.step(y, u) for y, u in zip(loop.y, [None, *loop.u], strict=True)])


@pytest.mark.parametrize(
    "plant",
    [LinearModel(A, B), pickle.loads(pickle.dumps(LinearModel(A, B))), LinearModel(A, B, np.eye(2)), lambda x, u: x],
)
def test_a_plant_without_outputs_is_read_through_the_models(plant):
    loop = controller().simulate([1, 2], 3, plant=plant, estimator=estimator(LinearModel(A, B, [3, 0])))
    assert_allclose(np.hstack([loop.y, loop.measurements]), loop.x[:, ::-1] * [1, 3])


@pytest.mark.parametrize(("row", "expected"), [([0, 5], [5, 1]), ([5, 0], [1, 5])])
def test_controlled_and_measured_outputs_are_told_apart_by_the_states_that_they_read(row, expected):
    loop = controller().simulate(
        [1, 2], 3, plant=LinearModel(A, B, row), estimator=estimator(LinearModel(A, B, [1, 0]))
    )
    assert_allclose(np.hstack([loop.y, loop.measurements]), loop.x[:, ::-1] * expected)


def test_other_outputs_are_reported_if_the_controller_has_no_use_for_its_own(tmp_path):
    plant = LinearModel(A, B, np.ones((3, 2)), output_names=list("abc"))
    loop = controller(Qy=None, Q=1).simulate([1, 2], 3, plant=plant)
    assert_allclose(loop.y, loop.x @ plant.C.T)
    assert [ax.get_ylabel() for ax in loop.plot(tmp_path / "a.png").axes[:3]] == list("abc")
    with pytest.warns(RuntimeWarning, match="3 outputs are not those of the controller's"):
        assert controller().simulate([1, 2], 3, plant=plant).y.shape == (4, 1)


def test_each_output_of_a_tree_is_that_of_the_model_that_acted():
    tree = ScenarioTree([LinearModel(0, 0, 2, offset=1), LinearModel(0, 0, 3, offset=-1)], [0.5, 0.5])
    loop = controller(LinearModel(0.5, 1, 1)).simulate([0], 20, plant=tree, seed=0)
    assert set(loop.y[1:, 0]) == {2, -3}


def test_a_replaced_attribute_of_the_plant_counts():
    plant = LinearModel(A, B)
    plant.delay = 2
    assert not controller().simulate([0, 0], 3, plant=plant).x[:3].any()


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize(
    "errors", [{"offset": [0.1, 0]}, {"offset": [0, -0.05]}, {"B": 1.4 * B}, {"C": 0.8 * C}, {"A": 0.95 * A}], ids=str
)
def test_the_measured_output_reaches_its_setpoint(errors, delay):
    model, plant = LinearModel(A, B, C, delay=delay), LinearModel(**{"A": A, "B": B, "C": C} | errors, delay=delay)
    loop = controller(model, offset_free=True).simulate([0, 0], 300, plant=plant, estimator=estimator(model))
    assert_allclose(loop.x[-1] @ plant.C.T, 1, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_integrating_plant_under_a_load_comes_to_its_state_reference(unit):
    dynamics = {"A": [[0, 1 / unit], [0, 0]], "B": [0, unit], "C": [1, 0], "dt": 0.1}
    model, plant = LinearModel.from_continuous(**dynamics), LinearModel.from_continuous(**dynamics, offset=[0, -unit])
    mpc = MPCController(20, [10, unit**-2], 0.1, x_ref=[1, 0], offset_free=True).fit(model)
    mhe = estimator(model, process_cov=1.0, G=model.B, P0=[1, unit**2])
    loop = mpc.simulate([0, 0], 300, plant=plant, estimator=mhe)
    assert_allclose(np.array([loop.x[-1], loop.x_estimate[-1]]) / [1, unit], [[1, 0]] * 2, atol=1e-6)


def test_an_unmeasured_output_is_right_under_a_load_on_the_input_and_otherwise_a_warning():
    mpc, mhe = controller(offset_free=True), estimator(LinearModel(A, B, [1, 0]))
    loop = mpc.simulate([0, 0], 300, plant=LinearModel(A, 1.3 * B, offset=[0.1, 0]), estimator=mhe)
    assert_allclose(loop.y[-1], 1, atol=1e-6)
    with pytest.warns(RuntimeWarning, match=r"offset_free cannot.*y\[0\] by 0.5"):
        mpc.simulate([0, 0], 300, plant=LinearModel(A, B, offset=[0, 0.05]), estimator=mhe)


def test_the_state_alone_does_not_show_a_wrong_output():
    with pytest.warns(RuntimeWarning, match=r"y\[0\] by 0.2"):
        controller(offset_free=True).simulate([0, 0], 200, plant=LinearModel(A, B, 1.2 * C))


def test_noise_and_lost_measurements_leave_no_offset_on_average():
    rng, plant = np.random.default_rng(0), LinearModel(A, B, offset=[0.1, 0.05])
    v = np.where(rng.random(1500) < 0.3, np.nan, rng.normal(0, 0.02, 1500))
    loop = controller(offset_free=True).simulate([0, 0], 1500, plant=plant, estimator=estimator(), noise=(None, v))
    assert abs(loop.y[300:].mean() - 1) < 0.01


def test_a_right_model_is_not_disturbed():
    mpc = controller(offset_free=True)
    assert_allclose(mpc.simulate([0, 0], 30, estimator=estimator()).u, mpc.simulate([0, 0], 30).u, atol=1e-8)


@pytest.mark.parametrize("options", quick_first(1, [{}, {"integrator": "reverse_euler", "delay": 0.7}]), ids=str)
def test_a_nonlinear_plant_reaches_its_setpoint(options):
    model = tanks(**options)
    mpc = controller(model, y_ref=3, u_min=0.5, u_max=4, x_ref=[2, 3], u_ref=1.5, offset_free=True)
    mhe = estimator(model, x0=[1, 2], x_min=0.01)
    loop = mpc.simulate([1, 2], 150, plant=tanks(1.2, 0.3, 0.9, **options), estimator=mhe, u_prev=1)
    assert 0.9 * loop.x[-1, 1] == pytest.approx(3, abs=1e-4)
    loop = mpc.simulate([1, 2], 150, plant=tanks(1.2, 0.3, **options), estimator=mhe, u_prev=1)
    assert_allclose([loop.x[-1], loop.x_estimate[-1]], [[2.25, 3]] * 2, atol=1e-4)


@pytest.mark.parametrize("is_lost", [lambda k: k % 10 > 0, lambda k: (k > 500) & (k < 580)], ids=["slow", "dropout"])
def test_gaps_in_the_measurements_leave_no_ripple(is_lost):
    v, plant = np.where(is_lost(np.arange(600)), np.nan, 0.0), LinearModel(A, B, offset=[0.1, 0.05])
    loop = controller(offset_free=True).simulate([0, 0], 600, plant=plant, estimator=estimator(), noise=(None, v))
    assert_allclose(loop.y[500:], 1, atol=1e-4)
