"""An integrator beyond its stability limit earns one warning, and a sound one none. Warnings are errors here."""

import re
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from mpcsolve import MovingHorizonEstimator, MPCController, NonlinearModel, Status

UNSTABLE = "beyond its stability limit"


def lag(x, u, p):
    return [x[1] - x[0], p[0] * (u[0] - x[1])]


def spring(x, u, p):
    return [x[1], p[0] ** 2 * (u[0] - x[0]) - 0.02 * p[0] * x[1]]


def growth(x, u, p):
    return [p[0] * x[0] + u[0], -x[1]]


def model_of(f, integrator="rk4", **options):
    return NonlinearModel(f, 2, 1, dt=0.1, n_params=1, integrator=integrator, **options)


def warnings_of(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


BEYOND = [
    *((lag, name, rate) for name, rate in (("euler", 21), ("euler", 20), ("heun", 22), ("rk4", 29), ("rk4", 400))),
    *((spring, name, rate) for name, rate in (("euler", 8), ("heun", 15), ("rk4", 31), ("reverse_rk4", 24))),
    (growth, "reverse_euler", 15),
    (growth, "reverse_euler", 40),
]
WITHIN = [
    *((lag, name, rate) for name, rate in (("euler", 19), ("heun", 19), ("rk4", 27), ("reverse_heun", 1e3))),
    *((spring, name, rate) for name, rate in (("euler", 3), ("heun", 6), ("rk4", 27), ("reverse_euler", 1e3))),
    *((growth, name, 5) for name in ("euler", "rk4", "reverse_euler", "reverse_rk4")),
]


@pytest.mark.parametrize(("f", "integrator", "rate"), BEYOND)
def test_advance_warns_once_and_names_substeps_that_do(f, integrator, rate):
    model = model_of(f, integrator)
    (message,) = warnings_of(lambda: [model.advance([1, k], 1, rate) for k in range(50)])
    assert f'integrator="{integrator}"' in message
    mended = model_of(f, integrator, substeps=int(re.search(r"Use substeps=(\d+)", message)[1]))
    found = np.column_stack([mended.advance(x, 0, rate) for x in np.eye(2)])
    exact = expm(0.1 * np.column_stack([f(x, [0], [rate]) for x in np.eye(2)]))
    radius, true_radius = (np.abs(np.linalg.eigvals(each)).max() for each in (found, exact))
    assert radius <= 1.1 * max(true_radius, 1) ** 2


@pytest.mark.parametrize(("f", "integrator", "rate"), WITHIN)
def test_a_sound_integrator_earns_no_warning(f, integrator, rate):
    mpc = MPCController(5, 1, 1, p=rate).fit(model_of(f, integrator))
    assert warnings_of(lambda: mpc.simulate([1, 1], 10)) == []


@pytest.mark.parametrize("options", [{}, {"solver": "rti"}, {"R_delta": 1}, {"backend": "lagged_riccati"}], ids=str)
@pytest.mark.parametrize(("f", "integrator", "slow", "fast"), [(lag, "rk4", 10, 32), (spring, "euler", 1, 8)])
def test_a_controller_warns_in_the_step_whose_plan_meets_a_stiff_parameter(f, integrator, slow, fast, options):
    mpc = MPCController(5, 1, 1, p=slow, **options).fit(model_of(f, integrator))
    for _ in range(100):
        mpc.step([1, 0])
    (message,) = warnings_of(lambda: [mpc.step([1, 0], p=[slow, slow, slow, fast]) for _ in range(3)])
    assert UNSTABLE in message


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_stiffness_at_some_states_is_found_in_any_units(unit):
    model = NonlinearModel(lambda x, u: unit * (u - (x / unit) ** 3), 1, 1, dt=0.1, integrator="euler")
    mpc = MPCController(10, unit**-2, 1e-3).fit(model)
    assert warnings_of(lambda: mpc.simulate(0, 20, x_ref=unit, u_ref=1)) == []
    (message,) = warnings_of(lambda: mpc.simulate(unit, 20, x_ref=3 * unit, u_ref=27))
    assert UNSTABLE in message


def test_a_warning_that_is_an_error_leaves_the_controller_as_it_was():
    mpc = MPCController(5, 1, 1, p=10).fit(model_of(lag))
    mpc.step([1, 0])
    before = mpc.solution_
    for _ in range(2):
        with pytest.raises(RuntimeWarning, match=UNSTABLE):
            mpc.step([1, 0], p=32)
    assert mpc.solution_ is before


def test_a_simulated_plant_warns_though_the_controller_is_sound():
    mpc = MPCController(5, 1, 1, p=32).fit(model_of(lag, substeps=3))
    with pytest.warns(RuntimeWarning, match="substeps=1 is " + UNSTABLE):
        mpc.simulate([1, 0], 2, plant=model_of(lag))


def test_a_fraction_of_delay_shortens_the_substeps():
    assert warnings_of(lambda: MPCController(5, 1, 1, p=40).fit(model_of(lag, delay=0.15)).step([1, 0])) == []
    with pytest.warns(RuntimeWarning, match=UNSTABLE):
        MPCController(5, 1, 1, p=40).fit(model_of(lag, delay=0.11)).step([1, 0])


def test_a_failure_names_the_integrator():
    plan = MPCController(10, 1, 1, u_min=-1, u_max=1, x_max=2, x_min=-2, p=200).fit(model_of(lag)).solve([0, 1.5])
    assert plan.status is not Status.SOLVED
    assert UNSTABLE in plan.message


def test_an_estimator_warns():
    estimator = MovingHorizonEstimator(4, 1, 1, x0=0, P0=1).fit(model_of(lag))
    assert warnings_of(lambda: [estimator.step([1, 1], 1, p=10) for _ in range(8)]) == []
    assert len(warnings_of(lambda: [estimator.step([1, 1], 1, p=32) for _ in range(8)])) == 1
    with pytest.warns(RuntimeWarning, match=UNSTABLE):
        estimator.fit(model_of(lag)).smooth(np.ones((6, 2)), np.ones((5, 1)), p=32)


def test_a_tank_that_begins_to_fill_is_no_alarm():
    tank = NonlinearModel(lambda x, u: u - 0.1 * np.sqrt(x), 1, 1, dt=1, integrator="euler")
    assert warnings_of(lambda: tank.advance(1e-9, 1)) == []


@pytest.mark.parametrize(("conduction", "n_warnings"), [(0.45, 0), (0.6, 1)])
def test_a_large_sparse_plant_is_judged_by_its_fastest_mode(conduction, n_warnings):
    def ring(x, u):
        return conduction * (np.roll(x, 1) + np.roll(x, -1) - 2 * x) + np.eye(80)[0] * u[0]

    model = NonlinearModel(ring, 80, 1, dt=1, integrator="euler")
    assert len(warnings_of(lambda: model.advance(np.ones(80), 1))) == n_warnings
    assert len(warnings_of(lambda: MPCController(3, 1, 1, backend="jacobi").fit(model).step(np.ones(80)))) == n_warnings


@pytest.mark.parametrize("integrator", ["euler", "rk4", "reverse_heun"])
def test_very_many_substeps_are_refused_before_anything_is_built(integrator):
    model = NonlinearModel(lambda x, u: u - x, 1, 1, dt=1, integrator=integrator, substeps=20_000)
    for unfitted in MPCController(5, 1, 1), MovingHorizonEstimator(5, 1, 1, x0=0, P0=1):
        with pytest.raises(ValueError, match="substeps=20000 is too many"):
            unfitted.fit(model)


def test_advance_takes_more_substeps_than_can_be_compiled():
    model = NonlinearModel(lambda x, u: u - x, 1, 1, dt=1, integrator="euler", substeps=20_000)
    assert model.advance(1, 0) == pytest.approx((1 - 1 / 20_000) ** 20_000, rel=1e-10)
