"""python-control and scipy.signal."""

import control
import numpy as np
import pytest
from scipy import signal

from mpcsolve import InfeasibleError, LinearModel, MPCController
from tests.conftest import A, B

NAMES = {"states": ["position", "speed"], "inputs": ["push"], "outputs": ["gap"]}
SPRING = [[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]]


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, [1, 0], 0, 0.1),
        signal.StateSpace(A, B, [1, 0], 0, dt=0.1),
        signal.dlti(A, B, [1, 0], 0),
        control.ss(A, B, [1, 0], 0, True),
    ],
)
def test_a_discrete_system_is_its_matrices(system):
    mpc = MPCController(20, Qy=1, R=0.1)
    expected = mpc.fit(LinearModel(A, B, [1, 0])).simulate([1, 0], 5)
    np.testing.assert_array_equal(mpc.fit(system).simulate([1, 0], 5, plant=system).u, expected.u)
    assert mpc.model_.dt == (None if system.dt is True else 0.1)


@pytest.mark.parametrize(
    "system",
    [
        control.ss(*SPRING, 0),
        control.tf(1, [1, 0.2, 1]),
        signal.lti([1], [1, 0.2, 1]),
        signal.lti([1], [1, 0.2, 1]).to_zpk(),
    ],
)
def test_a_continuous_system_is_sampled(system):
    mpc = MPCController(20, Qy=1, R_delta=1, y_ref=1)
    expected = mpc.fit(LinearModel.from_continuous(*SPRING, dt=0.1, delay=0.25)).simulate([0, 0], 30)
    np.testing.assert_allclose(
        mpc.fit(LinearModel.from_system(system, dt=0.1, delay=0.25)).simulate([0, 0], 30).y, expected.y, atol=1e-9
    )


def test_the_names_reach_the_plot_and_the_disturbances_are_split_off(tmp_path):
    system = control.ss(SPRING[0], [[0, 0], [2, 1]], SPRING[2], 0, **NAMES | {"inputs": ["wind", "push"]})
    model, expected = LinearModel.from_system(system, dt=0.1, disturbances="wind"), control.c2d(system, 0.1)
    np.testing.assert_allclose(np.hstack([model.E, model.B]), expected.B)
    figure = MPCController(5, 1, 1).fit(model).simulate([1, 0], 5).plot(tmp_path / "loop.png")
    assert [axes.get_ylabel() for axes in figure.axes][:3] == ["gap = position", "speed", "push"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MPCController(5).fit(control.ss(*SPRING, 0)), r"continuous time.*from_system\(system, dt="),
        (lambda: MPCController(5).fit(control.ss(*SPRING, 0.5, 0.1)), "D must be zero.*0.5"),
        (lambda: MPCController(5).fit(signal.dlti([1, 0], [1, 0.5])), "D must be zero"),
        (lambda: MPCController(5).fit(control.tf(2, 1, 0.1)), "at least one state"),
        (lambda: MPCController(5).fit(control.nlsys(lambda t, x, u, p: u, states=1, inputs=1)), "NonlinearModel"),
        (lambda: LinearModel.from_system(control.ss(*SPRING, 0, 0.1), dt=0.2), "own 0.1, got 0.2"),
        (lambda: LinearModel.from_system(control.ss(*SPRING, 0, 0.1), disturbances=[0]), "some, but not all"),
        (lambda: LinearModel.from_system(control.ss(*SPRING, 0, 0.1), disturbances="rain"), "some, but not all"),
        (lambda: LinearModel.from_system(A), "got list"),
        (lambda: MPCController(5, 1, 1).fit(A, B).to_iosystem(["p"]), "signals must list"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def closed(mpc, plant, signals=()):
    measured = control.ss(plant.A, plant.B, np.eye(2), 0, 0.1, inputs=NAMES["inputs"], outputs=NAMES["states"])
    inputs = [f"{name}[0]" for name in signals]
    return control.interconnect([measured, mpc.to_iosystem(signals)], inputs=inputs, outputs=["position", "push"])


@pytest.mark.parametrize(
    "settings", [{}, {"R_delta": 1, "du_max": 0.2, "offset_free": True}, {"x_min": [0.5, None]}], ids=str
)
def test_python_control_simulates_the_same_loop(settings):
    """It also evaluates the controller at a state of zero, where the last of these is infeasible."""
    model, plant = (
        control.c2d(control.ss(*SPRING, 0, **NAMES), 0.1),
        LinearModel.from_continuous(SPRING[0], [0, 1.2], dt=0.1),
    )
    mpc = MPCController(15, R=0.1, Qy=1, u_min=0.1, u_max=3, **settings).fit(model)
    reference = np.repeat([2.0, 1.0], 15)
    expected, loop = (
        mpc.simulate([1, 0], 30, plant=plant, y_ref=lambda t: reference[round(10 * t)]),
        closed(mpc, plant, ["y_ref"]),
    )
    for _ in range(2):
        response = control.input_output_response(loop, expected.t[:-1], reference, [1, 0])
        np.testing.assert_allclose(response.outputs, [expected.x[:-1, 0], expected.u[:, 0]], atol=1e-9)
    assert not hasattr(mpc, "solution_")


def test_a_failure_inside_python_control_is_raised(integrator):
    system = integrator(x_max=1).to_iosystem(name="mpc")
    assert (system.name, system.dt, system.input_labels, system.output_labels) == (
        "mpc",
        0.1,
        ["x[0]", "x[1]"],
        ["u[0]"],
    )
    with pytest.raises(InfeasibleError):
        control.input_output_response(system, np.array([0, 0.1]), [[2, 2], [0, 0]])
