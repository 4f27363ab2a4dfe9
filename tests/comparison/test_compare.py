import math
import pickle

import numpy as np
import pytest
import qpsolvers

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, compare, plants
from mpcsolve.solvers import InteriorPoint

CART = LinearModel([[1, 0.1], [0, 1]], [0.005, 0.1], dt=0.1)
PEERS = ["osqp", "qpoases", "daqp", "clarabel"]


def cart(model=CART, **settings):
    return MPCController(10, [10, 1], 0.1, **{"u_min": -1, "u_max": 1} | settings).fit(model)


def intercept(monkeypatch, replacement):
    """Route qpsolvers' solves through `replacement(solve, problem, **options)`."""
    solve = qpsolvers.solve_problem
    monkeypatch.setattr(qpsolvers, "solve_problem", lambda problem, **options: replacement(solve, problem, **options))


def test_the_default_table(capfd, tmp_path):
    aircraft = plants.aircraft()
    table = compare(aircraft.controller(), aircraft.x0, 55, x_ref=aircraft.x_ref)
    assert capfd.readouterr() == ("", "")
    assert list(table) == ["mpcsolve", "osqp", "qpoases"]
    np.testing.assert_allclose(table.closed_loop.u, aircraft.run(55).u, atol=1e-9)
    assert table["mpcsolve"].ratio == 1 and table["mpcsolve"].error < 1e-8
    for row in table.values():
        assert row.failures == 0 and row.errors.shape == (55,) and row.error == row.errors.max() < 1e-2
        assert (row.mean, row.median, row.worst) == (row.times.mean(), np.median(row.times), row.times.max())
        assert row.ratio == row.mean / table["mpcsolve"].mean
        assert row.label in str(table)
    assert ("CasADi" in table["qpoases"].label) == ("qpoases" not in qpsolvers.available_solvers)
    assert str(table) == repr(table) and "afresh" in str(table).splitlines()[-1]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    table.plot(tmp_path / "table.png")
    assert (tmp_path / "table.png").stat().st_size


@pytest.mark.parametrize(
    "settings",
    [
        {"u_min": None, "u_max": None},
        {"x_min": [None, -0.3]},
        {"x_min": [None, -0.2], "soft": 5},
        {"x_max": [0.5, None], "soft_l1": 5},
        {"constraints": LinearConstraint([0, 1], lower=0, upper=0, terminal=True)},
        {"constraints": LinearConstraint([0, 2], [1], lower=-1.2, upper=1.2)},
        {"model": LinearModel([CART.A * (1 + 0.01 * k) for k in range(10)], CART.B, offset=[0.01, 0.02])},
    ],
    ids=["free", "hard", "soft", "l1", "terminal", "mixed", "varying"],
)
def test_every_form_of_the_problem_has_the_same_solution(settings):
    table = compare(cart(tol=1e-8, **settings), [0.6, 0], 8, PEERS)
    for row in table.values():
        assert row.failures == 0 and row.error < 1e-4, table


def test_dense_solvers_stay_accurate_on_an_unstable_plant_with_a_long_horizon():
    mpc = MPCController(60, 1, 1, u_min=-1.2, u_max=1.2, x_max=0.5, soft=10).fit(2.0, 1.0)
    table = compare(mpc, [1.0], 5, ["daqp", "qpoases"])
    assert table.closed_loop.u[0] == pytest.approx(-1.2)
    assert all(row.failures == 0 and row.error < 1e-6 for row in table.values()), table


@pytest.mark.parametrize("preview", [False, True])
def test_all_solvers_see_the_same_noisy_references_and_plant(preview):
    random = np.random.default_rng(0)
    table = compare(
        cart(),
        [0, 0],
        6,
        "DAQP",
        plant=lambda x, u: CART.A @ x + CART.B @ u + 0.01 * random.normal(size=2),
        x_ref=lambda t: 0.05 * random.normal(size=2),
        u_ref=np.linspace(0, 0.5, 12),
        preview=preview,
    )
    assert table["mpcsolve"].error < 1e-7 and table["daqp"].error < 1e-7


def test_the_controller_is_not_its_own_judge():
    table = compare(cart(solver=InteriorPoint(polish=False), tol=1e-2), [1, 0], 10, [])
    assert list(table) == ["mpcsolve"] and table["mpcsolve"].error > 1e-8


def test_the_controller_is_left_as_it_was():
    mpc = cart()
    mpc.step([1, 0])
    before = mpc.solution_
    mpc.set_params(R=100)  # takes effect only at the next fit
    table = compare(mpc, [0.1, 0], 3, ["daqp"])
    assert mpc.solution_ is before
    np.testing.assert_allclose(table.closed_loop.u, cart().simulate([0.1, 0], 3).u)


def test_peers_get_the_tolerance_a_warm_up_and_a_warm_start(monkeypatch):
    calls = []

    def record(solve, problem, **options):
        calls.append(options)
        return solve(problem, **options)

    intercept(monkeypatch, record)
    compare(cart(tol=1e-5), [1, 0], 3, ["osqp"])
    assert [call["initvals"] is not None for call in calls] == [False, False, True, True]
    assert all(call["eps_abs"] == call["eps_rel"] == 1e-5 for call in calls)


def test_a_peer_that_gives_up_once(monkeypatch):
    limits = iter([9999, 9999, 1, 9999])
    intercept(monkeypatch, lambda solve, problem, **options: solve(problem, **options | {"max_iter": next(limits)}))
    row = compare(cart(), [1, 0], 3, ["osqp"])["osqp"]
    assert row.solved.tolist() == [True, False, True] and row.failures == 1 and row.error < 1e-3
    assert "step 1" in row.note and "maximum iterations" in row.note


def test_a_peer_that_always_raises(monkeypatch, tmp_path):
    def refuse(solve, problem, **options):
        raise RuntimeError("no licence")

    intercept(monkeypatch, refuse)
    table = compare(cart(), [1, 0], 3, ["osqp"])
    assert table["osqp"].failures == 3 and math.isnan(table["osqp"].ratio) and math.isnan(table["osqp"].error)
    assert "RuntimeError: no licence" in str(table)
    assert "failed 3 of 3" in table.plot(tmp_path / "failed.png").axes[0].get_yticklabels()[1].get_text()


def test_a_dense_problem_above_the_memory_limit_is_skipped(tmp_path):
    mpc = MPCController(400, 1, 1, solver="interior_point", memory_limit=5e6).fit(CART)
    table = compare(mpc, [1, 0], 2, ["daqp", "clarabel"])
    assert table["daqp"].skipped and table["daqp"].failures == 0 and "memory_limit" in str(table)
    assert table["clarabel"].solved.all()
    table.plot(tmp_path / "skipped.png")


def test_a_failure_of_the_controller_is_raised():
    with pytest.raises(InfeasibleError):
        compare(cart(x_max=0.1), [1, 0], 3)


def test_progress_on_request(capsys):
    compare(cart(), [1, 0], 2, ["daqp"], progress=True)
    assert "compare" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": ["nope"]}, "solvers must name installed solvers .*osqp.*got 'nope'"),
        ({"solvers": 3}, "solvers must .*got 3"),
        ({"steps": 0}, "steps must"),
        ({"x0": [1, 2, 3]}, "x0 must"),
        ({"x_ref": [1, 2, 3]}, "x_ref must"),
        ({"plant": "cart"}, "plant must"),
        ({"controller": CART}, "controller must .*got LinearModel"),
        ({"controller": MPCController(3)}, "not fitted"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"controller": cart(), "x0": [1, 0], "steps": 3} | arguments)
