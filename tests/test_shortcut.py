"""A step that checks its plan by superposition gives what the full solve and its check give."""

import numpy as np
import pytest

from mpcsolve import InfeasibleError, LinearModel, MPCController, Status, plants
from mpcsolve.backends import Riccati, SparseLU
from mpcsolve.solvers import ActiveSet, Auto


def took_shortcut(mpc):
    return bool(mpc._session._plan.is_pending)


def random_loop(seed):
    rng = np.random.default_rng(seed)
    nx, nu = rng.integers(1, 7), rng.integers(1, 4)
    A, scale = rng.normal(size=(nx, nx)), 10.0 ** rng.uniform(-3, 3, nx) if seed % 2 else np.ones(nx)
    A *= rng.uniform(0.5, 1.3) / abs(np.linalg.eigvals(A)).max()
    model = LinearModel(scale[:, None] * A / scale, scale[:, None] * rng.normal(size=(nx, nu)))
    params = {"horizon": rng.integers(1, 25), "Q": rng.choice([0, 1, 100], nx) / scale**2, "u_min": -1, "u_max": 0.7}
    params |= {"R": rng.choice([0, 1e-3, 1]), "x_max": 1.5 * scale, "x_ref": rng.choice([0, 1]) * scale}
    params |= [{"soft": 100 / scale**2}, {"soft_l1": 10 / scale}, {"soft": 1 / scale**2, "soft_l1": 1 / scale}, {}][
        seed % 4
    ]
    params |= [{}, {"R_delta": 0.5, "du_max": 0.3}, {"Qf": 0}][seed % 3]
    return rng, model, params, scale


def test_every_accepted_input_is_that_of_a_plan_that_passes_the_full_check():
    taken = 0
    for seed in range(60):
        rng, model, params, scale = random_loop(seed)
        mpc, other = (MPCController(**params, backend=backend).fit(model) for backend in (Riccati(), SparseLU()))
        x, u = scale * rng.normal(size=len(scale)), np.zeros(model.n_inputs)
        for _ in range(8):
            if (expected := other.solve(x, u_prev=u)).status is not Status.SOLVED:
                break
            u = mpc.step(x, u_prev=u)
            taken += took_shortcut(mpc)
            found = mpc.solution_
            assert found.status is Status.SOLVED and max(found.primal_residual, found.dual_residual, found.gap) <= 1e-6
            assert found.cost == pytest.approx(expected.cost, rel=1e-5, abs=1e-12)
            np.testing.assert_array_equal(found.u[0], u)
            x = model.A @ x + model.B @ u
            np.testing.assert_allclose(found.x[1] / scale, x / scale, atol=1e-8 * max(1, abs(x / scale).max()))
    assert taken > 250


@pytest.mark.parametrize("extra", [{}, {"R_delta": 1}, {"solver": Auto(ActiveSet(cache_bytes=2000))}], ids=str)
def test_the_plan_is_that_of_its_own_step_whatever_has_been_posed_since(extra):
    def fitted():
        return MPCController(10, 1, 1, u_min=-1, u_max=1, x_max=5, **extra).fit(1.2, 1.0)

    mpc, twin = fitted(), fitted()
    for each in mpc, twin:
        each.step(0.0, x_ref=3)
        each.step(1.0, x_ref=3)
    expected = twin.solution_
    assert mpc.status_ is twin.status_ is Status.SOLVED and took_shortcut(mpc)
    other = mpc.solve(-2.0, x_ref=-1, u_ref=0.5)
    with pytest.raises(InfeasibleError):
        mpc.step(10.0, x_ref=7)
    assert mpc.solution_.cost == pytest.approx(expected.cost, rel=1e-12)
    np.testing.assert_allclose(mpc.solution_.x, expected.x, atol=1e-12)
    assert mpc.solve(-2.0, x_ref=-1, u_ref=0.5).cost == pytest.approx(other.cost, rel=1e-12)
    np.testing.assert_allclose(mpc.step(2.0), twin.step(2.0), atol=1e-12)


def test_responses_that_miss_the_optimality_conditions_are_not_trusted(monkeypatch):
    prepare = Riccati.prepare

    def sloppy(self, problem):
        system = prepare(self, problem)
        solve = system.solve

        def rounded(rhs, out):
            solve(rhs, out)
            out[:] = out.astype(np.float16)

        system.solve = rounded
        return system

    chain = plants.mass_chain(3)
    exact = chain.controller().step(chain.x0)
    monkeypatch.setattr(Riccati, "prepare", sloppy)
    mpc = chain.controller()
    np.testing.assert_allclose(mpc.step(chain.x0), exact, atol=1e-6)
    assert not took_shortcut(mpc)


def test_the_status_is_that_of_the_last_step_that_returned_an_input():
    mpc = MPCController(10, 1, 1, u_min=-1, u_max=1, x_max=5, on_failure="fallback").fit(1.2, 1.0)
    assert not hasattr(mpc, "status_")
    mpc.step(1.0)
    with pytest.warns(RuntimeWarning, match="falls back"):
        mpc.step(10.0)
    assert mpc.status_ is mpc.solution_.status is Status.INFEASIBLE
    mpc.step(1.0)
    assert mpc.status_ is Status.SOLVED and not hasattr(mpc.reset(), "status_")


def test_a_deadbeat_loop_needs_no_interior_point_method():
    mpc = plants.aircraft().controller(Q=[0, 10, 0, 10], R=0, Qf=0, horizon=10, x_ref=0)
    x = np.array([0, 0.1, 0, 1.0])
    for _ in range(20):
        x = mpc.model_.A @ x + mpc.model_.B @ mpc.step(x)
        assert mpc.solution_.method == "active_set"
    assert abs(x[[1, 3]]).max() < 1e-9
