"""The features of the linear controller on a nonlinear plant, against IPOPT on the documented equations."""

import copy

import casadi
import numpy as np
import pytest

from mpcsolve import (
    InfeasibleError,
    LeastSquaresCost,
    LinearModel,
    MPCController,
    NonlinearConstraint,
    NonlinearModel,
    Status,
    compare,
)
from mpcsolve.backends import LaggedRiccati
from tests.oracles.linear_oracle import per_stage
from tests.outcomes import solved

N, DT = 12, 0.1
SETTINGS = {
    "rates": {"R_delta": [2, 0.5], "du_min": -0.3, "du_max": 0.3},
    "outputs": {"Qy": [[5, 1], [1, 2]], "y_max": [0.45, None]},
    "soft outputs": {"y_min": [None, 0.3], "soft": 20.0},
    "held": {"control_horizon": 4},
    "terms": {
        "costs": [LeastSquaresCost(lambda x, u: [u[0] * u[1]]), LeastSquaresCost(lambda x: [x[0] ** 2], terminal=True)],
        "constraints": [NonlinearConstraint(lambda x, u: [u[0] ** 2 + u[1] ** 2], upper=1.5)],
    },
    "mixed": {"constraints": [NonlinearConstraint(lambda x, u: [u[0] * (1 + x[1] ** 2)], upper=0.8)]},
}
STEP = {"y_ref": [[0.2, 0.0], [0.5, 0.1], [0.8, 0.2]], "p": np.linspace(0, 0.3, N), "u_prev": [0.1, -0.2]}
STEP |= {"x_ref": np.linspace([0, 0], [1, 0], N), "u_ref": [[0.3, 0], [0, 0.1]]}


def pendulum(x, u, p):
    return [x[1] + 0.3 * u[1], -np.sin(x[0]) - 0.2 * x[1] + u[0] * np.cos(0.5 * x[0]) + p[0]]


def tip(x, u, p):
    return [np.sin(x[0]), x[1] + 0.2 * x[0] ** 2 + p[0]]


def model_of(integrator="heun", delay=0.0):
    return NonlinearModel(pendulum, 2, 2, dt=DT, n_params=1, output=tip, integrator=integrator, delay=delay)


def ipopt(params, integrator, delay, x0):
    """The least cost and its inputs. The stages are written out, with no remembered input and no prediction."""
    opti, get, (whole, fraction) = casadi.Opti(), params.get, divmod(delay / DT + 1e-12, 1)
    x, u = [casadi.DM(x0)] + [opti.variable(2) for _ in range(N)], [opti.variable(2) for _ in range(N)]
    rows = {name: per_stage(STEP[name], N, size) for name, size in (("x_ref", 2), ("u_ref", 2), ("y_ref", 2), ("p", 1))}

    def sent(k):
        return u[int(k)] if k >= 0 else casadi.DM(STEP["u_prev"])

    def slope(x, u, p):
        return casadi.vertcat(x[1] + 0.3 * u[1], -casadi.sin(x[0]) - 0.2 * x[1] + u[0] * casadi.cos(0.5 * x[0]) + p)

    def heun(x, u, p, h):
        return x + h / 2 * (slope(x, u, p) + slope(x + h * slope(x, u, p), u, p))

    def square(error, weight):
        weight = np.asarray(0.0 if weight is None else weight, float)
        return casadi.bilin(casadi.DM(weight if weight.ndim == 2 else weight * np.eye(2)), error) / 2

    cost = 0
    for k in range(N):
        p, older, newer = rows["p"][k, 0], sent(k - whole - 1), sent(k - whole)
        if integrator == "heun":
            opti.subject_to(x[k + 1] == heun(heun(x[k], older, p, fraction * DT), newer, p, (1 - fraction) * DT))
        else:
            opti.subject_to(heun(heun(x[k + 1], newer, p, (fraction - 1) * DT), older, p, -fraction * DT) == x[k])
        y, rate = casadi.vertcat(casadi.sin(x[k + 1][0]), x[k + 1][1] + 0.2 * x[k + 1][0] ** 2 + p), u[k] - sent(k - 1)
        cost += square(x[k + 1] - rows["x_ref"][k], get("Q")) + square(y - rows["y_ref"][k], get("Qy"))
        cost += square(u[k] - rows["u_ref"][k], get("R")) + square(rate, get("R_delta"))
        if k >= get("control_horizon", N):
            opti.subject_to(rate == 0)
        elif "du_max" in params:
            opti.subject_to(opti.bounded(-0.3, rate, 0.3))
        if "y_max" in params and "soft" not in params:
            opti.subject_to(y[0] <= 0.45)
        for excess in [0.3 - y[1]] * ("y_min" in params) + [y[0] - 0.45] * ({"y_max", "soft"} <= params.keys()):
            violation = opti.variable()
            opti.subject_to(excess <= violation)
            cost += 10 * violation**2
        for each in get("constraints", []):
            opti.subject_to(each.g(x[k], u[k])[0] <= each.upper)
        cost += ((u[k][0] * u[k][1]) ** 2 + (k == N - 1) * x[N][0] ** 4) / 2 * ("costs" in params)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    result = opti.solve()
    return result.value(cost), np.array([result.value(each) for each in u])


