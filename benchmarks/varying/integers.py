"""Time closed loops with on/off inputs against DAQP's branch and bound, and one with a linear cost against HiGHS.

All solvers get the same states, take turns, and must find the same optimal cost. Each step counts with its least time.
"""

import argparse
import gc
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter

import daqp
import numpy as np
from scipy import optimize

import mpcsolve
from benchmarks.cases import Array, Case, Rows
from benchmarks.condensed_form import MovingBounds, condensed_form
from benchmarks.peers import TOLERANCE
from mpcsolve import LinearModel, plants

BINARY = 16
STEPS, STEPS_PER_EPISODE = 120, 20

# A step returns the plan's inputs only when asked, so that this is not timed.
Step = Callable[[int, Array], Callable[[], Array]]


def _case(name: str, model: LinearModel, horizon: int, Q: Array, R: Array, box: Array, **changes: object) -> Case:
    """Inputs from zero to one, and episodes that start within the box about the reference."""
    rng = np.random.default_rng(0)
    nx, nu = model.n_states, model.n_inputs
    x_ref = np.asarray(changes.pop("x_ref", np.zeros(nx)))
    case = Case(
        name=name,
        A=model.A,
        B=model.B,
        offset=np.zeros(nx),
        Q=np.diag(Q),
        R=np.diag(R),
        Qf=np.diag(Q),
        horizon=horizon,
        u_min=np.zeros(nu),
        u_max=np.ones(nu),
        x_min=np.full(nx, -np.inf),
        x_max=np.full(nx, np.inf),
        soft=None,
        rows=Rows.none(nx, nu),
        terminal_rows=Rows.none(nx, nu),
        steps=STEPS,
        resets={k: x_ref + box * rng.uniform(-1, 1, nx) for k in range(0, STEPS, STEPS_PER_EPISODE)},
        x_ref=np.tile(x_ref, (STEPS, 1)),
        u_ref=np.zeros(nu),
    )
    return replace(case, **changes)  # type: ignore[arg-type]


def cases() -> list[tuple[Case, list[int]]]:
    """Each with its whole inputs."""
    one = np.ones
    thrusters = LinearModel.from_continuous([[0, 1], [0, 0]], [[0, 0], [1, -1]], dt=0.25)
    converter = LinearModel.from_continuous([[-0.05, -1 / 3], [1 / 7, -1 / 7]], [[1 / 3], [0]], dt=0.5)
    tanks = LinearModel([[0.9, 0, 0], [0.1, 0.88, 0], [0, 0.12, 0.9]], [[0.3, 0], [0, 0.2], [0, 0]])
    masses = plants.mass_chain(3).model
    rng = np.random.default_rng(1)
    A = rng.normal(size=(8, 8))
    mixed = LinearModel(0.95 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(8, 4)))
    speed = {"x_min": np.array([-np.inf, -1.0]), "x_max": np.array([np.inf, 1.0])}
    level = {"x_ref": np.array([1.3, 1.8, 2.1]), "x_max": np.array([2.4, 2.6, np.inf])}
    free = {"u_min": np.array([0, 0, -0.5, -0.5]), "u_max": np.array([1, 1, 0.5, 0.5])}
    converters = (
        _case(
            "buck converter", converter, horizon, np.array([0.1, 10]), 0.01 * one(1), 0.4 * one(2), x_ref=0.4 * one(2)
        )
        for horizon in (10, 20)
    )
    return [
        *((case, [0]) for case in converters),
        (_case("thrusters", thrusters, 5, np.array([5.0, 1]), 0.2 * one(2), np.array([3, 0.7])), [0, 1]),
        (
            _case("thrusters, speed limit", thrusters, 10, np.array([5.0, 1]), one(2), np.array([3, 0.7]), **speed),
            [0, 1],
        ),
        (_case("three tanks, level limits", tanks, 8, one(3), 0.02 * one(2), 0.7 * one(3), **level), [0, 1]),
        (_case("masses, on/off forces", masses, 10, one(6), 0.1 * one(2), 2 * one(6)), [0, 1]),
        (
            _case("8 states, 2 of 4 inputs whole", mixed, 8, one(8), 0.1 * one(4), 3 * one(8), x_ref=one(8), **free),
            [0, 1],
        ),
    ]


