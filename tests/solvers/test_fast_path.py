"""A step that checks its plan by superposition gives what the full solve and its check give."""

import itertools
import pickle

import numpy as np
import pytest

from mpcsolve import InfeasibleError, LinearModel, MPCController, Status, plants
from mpcsolve.backends import Riccati, SparseLU
from mpcsolve.kernels.mpc.plan_recovery import STILL_PENDING
from mpcsolve.solvers import ActiveSet, Auto
from tests.conftest import A, B
from tests.outcomes import solved


def took_fast_path(mpc):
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
                assert mpc.solve(x, u_prev=u).status is expected.status is Status.INFEASIBLE, seed
                break
            u = mpc.step(x, u_prev=u)
            taken += took_fast_path(mpc)
            found = mpc.solution_
            assert found.status is Status.SOLVED and max(found.primal_residual, found.dual_residual, found.gap) <= 1e-6
            assert found.cost == pytest.approx(expected.cost, rel=1e-5, abs=1e-12)
            np.testing.assert_array_equal(found.u[0], u)
            x = model.A @ x + model.B @ u
            np.testing.assert_allclose(found.x[1] / scale, x / scale, atol=1e-8 * max(1, abs(x / scale).max()))
    assert taken > 250


@pytest.mark.thorough
@pytest.mark.parametrize("extra", [{"time_limit": 60}, {"offset_free": 0.5}, {"delay": 1}, {"delay": 3}], ids=str)
def test_guarded_steps_take_it_too_and_agree_with_the_direct_check(extra):
    taken, extra = 0, dict(extra)
    delay = extra.pop("delay", 0)
    for seed in range(24):
        rng, model, params, scale = random_loop(seed)
        model, params = LinearModel(model.A, model.B, delay=delay), params | extra | {"R": 1, "horizon": 12}
        mpc, direct = (MPCController(**params, backend=backend).fit(model) for backend in (Riccati(), SparseLU()))
        x, applied = 0.5 * scale * rng.normal(size=len(scale)), [np.zeros(model.n_inputs)] * delay
        for k in range(8):
            try:
                expected = direct.step(x)
            except InfeasibleError:
                with pytest.raises(InfeasibleError):
                    mpc.step(x)
                break
            applied.append(mpc.step(x))
            taken += took_fast_path(mpc)
            np.testing.assert_allclose(applied[-1], expected, atol=1e-6)
            if k % 3 == 2:
                mpc.solve(-x, x_ref=-scale)
                assert mpc.solution_.cost == pytest.approx(direct.solution_.cost, rel=1e-6, abs=1e-12)
                np.testing.assert_allclose(mpc.solution_.x / scale, direct.solution_.x / scale, atol=1e-5)
            x = model.A @ x + model.B @ applied.pop(0) + 0.02 * scale
    assert taken > 100


def test_a_limit_that_the_inputs_in_transit_break_is_not_overlooked():
    mpc = MPCController(10, 1, 1, x_max=1).fit(LinearModel(0.5, 1, delay=2))
    mpc.step(1.9)
    assert took_fast_path(mpc)
    with pytest.raises(InfeasibleError, match="x_max"):
        mpc.step(2.1)


def test_a_late_step_falls_back_on_a_plan_that_was_not_written_out(monkeypatch, integrator):
    mpc, plan = integrator(time_limit=60, on_failure="fallback"), solved(integrator().solve([1, -0.5])).u
    mpc.step([1, -0.5])
    assert took_fast_path(mpc)
    clock = itertools.count(0.0, 100.0)
    for module in "control.session", "solvers.deadline":
        monkeypatch.setattr(f"mpcsolve.{module}.perf_counter", clock.__next__)
    with pytest.warns(RuntimeWarning, match="time_limit"):
        assert mpc.step([0, 0]) == pytest.approx(plan[1], abs=1e-12)