def combined(*names):
    return {"horizon": N, "Q": [3, 1], "R": [0.2, 0.5]} | {k: v for name in names for k, v in SETTINGS[name].items()}


@pytest.mark.parametrize(
    ("names", "integrator", "delay"),
    [
        *(((name,), "heun", 0) for name in ("rates", "outputs", "soft outputs", "held")),
        ((), "heun", 0.3),
        ((), "reverse_heun", 0.04),
        (("rates", "outputs", "held", "terms"), "heun", 0.27),
        (("rates", "outputs", "soft outputs", "held", "terms"), "reverse_heun", 0.3),
        (("rates", "outputs", "held", "mixed"), "reverse_heun", 0.24),
    ],
    ids=str,
)
def test_the_plan_is_ipopts(names, integrator, delay):
    params, x0, model = combined(*names), [0.1, -0.2], model_of(integrator, delay)
    cost, u = ipopt(params, integrator, delay, x0)
    for choice in {}, {"solver": "interior_point"}, {"backend": LaggedRiccati(3, approximate_inverse=True)}:
        solution = MPCController(**params, **choice).fit(model).solve(x0, **STEP)
        assert solution.status is Status.SOLVED and solution.cost == pytest.approx(cost, rel=2e-6)
        np.testing.assert_allclose(solution.u, u, atol=2e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("integrator", ["heun", "reverse_heun"])
def test_a_loop_is_that_of_the_other_solvers(integrator):
    params = combined("rates", "outputs", "soft outputs", "held", "terms") | {"p": 0.1, "y_ref": [0.4, 0.3]}
    mpc = MPCController(**params).fit(model_of(integrator, 0.27))
    rows = compare(mpc, [0.1, 0], 8)
    assert all(row.solved.all() and row.errors.max() < 1e-3 for row in rows.values()) and len(rows) == 3
    loop = mpc.simulate([0.1, 0], 40)
    assert loop.iterations[1:].mean() < 3
    assert mpc.update(solver="rti").simulate([0.1, 0], 40).cost == pytest.approx(loop.cost, rel=1e-2)


@pytest.mark.parametrize("solver", ["auto", "rti"])
def test_a_copy_continues_as_the_original_does(solver):
    mpc = MPCController(**combined("rates", "held"), p=0, solver=solver).fit(model_of(delay=0.27))
    for _ in range(3):
        mpc.step([0.5, 0])
    twin = copy.deepcopy(mpc)
    for x in [0.4, 0.1], [0.3, 0.1]:
        np.testing.assert_allclose(twin.step(x), mpc.step(x), atol=1e-9)


@pytest.mark.parametrize("integrator", ["rk4", "reverse_rk4"])
def test_a_linear_plant_written_as_a_function_has_the_linear_infinite_horizon(integrator):
    A, B, C = np.array([[0, 1], [-1, -0.3]]), np.array([[0.0], [1]]), np.array([[1, 0.5]])
    sampling = {"dt": 0.1, "delay": 0.63}
    function = NonlinearModel(
        lambda x, u: A @ x + B @ u + [0, 0.2],
        2,
        1,
        output=lambda x: C @ x + 1,
        integrator=integrator,
        substeps=2,
        **sampling,
    )
    mpc = MPCController(4, R=0.01, Qy=1, R_delta=1, Qf="dare")
    expected = solved(mpc.fit(LinearModel.from_continuous(A, B, C, E=[0, 1], **sampling)).solve([1, 0], y_ref=2, p=0.2))
    found = solved(mpc.fit(function).solve([1, 0], y_ref=3, x_ref=[0.5, 0]))
    np.testing.assert_allclose(found.u, expected.u, atol=1e-5)
    assert found.cost == pytest.approx(expected.cost, rel=1e-5)


def test_rate_bounds_are_per_sample_when_samples_are_shorter_than_stages():
    mpc = MPCController(N, 100, 0.01, du_max=0.01, x_ref=[2, 0], p=0, sample_time=DT / 5).fit(model_of())
    np.testing.assert_allclose(solved(mpc.solve([0, 0])).u[:3, 0], [0.01, 0.06, 0.11], atol=1e-7)
    np.testing.assert_allclose(mpc.simulate([0, 0], 3).u[:, 0], [0.01, 0.02, 0.03], atol=1e-7)


def test_a_conflict_names_what_holds_the_plan_back_too():
    mpc = MPCController(N, 1, 1, du_min=-0.01, du_max=0.01, y_max=[0.3, None], p=0).fit(model_of())
    with pytest.raises(
        InfeasibleError, match=r"locally infeasible.*y_max of output 0 .* du_min of input 0 at stages 0"
    ):
        mpc.step([0.2, 1])


def test_an_output_that_uses_the_input_is_refused_only_where_it_would_count():
    model = NonlinearModel(lambda x, u: u - x, 1, 1, dt=0.1, output=lambda x, u: x + u)
    loop = MPCController(5, 1, 1).fit(model).simulate(1, 3)
    np.testing.assert_allclose(loop.y[:-1], loop.x[:-1] + loop.u)
    with pytest.raises(ValueError, match="output that does not use u"):
        MPCController(5, Qy=1).fit(model)