def _ours(controller: mpcsolve.MPCController, given: Callable[[int], dict[str, Array]] | None = None) -> Step:
    def plan() -> Array:
        assert controller.status_ is mpcsolve.Status.SOLVED, controller.solution_.message
        return controller.solution_.u

    def step(k: int, x: Array) -> Callable[[], Array]:
        controller.step(x, **given(k)) if given else controller.step(x)  # type: ignore[arg-type]
        return plan

    controller.reset()
    return step


def _daqp(case: Case, whole: list[int]) -> Step:
    """A binary constraint of DAQP's is at one of its two bounds, so a step only moves the bounds."""
    qp = condensed_form(case)
    count = case.horizon * case.n_inputs
    sense = np.zeros(len(qp.lower), np.intc)
    sense[:count].reshape(case.horizon, -1)[:, whole] = BINARY
    bounds = MovingBounds(qp, case)
    model = daqp.Model()
    model.settings = {"primal_tol": TOLERANCE, "rel_subopt": TOLERANCE, "iter_limit": 10**8}
    model.setup(qp.H, None, qp.G, qp.upper, qp.lower, sense)

    def step(k: int, x: Array) -> Callable[[], Array]:
        bounds.update(x, None)
        model.update(None, None, None, bounds.upper, bounds.lower)
        w, _, flag, _ = model.solve()
        bounds.first_input(w)
        assert flag > 0, f"DAQP's exit flag is {flag}"
        return lambda: (w + qp.lower[:count] - bounds.lower[:count]).reshape(case.horizon, -1)

    return step


def _cost(case: Case, x: Array, inputs: Array) -> float:
    cost = 0.0
    for u in inputs:
        x = case.A @ x + case.B @ u
        cost += 0.5 * ((x - case.x_ref[0]) @ case.Q @ (x - case.x_ref[0]) + u @ case.R @ u)
    return cost


def _race(
    starts: Sequence[Callable[[], Step]], states: Array, cost: Callable[[int, Array, Array], float], repeats: int
) -> Array:
    """The seconds of each solver at each step."""
    seconds = np.full((len(starts), len(states)), np.inf)
    costs = np.zeros(seconds.shape)
    gc.disable()
    for _ in range(repeats):
        for index, start in enumerate(starts):
            step = start()
            for k, x in enumerate(states):
                begin = perf_counter()
                plan = step(k, x)
                seconds[index, k] = min(seconds[index, k], perf_counter() - begin)
                costs[index, k] = cost(k, x, plan())
    gc.enable()
    np.testing.assert_allclose(costs[0], costs[1], rtol=3 * TOLERANCE, err_msg="the optimal costs differ")
    return seconds


def against_daqp(case: Case, whole: list[int], repeats: int) -> None:
    controller = case.controller(integer_inputs=whole, tol=TOLERANCE, max_iter=10**8)
    states, nodes, x = [], [], case.resets[0]
    for k in range(case.steps):
        states.append(x := case.resets.get(k, x))
        x = case.A @ x + case.B @ controller.step(x)
        nodes.append(controller.solution_.iterations)
    starts = [lambda: _ours(controller), lambda: _daqp(case, whole)]
    seconds = _race(starts, np.array(states), lambda k, x, u: _cost(case, x, u), repeats)
    _print_row(case.name, case.horizon * len(whole), nodes, "DAQP", seconds)