def test_a_plan_that_cannot_be_written_out_does_not_revive_an_older_one(monkeypatch):
    mpc = MPCController(10, 1, 1, u_min=-1, u_max=1, x_max=5, on_failure="fallback").fit(1.2, 1.0)
    mpc.step(3.0)
    with pytest.warns(RuntimeWarning, match="the last good plan"):
        mpc.step(10.0)
    u = mpc.step(-0.5)
    with monkeypatch.context() as patch:
        patch.setattr(mpc._session._fast_path, "recover_plan", lambda: STILL_PENDING)
        patch.setattr(mpc._session.ocp.run, "solve", lambda: Status.NUMERICAL_ERROR)
        assert mpc.solution_.status is Status.NUMERICAL_ERROR
    with pytest.warns(RuntimeWarning, match="the previous input"):
        assert mpc.step(10.0) == u


@pytest.mark.parametrize("backend", ["riccati", "sparse_lu"])
def test_active_rows_that_stay_at_their_stages_are_guessed_there(backend):
    """The plant is held at one state, so each plan is the last one, and not the last one moved on."""
    mpc = MPCController(20, 1, 0.01, u_min=-1, u_max=1, backend=backend).fit(A, B)
    iterations = [(mpc.step([0.8, 0]), mpc.solution_.iterations)[1] for _ in range(4)]
    assert iterations[1] > 0 and iterations[2:] == [0, 0]
    for each in pickle.loads(pickle.dumps(mpc)), mpc.update(u_max=1):
        each.step([0.8, 0])
        assert each.solution_.iterations == 0
    mpc.reset()
    assert [(mpc.step([0.8, 0]), mpc.solution_.iterations)[1] for _ in range(4)] == iterations


def test_the_guess_moves_on_again_when_the_plant_does():
    mpc, x = MPCController(60, 1, 0.01, u_min=-1, u_max=1).fit(A, B), np.array([2.0, 0])
    for _ in range(3):
        mpc.step(x)
    assert mpc._session._plan.is_unshifted
    for _ in range(2):
        x = A @ x + B @ mpc.step(x)
    assert not mpc._session._plan.is_unshifted


@pytest.mark.parametrize("extra", [{}, {"R_delta": 1}, {"solver": Auto(ActiveSet(cache_bytes=2000))}], ids=str)
def test_the_plan_is_that_of_its_own_step_whatever_has_been_posed_since(extra):
    def fitted():
        return MPCController(10, 1, 1, u_min=-1, u_max=1, x_max=5, **extra).fit(1.2, 1.0)

    mpc, twin = fitted(), fitted()
    for each in mpc, twin:
        each.step(0.0, x_ref=3)
        each.step(1.0, x_ref=3)
    expected = twin.solution_
    assert mpc.status_ is twin.status_ is Status.SOLVED and took_fast_path(mpc)
    other = solved(mpc.solve(-2.0, x_ref=-1, u_ref=0.5))
    with pytest.raises(InfeasibleError):
        mpc.step(10.0, x_ref=7)
    assert mpc.solution_.cost == pytest.approx(expected.cost, rel=1e-12)
    np.testing.assert_allclose(mpc.solution_.x, expected.x, atol=1e-12)
    assert solved(mpc.solve(-2.0, x_ref=-1, u_ref=0.5)).cost == pytest.approx(other.cost, rel=1e-12)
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
    assert not took_fast_path(mpc)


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


