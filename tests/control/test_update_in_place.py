"""New numbers of the same shapes, which `update` writes in place."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from mpcsolve import LinearConstraint, LinearModel, MPCController
from tests.generators.random_plants import random_case
from tests.generators.varying_data import varying_case
from tests.memory import traced
from tests.outcomes import solved
from tests.reformulation.test_varying_data import check
from tests.tiers import quick_first

CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
FIELDS = "x", "u", "cost", "costates", "u_multipliers", "du_multipliers", "x_multipliers", "y_multipliers"


def moved(case, rng):
    """The case with some of its numbers changed, and the arguments of `update`. Limits only widen or are soft."""
    plant, changes = dict(case.plant), {}

    def near(value, share=0.1):
        return value * (1 + share * rng.normal(size=np.shape(value)))

    for name, value in case.params.items():
        if value is None or isinstance(value, str) or rng.random() < 0.7:
            continue
        if name in ("Q", "R", "Qf", "Qy", "R_delta", "soft", "soft_l1"):
            changes[name] = np.multiply(value, rng.choice([0.01, 0.8, 1.2, 50]))
        elif name.endswith(("_min", "_max")):
            changes[name] = value + rng.uniform(0, 0.1) * (-1) ** name.endswith("min")
        elif name.endswith("_cost"):
            changes[name] = near(value)
        elif name == "constraints":
            matrices = (
                {side: near(M, 0.01) for side in "CD" if (M := getattr(each, side)) is not None} for each in value
            )
            changes[name] = [replace(each, **new) for each, new in zip(value, matrices, strict=True)]
    names = [name for name in ("A", "B", "C", "E", "offset") if name in plant and rng.random() < 0.4]
    plant |= {name: near(plant[name], 0.01) for name in names}
    case = replace(case, plant=plant, params=case.params | changes)
    return case, changes | ({"model": case.model} if names else {})


@pytest.mark.parametrize("seed", quick_first(24, range(120)))
def test_each_update_gives_the_optimum_and_leaves_the_last_plan(seed):
    case, rng = varying_case(seed) if seed % 2 else random_case(seed, may_mix_soft=False), np.random.default_rng(seed)
    choice = {"solver": "interior_point"} if seed % 6 > 3 else {}
    mpc, twin = case.controller(**choice), case.controller(**choice)
    step = case.step | {"u_prev": np.tile(case.step["u_prev"], (9, 1))}
    session = mpc._session
    for count in 1, 1, 12, 1:
        for each in [mpc, twin] * count:
            each.step(case.x0, **step)
        last = twin.solution_
        expected = [np.copy(getattr(last, name)) for name in FIELDS]
        check(case, last)
        for _ in range(20):
            other, changes = moved(case, rng)
            if other.oracle.solve(other.x0, **other.given).status == "Solved":
                case = other
                mpc.update(**changes)
                twin.update(**changes)
                break
        for name, value in zip(FIELDS, expected, strict=True):
            np.testing.assert_allclose(getattr(mpc.solution_, name), value, rtol=1e-6, atol=1e-7)
    check(case, mpc.solve(case.x0, **step))
    check(case, pickle.loads(pickle.dumps(mpc)).solve(case.x0, **step))
    has_equal_limits = seed % 2  # which part as they widen
    assert mpc._session is session or has_equal_limits


def test_new_defaults_replace_those_that_steps_go_back_to():
    settings = {"horizon": 8, "Q": 1, "R": 1, "u_min": -1, "u_max": 1, "u_cost": 0, "x_ref": [1, 0]}
    rule = LinearConstraint([0, 1], upper=1, name="speed")
    mpc = MPCController(**settings, constraints=rule).fit(*CART)
    given = {"u_max": 0.1, "u_cost": 3.0, "x_ref": [5, 0], "limits": {"speed": (None, 0.01)}}
    first = mpc.step([0, 0], **given)
    changes = {"u_max": 0.4, "u_cost": -0.2, "x_ref": [3, 0], "constraints": replace(rule, upper=0.1)}
    fresh = MPCController(**settings | changes).fit(*CART)
    for _ in range(2):
        np.testing.assert_allclose(mpc.solve([0, 0], **given).u[0], first, atol=1e-9)
        np.testing.assert_allclose(mpc.update(**changes).solve([0, 0]).u, fresh.solve([0, 0]).u, atol=1e-9)
    mpc.solve([0, 0], **given)
    np.testing.assert_allclose(mpc.solve([0, 0]).u, fresh.solve([0, 0]).u, atol=1e-9)


def test_the_input_before_the_first_follows_new_bounds():
    mpc = MPCController(5, 1, 1, u_min=-1, u_max=9, du_max=0.5, x_ref=[99, 0]).fit(*CART)
    assert mpc.update(u_min=2).step([0, 0]) == pytest.approx(2.5)
    assert mpc.update(u_min=1).reset().step([0, 0]) == pytest.approx(1.5)


def test_coefficients_that_pass_through_zero_keep_their_place():
    def changes(angle):
        row = np.round([np.cos(angle), np.sin(angle)], 12)
        model = LinearModel(CART[0] + [[0, 0], [0.01 * row[1], 0]], CART[1], C=row[::-1])
        return {"model": model, "constraints": LinearConstraint(row, D=row[1], upper=0.3, soft=100)}

    settings = {"horizon": 10, "Q": 1, "R": 0.1, "y_max": 0.4, "soft": 50, "x_ref": [2, 0]}
    mpc = MPCController(**settings).fit(*CART)
    sessions = []
    for angle in np.arange(12) * np.pi / 2:
        new = changes(angle)
        u = mpc.update(**new).step([0.2, 0.1])
        fresh = MPCController(**settings, constraints=new["constraints"]).fit(new["model"])
        np.testing.assert_allclose(u, fresh.step([0.2, 0.1]), atol=1e-8)
        sessions.append(mpc._session)
    assert all(each is sessions[1] for each in sessions[2:])


@pytest.mark.parametrize("settings", [{"Q": [1, 0], "R": 0.1}, {"Qy": 1, "R_delta": 1}, {"Q": 1}], ids=str)
def test_the_units_stay_near_those_of_a_fresh_fit_under_a_slow_drift(settings):
    def model(k):
        scale = np.array([1.15**k, 0.9**k])
        return LinearModel(CART[0] * scale[:, None] / scale, CART[1] * scale[:, None] * 1.05**k, C=[1, 0])

    mpc = MPCController(15, **settings, u_min=-1, u_max=1).fit(model(0))
    for k in range(1, 61):
        mpc.update(model=model(k))
        if k % 6 == 0:
            fresh = MPCController(**mpc.get_params()).fit(model(k))
            ratio = mpc._session.qp.program.unit / fresh._session.qp.program.unit
            assert ratio.min() > 0.3 and ratio.max() < 3
            x = [1.15**k, 0]
            assert solved(mpc.solve(x)).cost == pytest.approx(solved(fresh.solve(x)).cost, rel=1e-6)


def test_an_input_can_lose_its_effect_and_regain_it():
    mpc = MPCController(10, Q=1, u_min=-1, u_max=1).fit(*CART)
    for gain in 0.0, 1.0, 1e-9, 1.0:
        model = LinearModel(CART[0], gain * CART[1])
        fresh = MPCController(**mpc.get_params()).fit(model)
        assert solved(mpc.update(model=model).solve([1, 0])).cost == pytest.approx(fresh.solve([1, 0]).cost, rel=1e-6)


def test_the_fast_path_returns_once_the_matrices_stay():
    mpc, fresh = (MPCController(10, Q=Q, R=0.1, u_min=-1).fit(*CART) for Q in (1, 2))
    mpc.update(Q=2)
    for k in range(12):
        np.testing.assert_allclose(mpc.step([3 - 0.3 * k, 0]), fresh.step([3 - 0.3 * k, 0]), atol=1e-9)
    assert mpc._session._plan.is_pending
    np.testing.assert_allclose(mpc.solution_.x, fresh.solution_.x, atol=1e-9)
    fast_path = mpc._session._fast_path
    assert mpc.update(u_min=-0.5)._session._fast_path is fast_path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": LinearModel(1e120 * CART[0], CART[1])}, "entries below 1e100"),
        ({"model": LinearModel(2 * CART[0], 0 * CART[1])}, "feedback can stabilise"),
        ({"du_min": 0.1, "du_max": 0.4}, "must allow no change"),
        ({"R": [[[1.0]], [[-1.0]]]}, r"R\[1\] \(stage 1\) must be positive semidefinite"),
    ],
)
def test_a_refusal_changes_nothing(changes, message):
    settings = {"horizon": 8, "Q": 1, "R": 1, "du_min": -0.2, "du_max": 0.2, "control_horizon": [2, 2]}
    settings["Qf"] = "dare" if "stabilise" in message else None
    mpc, twin = (MPCController(**settings).fit(*CART).update(Q=2) for _ in range(2))
    assert mpc.step([9, 0]) == twin.step([9, 0])
    with pytest.raises(ValueError, match=message):
        mpc.update(**changes)
    assert mpc.get_params() == twin.get_params()
    np.testing.assert_array_equal(mpc.model_.A, CART[0])
    np.testing.assert_allclose(mpc.solution_.x, twin.solution_.x)
    np.testing.assert_allclose(mpc.step([8, 0]), twin.step([8, 0]))


@pytest.mark.parametrize(
    "settings", [{"Q": [1, 0.1], "R": 0.1}, {"Qy": 1, "R_delta": 1}, {"Q": [0, 1], "R": 1}], ids=str
)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_infinite_horizon_follows_small_and_large_changes(settings, unit):
    scale = np.array([1, unit])
    settings = settings | ({"Q": settings["Q"] / scale**2} if "Q" in settings else {})

    def model(stiffness, gain):
        A = CART[0] + np.array([[0, 0], [stiffness, 0]])
        return LinearModel(A * scale[:, None] / scale, gain * CART[1] * scale[:, None], C=[1, 0])

    mpc = MPCController(5, **settings, Qf="dare", y_ref=2, x_ref=[2, 0]).fit(model(-0.1, 1))
    for plant in (-0.11, 1), (0, 1.1), (0.05, 1.1), (3, -1), (-0.1, 1e-3), (-0.1, 1e-3):
        fresh = MPCController(**mpc.get_params()).fit(model(*plant))
        found, expected = (
            each.Qf_[:2, :2] * np.outer(scale, scale) for each in (mpc.update(model=model(*plant)), fresh)
        )
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())
        np.testing.assert_allclose(*(solved(each.solve([1, 0], u_prev=0)).u for each in (mpc, fresh)), 1e-6, 1e-9)


def test_the_observer_goes_on():
    settings = {"horizon": 10, "Q": 1, "R": 0.1, "offset_free": True, "x_ref": 1, "u_max": 5}
    mpc, x = MPCController(**settings).fit(0.9, 1), 0.0
    session = mpc._session
    for k in range(150):
        x = 0.9 * x + mpc.update(model=LinearModel(0.9 - 0.1 / (1 + k) ** 2, 1), R=0.2).step(x)[0] + 0.3
    assert x == pytest.approx(1, abs=1e-4) and mpc.disturbance_ == pytest.approx(0.3, abs=1e-3)
    mpc.update(x_ref=2).step(x)
    assert np.concatenate(mpc.target_) == pytest.approx([2, 0.2 - 0.3], abs=1e-3)
    assert mpc._session is session


def test_the_model_is_copied_and_its_edits_are_checked():
    mpc, model = MPCController(5, 1, 1).fit(*CART), LinearModel(*CART)
    assert not np.shares_memory(mpc.update(model=model).model_.A, model.A)
    model.B = [np.nan, 1]
    with pytest.raises(ValueError, match="B must be finite"):
        mpc.update(model=model)
    mpc.model_.B = 2 * CART[1]
    np.testing.assert_allclose(mpc.update().step([1, 0]), MPCController(5, 1, 1).fit(CART[0], 2 * CART[1]).step([1, 0]))


def test_memory_stays_flat():
    mpc = MPCController(10, Qy=1, R_delta=1, u_min=-1, y_max=2).fit(LinearModel(*CART, delay=1))

    def run(count):
        for k in range(count):
            model = LinearModel(CART[0], CART[1] * (1 + k % 7), delay=1)
            mpc.update(model=model, **{"R_delta": 1 + k % 3, "u_min": -1 - k % 2} if k % 5 == 0 else {}).step([1, 0])

    run(35)
    assert traced(lambda: run(500))[0] < 70_000  # the last update's parts, and what the interpreter's caches hold
