import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mpcsolve import LeastSquaresCost, LinearConstraint, LinearModel, MPCController, NonlinearModel, Status
from mpcsolve.backends import NewtonStepBackend, Riccati
from mpcsolve.solvers import ActiveSet, Auto
from tests.conftest import A, B
from tests.generators.random_plants import random_case
from tests.outcomes import solved
from tests.reformulation.test_nonlinear_features import STEP, combined, model_of
from tests.tiers import quick_first

CHOICES = [{}, {"solver": "interior_point"}, {"solver": Auto(ActiveSet(9000))}, {"solver": "aihs"}, {"solver": "rti"}]
CHOICES += [{"backend": name} for name in ("sparse_lu", "parallel_riccati", "cyclic_reduction")]


class Counting(NewtonStepBackend):
    def __init__(self):
        self.prepared, self.fails = 0, False

    def prepare(self, problem):
        self.prepared += 1
        system = Riccati().prepare(problem)
        if self.fails:
            self.fails = False
            raise RuntimeError("no memory today")
        return system


@pytest.mark.parametrize("seed", quick_first(8, range(64)))
def test_the_result_is_that_of_a_fresh_fit(seed):
    """Each change keeps the structure but the last two, and the units move by orders of magnitude."""
    case, rng, choice = random_case(seed, tight=0, may_mix_soft=False), np.random.default_rng(seed), CHOICES[seed % 8]
    mpc, model = case.controller(**choice), case.model
    wider = {name: value + 0.1 * (-1) ** name.endswith("min") for name, value in case.params.items() if "_m" in name}
    scaled = case.in_units(
        *(10 ** rng.uniform(-3, 3, n) for n in (model.n_states, model.n_inputs, model.n_outputs, ()))
    )
    other = random_case(seed + 1000, tight=0)
    for changes, posed in (
        (wider, case),
        ({"R": 0.3, "x_ref": 1}, case),
        (dict.fromkeys(["x_ref"]) | scaled.params | {"model": scaled.model}, scaled),
        ({"u_min": None, "R_delta": None}, scaled),
        (MPCController(1).get_params() | other.params | choice | {"model": other.model}, other),
    ):
        assert mpc.update(**changes) is mpc
        every_input = posed.step | {"u_prev": np.tile(posed.step["u_prev"], (9, 1))}
        fresh = MPCController(**mpc.get_params()).fit(mpc.model_).solve(posed.x0, **posed.step)
        mpc.step(posed.x0, **every_input)
        found = mpc.solution_
        assert found.status is fresh.status is (Status.APPROXIMATE if choice == {"solver": "rti"} else Status.SOLVED)
        assert found.cost == pytest.approx(fresh.cost, rel=2e-6)


def test_the_workspace_is_kept_while_the_structure_is(integrator):
    backend = Counting()
    mpc = integrator(backend=backend, R_delta=1, x_max=[5, None], soft=10)
    prepared = backend.prepared
    mpc.update(
        Q=[3, 0], R=0, R_delta=2, u_max=0.5, x_max=[1, None], soft=3, model=(np.eye(2) + 0.1, B), on_failure="fallback"
    )
    assert backend.prepared == prepared
    mpc.update(x_max=5)
    assert backend.prepared == 2 * prepared


@pytest.mark.parametrize(
    "changes", [{"Q": 2}, {"horizon": 7}, {"solver": "interior_point"}, {"offset_free": True}], ids=str
)
def test_the_inputs_in_transit_and_the_last_solution_carry_over(integrator, changes):
    mpc = integrator(LinearModel(A, B, delay=2), du_max=0.1, x_ref=[100, 0])
    assert [mpc.step([0, 0])[0] for _ in range(2)] == pytest.approx([0.1, 0.2])
    last = mpc.solution_
    assert mpc.update(**changes).solution_ is last
    assert mpc.step([0, 0]) == pytest.approx(0.3) and mpc.solution_.x[1:3, 1] == pytest.approx([0.01, 0.03])


def test_a_rate_bound_that_is_added_starts_from_the_last_input(integrator):
    mpc = integrator()
    assert mpc.step([9, 0]) == -1 and mpc.update(du_max=0.25).step([-9, 0]) == pytest.approx(-0.75)


def test_a_bound_can_be_dropped_while_it_is_active(integrator):
    mpc = integrator(solver="active_set")
    mpc.step([9, 0])
    np.testing.assert_allclose(mpc.update(u_min=None).step([9, 0]), integrator(u_min=None).step([9, 0]))


