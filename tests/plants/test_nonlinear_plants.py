"""The thesis' three plants against IPOPT, on equations that are written out again here."""

import warnings

import casadi
import numpy as np
import pytest

from mpcsolve import Status, plants
from mpcsolve.plants.iiwa import iiwa_accelerations
from mpcsolve.simulation.data_in_force import DataInForce
from mpcsolve.simulation.schedule import Schedules
from mpcsolve.simulation.stage_costs import further_costs, input_costs, state_costs
from tests.oracles.nlp_oracle import Case, Ipopt


def quadrotor(x, u, p, m):
    (a, wx, wy, wz), (roll, pitch, yaw) = (u[i] for i in range(4)), (x[i] for i in range(6, 9))
    return [
        x[1],
        a * (m.cos(roll) * m.sin(pitch) * m.cos(yaw) + m.sin(roll) * m.sin(yaw)),
        x[3],
        a * (m.cos(roll) * m.sin(pitch) * m.sin(yaw) - m.sin(roll) * m.cos(yaw)),
        x[5],
        a * m.cos(roll) * m.cos(pitch) - 9.81,
        (wx * m.cos(roll) + wy * m.sin(roll)) / m.cos(pitch),
        -wx * m.sin(roll) + wy * m.cos(roll),
        wx * m.cos(roll) * m.tan(pitch) + wy * m.sin(roll) * m.tan(pitch) + wz,
    ]


def helicopter(x, u, p, m):
    e, r = x[0], x[1]
    losses = m.vertcat(m.sin(e) * (2.356 + 0.799 * m.cos(r)), -0.858 * m.cos(e) * m.sin(r), 0)
    gains = m.blockcat([[0.719 * m.cos(r), 0], [0, 9.336], [0.327 * m.cos(e) * m.sin(r), 0]])
    thrust = 0.1188 * gains @ m.vertcat(u[0] + u[1], u[0] - u[1])
    return m.vertcat(x[3:], thrust - losses - m.DM([0.053, 0.048, 0.274]) * x[3:])


def case_of(name):
    """The arm's dynamics have a test of their own, against Pinocchio."""
    benchmark = getattr(plants, name)()
    model = benchmark.model
    f = globals().get(name) or (lambda x, u, p, m: model.f.function(x, u, casadi.DM(0, 1)))
    settings = benchmark.settings
    return benchmark, Case(f, benchmark.x0, model.n_inputs, model.dt, settings["horizon"], settings, model.integrator)


def test_the_traced_arm_is_the_rigid_body_model():
    q, qdot, tau = np.random.default_rng(0).normal(size=(3, 7))
    found = plants.manipulator().model.f(np.append(q, qdot), tau)
    np.testing.assert_allclose(found, np.append(qdot, iiwa_accelerations(q, qdot, tau)), rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "steps", "thorough_steps"),
    [("quadrotor", 300, 300), ("helicopter", 300, 18_000), ("manipulator", 12, 8000)],
)
def test_cold_starts_and_the_closed_loop_cost_what_they_cost_with_ipopt(name, steps, thorough_steps, request):
    benchmark, case = case_of(name)
    controller, dt = benchmark.controller(), benchmark.settings["sample_time"]
    reference = benchmark.x_ref or (lambda t: benchmark.settings["x_ref"])
    for t in 2.0, 31.0:
        cost = case.ipopt.solve(benchmark.x0, reference(t))[0]
        for solver in "auto", "interior_point":
            solution = benchmark.controller(solver=solver).solve(benchmark.x0, x_ref=reference(t))
            assert solution.status is Status.SOLVED and solution.cost == pytest.approx(cost, rel=1e-5)
            print(f"{name}, cold start, {solver}: {abs(solution.cost / cost - 1):.1e}")

    steps = thorough_steps if request.config.getoption("--thorough") else steps
    x, u, plan, ipopt = [benchmark.x0], [], None, Ipopt(case, is_warm=True)
    for k in range(steps):
        plan = ipopt.solve(x[-1], reference(k * dt), plan)[1:]
        u.append(plan[1][0])
        x.append(benchmark.plant.advance(x[-1], u[-1]))
    loop, x = benchmark.run(steps), np.array(x)
    formulation = controller._session.formulation
    limits = DataInForce(formulation, Schedules(formulation, [None] * 4, {}, preview=False), steps)
    cost = sum(
        state_costs(formulation, x[1:], loop.x_ref, None, None)
        + input_costs(formulation, np.array(u), loop.u_ref, u[0])
        + further_costs(formulation, limits, x, np.array(u), x, loop.p)
    )
    with warnings.catch_warnings():
        if name == "helicopter":  # Gauss-Newton steps chatter after its reference has jumped
            warnings.filterwarnings("ignore", "The real-time iteration is far")
        rti = benchmark.run(steps, solver="rti")
    print(f"{name}, closed loop: {loop.cost / cost - 1:.1e}, and by RTI {rti.cost / cost - 1:.1e}")
    assert loop.cost == pytest.approx(cost, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "rti"])
def test_the_scenarios_reach_their_references(solver):
    assert plants.quadrotor().run(solver=solver).x[-1, :6:2] == pytest.approx(1, abs=0.01)
    assert plants.helicopter().run(2900, solver=solver).x[-1, :3] == pytest.approx([0.418, 0, 1.5], abs=0.02)
    assert plants.manipulator().run(2500, solver=solver).x[-1, 1:7:2] == pytest.approx(np.pi / 2, abs=0.01)