def against_highs(horizon: int, repeats: int) -> None:
    """A house with hourly prices and a soft comfort band, whose heat pump is on or off, beside a dearer heater."""
    A, B = np.array([[0.82, 0.12], [0.04, 0.955]]), np.array([[1.6, 0.5], [0.1, 0.0]])
    E = 1 - A.sum(axis=1, keepdims=True)
    steps, penalty = 24, 5.0
    hours = np.arange(steps + horizon)
    outside = 4 + 4 * np.sin((hours - 9) * np.pi / 12)
    price = 0.25 + 0.1 * np.sin((hours - 4) * np.pi / 6) + 0.04 * np.random.default_rng(2).normal(size=len(hours))
    prices = np.outer(price, [1.0, 0.9])
    comfort = np.where((hours + 1) % 24 < 7, 17.0, 20.0)
    model = LinearModel(A, B, [[1, 0]], E=E)
    limits = {"u_min": 0, "u_max": 1, "y_min": 17, "y_max": 23, "soft_l1": penalty}
    controller = mpcsolve.MPCController(horizon, u_cost=0, **limits, integer_inputs=[0], max_iter=10**8).fit(model)

    def given(k: int) -> dict[str, Array]:
        ahead = slice(k, k + horizon)
        return {"p": outside[ahead], "u_cost": prices[ahead], "y_min": comfort[ahead]}

    # The room's temperatures are  from_state x + from_inputs u + from_outside p.
    powers = np.array([np.linalg.matrix_power(A, k)[0] for k in range(horizon + 1)])
    lag = np.subtract.outer(np.arange(horizon), np.arange(horizon))
    from_inputs, from_outside = (((powers @ M)[lag] * (lag >= 0)[..., None]).reshape(horizon, -1) for M in (B, E))
    matrix = np.block([[from_inputs, np.eye(horizon)], [-from_inputs, np.eye(horizon)]])
    is_whole = np.append(np.tile([1, 0], horizon), np.zeros(horizon))
    box = optimize.Bounds(0, np.append(np.ones(2 * horizon), np.full(horizon, np.inf)))

    def unheated(k: int, x: Array) -> Array:
        return powers[1:] @ x + from_outside @ outside[k : k + horizon]

    def highs(k: int, x: Array) -> Callable[[], Array]:
        free = unheated(k, x)
        rows = optimize.LinearConstraint(matrix, np.append(comfort[k : k + horizon] - free, free - 23))
        costs = np.append(prices[k : k + horizon], np.full(horizon, penalty))
        options = {"mip_rel_gap": TOLERANCE}
        result = optimize.milp(costs, constraints=rows, integrality=is_whole, bounds=box, options=options)
        return lambda: result.x[: 2 * horizon].reshape(horizon, 2)

    def cost(k: int, x: Array, u: Array) -> float:
        y = unheated(k, x) + from_inputs @ u.ravel()
        return (prices[k : k + horizon] * u).sum() + penalty * np.abs(y - y.clip(comfort[k : k + horizon], 23)).sum()

    states, nodes = [np.array([19.0, 18.0])], []
    for k in range(steps):
        states.append(A @ states[k] + B @ controller.step(states[k], **given(k)) + E[:, 0] * outside[k])  # type: ignore[arg-type]
        nodes.append(controller.solution_.iterations)
    seconds = _race([lambda: _ours(controller, given), lambda: highs], np.array(states[:-1]), cost, repeats)
    _print_row("heat pump, linear cost", horizon, nodes, "HiGHS", seconds)


def _print_row(name: str, count: int, nodes: list[int], peer: str, seconds: Array) -> None:
    ours, theirs = (f"{1e6 * each.mean():,.0f} ({1e6 * each.max():,.0f})" for each in seconds)
    ratio = seconds[1].mean() / seconds[0].mean()
    print(f"| {name} | {count} | {np.mean(nodes):,.0f} | {ours} | {peer} | {theirs} | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.varying.integers", description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--heat-pump", type=int, nargs="*", default=[24], metavar="N", help="its horizons")
    args = parser.parse_args()
    print("| plant | binary inputs | nodes | mpcsolve, mean (worst) µs | peer | mean (worst) µs | times as fast |")
    print("| --- | ---: | ---: | ---: | --- | ---: | ---: |")
    for case, whole in cases():
        against_daqp(case, whole, args.repeats)
    for horizon in args.heat_pump:
        against_highs(horizon, min(args.repeats, 2))


if __name__ == "__main__":
    main()