@pytest.mark.parametrize(
    "changes", [{"Q": -1}, {"gain": 1}, {"Q": 5, "model": "plant"}, {"R": 2, "horizon": 10**9}], ids=str
)
def test_a_bad_update_changes_nothing(integrator, changes):
    mpc, twin = integrator(R_delta=1), integrator(R_delta=1)
    assert mpc.step([1, 0]) == twin.step([1, 0])
    with pytest.raises(ValueError):
        mpc.update(**changes)
    assert mpc.get_params() == twin.get_params() and mpc.step([0.1, 0]) == twin.step([0.1, 0])


def test_an_update_that_fails_half_way_is_undone(integrator):
    class Forgetful(Counting):
        def prepare(self, problem):
            system = super().prepare(problem)
            system.follows_problem = False
            return system

    mpc, twin = integrator(R_delta=1, backend=Forgetful()), integrator(R_delta=1)
    assert mpc.step([1, 0]) == twin.step([1, 0])
    mpc.backend.fails = True
    with pytest.raises(RuntimeError, match="no memory today"):
        mpc.update(Q=50)
    assert mpc.Q == 1 and mpc.step([0.1, 0]) == pytest.approx(twin.step([0.1, 0]))


def test_it_applies_what_set_params_has_left_pending(integrator):
    np.testing.assert_allclose(
        integrator().set_params(Q=3).update(R=2).step([0.1, 0]), integrator(Q=3, R=2).step([0.1, 0])
    )


def test_a_list_that_has_grown_counts_once_it_is_set_again(integrator):
    mpc = integrator(constraints=(rows := []))
    rows.append(LinearConstraint(D=1, upper=0.2))
    assert mpc.set_params(constraints=rows).update(R=0.01).step([-9, 0]) == pytest.approx(0.2)


def test_no_step_is_lost_to_an_update_on_another_thread():
    mpc = MPCController(30, 1, 1, du_max=1, x_ref=1e9).fit(LinearModel(1, 1, delay=1))
    with ThreadPoolExecutor(2) as pool:
        updates = pool.submit(lambda: [mpc.update(horizon=30 + k % 2) for k in range(20)])
        for count in range(1, 1001):
            is_last = updates.done()
            assert mpc.step(0) == pytest.approx(count)
            if is_last:
                break
        updates.result()


def test_it_keeps_no_array(integrator):
    mpc, limit = integrator(), np.array([0.5])
    mpc.update(u_max=limit)
    limit[:] = 0.1
    assert mpc.update(Q=2).step([-9, 0]) == pytest.approx(0.5)
    assert mpc.update(u_max=limit).step([-9, 0]) == pytest.approx(0.1)


@pytest.mark.parametrize(
    "choice", [{}, {"solver": "interior_point"}, {"backend": "lagged_riccati"}, {"backend": "sparse_lu"}], ids=str
)
def test_a_nonlinear_controller_takes_other_numbers_in_place(choice):
    mpc = MPCController(**combined("rates", "outputs", "soft outputs", "held", "terms"), **choice).fit(
        model_of(delay=0.27)
    )
    session, changes = (
        mpc._session,
        {"Q": [0.1, 9], "Qy": [2, 0.5], "du_max": 0.05, "y_max": [0.2, None], "soft": 300.0},
    )
    mpc.step([0.1, -0.2], **STEP)
    fresh = solved(MPCController(**mpc.get_params() | changes).fit(mpc.model_).solve([0.3, 0], **STEP))
    assert solved(mpc.update(**changes).reset().solve([0.3, 0], **STEP)).cost == pytest.approx(fresh.cost, rel=1e-9)
    assert mpc._session is session


def test_a_nonlinear_controller_keeps_its_plan_and_its_traces():
    model = NonlinearModel(lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, dt=0.1)
    settings = {"horizon": 20, "Q": 1, "R": 1, "costs": [LeastSquaresCost(lambda x: [np.sin(x[0])])]}
    mpc, changes = MPCController(**settings).fit(model), {"Q": 1.1, "constraints": LinearConstraint(D=1, lower=-0.5)}
    x = model.advance([2, 0], mpc.step([2, 0]))
    fresh = MPCController(**settings | changes).fit(model)
    np.testing.assert_allclose(mpc.update(**changes).step(x), fresh.step(x), atol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(mpc)).step(x), mpc.step(x), atol=1e-5)
    assert mpc.update(model=LinearModel(1, 1), Q=1, constraints=None).step(0.1) < 0