@pytest.mark.parametrize("origin", [0.0, 1e4])
@pytest.mark.parametrize("extra", [{"u_cost": 0}, {"x_cost": 0}, {"u_cost": 0, "x_cost": 0, "Qy": 2}], ids=str)
def test_prices_of_any_size_take_it_only_to_plans_that_pass_the_full_check(extra, origin):
    """The cost may then be negative or zero, and it depends on the origin."""
    taken = 0
    for seed in range(16):
        rng, model, params, scale = random_loop(seed)
        shift = origin * scale
        model = LinearModel(model.A, model.B, np.diag(1 / scale), offset=shift - model.A @ shift)
        params |= extra | {"R": 1, "x_max": params["x_max"] + shift, "x_ref": params["x_ref"] + shift, "y_ref": origin}
        mpc, other = (MPCController(**params, backend=backend).fit(model) for backend in (Riccati(), SparseLU()))
        for size in 1, 1e-9, 0, 30, 1e7, 1:
            x, u_prev = shift + 0.3 * scale * rng.normal(size=len(scale)), np.zeros(model.n_inputs)
            prices = {"u_cost": rng.normal(size=(3, model.n_inputs)), "x_cost": rng.normal(size=(3, len(x))) / scale}
            prices = {name: size * rows for name, rows in prices.items() if name in extra}
            if (expected := other.solve(x, u_prev=u_prev, **prices)).status is Status.INFEASIBLE:
                continue
            u = mpc.step(x, u_prev=u_prev, **prices)
            if took_fast_path(mpc):
                taken += 1
                np.testing.assert_allclose(u, solved(expected).u[0], atol=1e-6)
            found = solved(mpc.solution_)
            assert max(found.primal_residual, found.dual_residual, found.gap) <= 1e-6
    assert taken > 40


def test_output_weights_take_it():
    model = LinearModel(A, B, [[1, 0.3], [2, 0.6]])
    mpc, other = (MPCController(12, Qy=1, R=0.1, u_max=1, backend=each).fit(model) for each in ("riccati", "sparse_lu"))
    for y_ref in [1, -1], [0.3, 7], [0, 0]:
        np.testing.assert_allclose(mpc.step([1, 0], y_ref=y_ref), other.step([1, 0], y_ref=y_ref), atol=1e-9)
        assert took_fast_path(mpc)
        assert solved(mpc.solution_).cost == pytest.approx(other.solution_.cost, rel=1e-9)


@pytest.mark.parametrize("penalty", [{"soft": 20}, {"soft_l1": 3}, {"soft": 5, "soft_l1": 1}], ids=str)
def test_a_working_set_that_stays_gives_the_same_inputs_whether_or_not_its_factor_is_kept(penalty):
    """Any other solve spoils the factor. Limits are lifted and multipliers pass their breakpoints meanwhile."""
    kept, spoilt = (MPCController(9, 1, 0.1, u_max=0.5, x_max=1, x_ref=2, **penalty).fit(0.8, 0.5) for _ in range(2))
    for k in range(60):
        given = {"x_ref": 2 + 0.1 * k, "x_max": [1, np.inf] if k % 11 == 10 else 1 + 0.002 * k}
        spoilt.solve(-5, x_ref=-1)
        np.testing.assert_array_equal(kept.step(0.9, **given), spoilt.step(0.9, **given))
        assert took_fast_path(kept) and solved(kept.solution_).iterations == spoilt.solution_.iterations
        if k == 30:
            for each in kept, spoilt:
                each.update(**{name: 2 * value for name, value in penalty.items()})


@pytest.mark.parametrize("extra", [{}, {"Qy": 0.5, "u_cost": 0.3}], ids=str)
def test_the_residuals_of_a_summed_plan_bound_those_of_the_direct_check(extra):
    n_summed = 0
    for seed in range(40):
        rng, model, params, scale = random_loop(seed)
        model = LinearModel(model.A, model.B, [1 / scale], offset=0.05 * scale)
        mpc = MPCController(**params | extra | {"R": 1}).fit(model)
        qp = mpc._session.qp
        for size in 1, 3, 1e-3, 1e4:
            try:
                mpc.step(size * scale * rng.normal(size=len(scale)))
            except InfeasibleError:
                continue
            qp.iterate.extent, is_pending = -1.0, took_fast_path(mpc)
            found = solved(mpc.solution_)
            if is_pending and qp.iterate.extent == -1.0:  # nothing has measured it
                n_summed += 1
                assert qp.check() <= 1e-9
                assert qp.iterate.primal_error <= found.primal_residual <= 1e-7
                assert qp.iterate.dual_error <= found.dual_residual <= 1e-7
                assert qp.iterate.gap_error <= found.gap <= 1e-7
                assert found.cost == pytest.approx(qp.iterate.cost, rel=1e-11)
    assert n_summed > 40
