import numpy as np
import pytest

from mpcsolve import InfeasibleError, LinearModel, MPCController, Status, plants
from tests.conftest import A, B
from tests.oracles.linear_oracle import Oracle


def test_simulate_equals_a_loop_of_steps_and_leaves_the_controller_alone(integrator):
    mpc, twin, x = integrator(), integrator(), np.array([3.0, 0.0])
    mpc.step([-1, 0])
    before, loop = mpc.solution_, mpc.simulate(x, 30, x_ref=[1, 0])
    for k in range(30):
        np.testing.assert_allclose(loop.x[k], x, atol=1e-12)
        x = np.array(A) @ x + np.array(B) @ twin.step(x, x_ref=[1, 0])
    assert mpc.solution_ is before
    assert loop.t == pytest.approx(0.1 * np.arange(31)) and loop.u.shape == (30, 1)
    assert loop.cost == pytest.approx(0.5 * ((loop.x[1:] - [1, 0]) ** 2).sum() + 0.5 * (loop.u**2).sum())
    assert loop.status == [Status.SOLVED] * 30 and (loop.solve_time > 0).all() and loop.iterations[0] > 0


def test_the_plant_can_be_another_model_or_a_function(integrator):
    weak = LinearModel(A, 0.5 * np.array(B))
    on_model = integrator().simulate([3, 0], 10, plant=weak)
    on_function = integrator().simulate([3, 0], 10, plant=lambda x, u: weak.A @ x + weak.B @ u)
    np.testing.assert_allclose(on_model.x, on_function.x)
    assert on_model.x[1, 1] == pytest.approx(-0.05)


def test_references_in_time():
    follower = MPCController(3, Q=1).fit(LinearModel(0, 1, dt=0.5))
    assert follower.simulate(0, 3, x_ref=lambda t: t).x[1:, 0] == pytest.approx([0, 0.5, 1])
    assert follower.simulate(0, 3, x_ref=lambda t: t, preview=True).x[1:, 0] == pytest.approx([0.5, 1, 1.5])
    assert follower.simulate(0, 3, x_ref=[[4], [5]]).x[1:, 0] == pytest.approx([4, 5, 5])


def test_a_failure_says_at_which_step(integrator):
    with pytest.raises(InfeasibleError) as error:
        integrator(x_max=[1, None]).simulate([0, 0], 9, plant=lambda x, u: x + np.array([0.6, 0]))
    assert "step 2" in error.value.__notes__[0]
    with pytest.raises(ValueError, match="the plant's state after step 0 must be finite"):
        integrator().simulate([0, 0], 9, plant=lambda x, u: [np.nan, 0])


def test_too_many_steps_are_refused(integrator):
    with pytest.raises(ValueError, match="memory_limit"):
        integrator().simulate([0, 0], 10**12)


def test_the_progress_bar_shows_on_request(integrator, capsys):
    integrator().simulate([1, 0], 7)
    assert not capsys.readouterr().err
    integrator().simulate([1, 0], 7, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("plant", [plants.aircraft, plants.linear_quadrotor, plants.mass_chain])
def test_each_plant_reaches_its_bounds_with_clarabels_inputs(plant):
    benchmark = plant()
    loop, oracle = benchmark.run(), Oracle(benchmark.model, benchmark.settings)
    assert loop.iterations.any()
    for k in range(0, benchmark.steps, 5):
        np.testing.assert_allclose(loop.u[k], oracle.solve(loop.x[k], x_ref=loop.x_ref[k]).u[0], atol=1e-3)


def test_the_aircraft_has_its_unstable_pole():
    model = plants.aircraft().model
    assert np.log(np.abs(np.linalg.eigvals(model.A)).max()) / model.dt == pytest.approx(5.45, abs=0.01)


def test_the_quadrotor_reaches_its_power_limit_and_keeps_it():
    u = plants.linear_quadrotor().run().u
    assert (u[:, 0] + np.abs(u[:, 1:]).sum(axis=1)).max() == pytest.approx(2, abs=1e-9)
