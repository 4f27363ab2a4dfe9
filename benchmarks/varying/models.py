"""A new time-varying model at every sample: `python -m benchmarks.varying.models`.

Our time covers making the `LinearModel`, `update` and `step`. HPIPM's covers setting each stage's A and B through
pointers that were made beforehand, and solving. Both start from the same stacks of matrices and the same states.
"""

import argparse
import ctypes
import gc
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import GRAVITY, STEPS, STEPS_PER_EPISODE, Array, Case, Rows, boxed_quadrotor
from benchmarks.peers import TOLERANCE
from benchmarks.report import environment
from mpcsolve import LinearConstraint, LinearModel, MPCController

HORIZON = 20
DT = 0.05
Step = Callable[[int, Array], Any]  # from the sample's number and state to the input


class Loop(NamedTuple):
    """`A` and `B` have a matrix for each sample, and `x` and `u` are the closed loop, solved to a tight tolerance."""

    case: Case
    A: Array
    B: Array
    x: Array
    u: Array
    n_active: Array


def speeds() -> Array:
    return 20 + 10 * np.sin(np.arange(STEPS + HORIZON) / 15)


def lateral_dynamics(speed: Array) -> tuple[Array, Array, Array]:
    """A, B and E of a car's errors in offset and heading and their rates, under steering and the road's curvature."""
    mass, inertia, ahead, behind, front, rear = 1575.0, 2875.0, 1.2, 1.6, 38_000.0, 66_000.0
    force, moment, damping = front + rear, front * ahead - rear * behind, front * ahead**2 + rear * behind**2
    A, B, E = (np.zeros((len(speed), 4, width)) for width in (4, 1, 1))
    A[:, 0, 1] = A[:, 2, 3] = 1.0
    A[:, 1, 1], A[:, 1, 2], A[:, 1, 3] = -force / mass / speed, force / mass, -moment / mass / speed
    A[:, 3, 1], A[:, 3, 2], A[:, 3, 3] = -moment / inertia / speed, moment / inertia, -damping / inertia / speed
    B[:, 1], B[:, 3] = front / mass, front * ahead / inertia
    E[:, 1, 0], E[:, 3, 0] = -moment / mass - speed**2, -damping / inertia
    return A, B, E


def car() -> Loop:
    """Return to the lane's centre at a changing speed, with little steering and a bound on the heading."""
    model = LinearModel.from_continuous(*lateral_dynamics(speeds())[:2], dt=DT)
    Q, heading, rows = np.diag([1.0, 0.1, 1, 0.1]), np.array([np.inf, np.inf, 0.05, np.inf]), Rows.none(4, 1)
    case = replace(
        boxed_quadrotor(HORIZON),
        name="car",
        A=model.A[0],
        B=model.B[0],
        offset=np.zeros(4),
        Q=Q,
        Qf=Q,
        R=np.eye(1),
        u_min=np.array([-0.03]),
        u_max=np.array([0.03]),
        x_min=-heading,
        x_max=heading,
        rows=rows,
        terminal_rows=rows,
        x_ref=np.zeros((STEPS, 4)),
        u_ref=np.zeros(1),
        resets={k: np.array([1.5 * (-1) ** i, 0, 0, 0]) for i, k in enumerate(range(0, STEPS, STEPS_PER_EPISODE))},
    )
    return _closed_loop(case, model.A, model.B)


def quadrotor() -> Loop:
    """The boxed quadrotor, linearised about a heading that turns. Entries pass through zero as it does."""
    heading = 0.03 * np.arange(STEPS + HORIZON)
    A, B = np.zeros((len(heading), 9, 9)), np.zeros((9, 4))
    A[:, 0, 1] = A[:, 2, 3] = A[:, 4, 5] = B[5, 0] = 1.0
    B[6:, 1:] = np.eye(3)
    A[:, 1, 6], A[:, 1, 7] = GRAVITY * np.sin(heading), GRAVITY * np.cos(heading)
    A[:, 3, 6], A[:, 3, 7] = -GRAVITY * np.cos(heading), GRAVITY * np.sin(heading)
    model = LinearModel.from_continuous(A, B, dt=DT)
    rng = np.random.default_rng(0)
    resets = {k: rng.uniform(-1, 1, 9) * np.repeat([1, 0.2], [6, 3]) for k in range(0, STEPS, STEPS_PER_EPISODE // 3)}
    case = replace(boxed_quadrotor(HORIZON), name="quadrotor", A=model.A[0], B=model.B[0], resets=resets)
    return _closed_loop(case, model.A, model.B)


def _closed_loop(case: Case, A: Array, B: Array) -> Loop:
    """Each problem is solved by a fresh controller, with the other method."""
    states, inputs, n_active = [], [], []
    x = case.resets[0]
    for k in range(STEPS):
        x = case.resets.get(k, x)
        model = LinearModel(A[k : k + HORIZON], B[k : k + HORIZON])
        plan = case.controller(solver="interior_point", tol=1e-9).fit(model).solve(x)
        assert plan.status.name == "SOLVED", plan.message
        states.append(x)
        inputs.append(plan.u[0])
        n_active.append(sum(np.count_nonzero(abs(each) > 1e-7) for each in (plan.u_multipliers, plan.x_multipliers)))
        x = plan.x[1]
    return Loop(case, A, B, np.array(states), np.array(inputs), np.array(n_active))


def ours(loop: Loop) -> Step:
    A, B = loop.A, loop.B
    mpc = loop.case.controller(tol=TOLERANCE).fit(LinearModel(A[:HORIZON], B[:HORIZON]))
    return lambda k, x: mpc.update(model=LinearModel(A[k : k + HORIZON], B[k : k + HORIZON])).step(x)


def with_hpipm(loop: Loop, is_warm: bool) -> Step:
    from benchmarks.peers import hpipm, hpipm_warm

    A, B = loop.A.copy(), loop.B
    first = loop.A[0].copy()  # the peer reads stage 0's matrix from its case
    peer = (hpipm_warm if is_warm else hpipm).Controller(replace(loop.case, A=first))
    by_columns = [np.zeros((HORIZON, *each.shape[:0:-1])) for each in (A, B)]
    calls = [
        (setter, stage, ctypes.c_void_p(stack[stage].ctypes.data))
        for setter, stack in zip(
            (hpipm._library.d_ocp_qp_set_A, hpipm._library.d_ocp_qp_set_B), by_columns, strict=True
        )
        for stage in range(stack is by_columns[0], HORIZON)
    ]
    on_states, on_inputs = (each.mT for each in by_columns)
    qp = peer._qp

    def step(k: int, x: Array) -> Array | None:
        first[:], on_states[:], on_inputs[:] = A[k], A[k : k + HORIZON], B[k : k + HORIZON]
        for setter, stage, pointer in calls:
            setter(stage, pointer, qp)
        return peer.step(x, None)

    return step


def measure(starts: Sequence[Callable[[], Step]], states: Array, repeats: int) -> list[tuple[Array, Array]]:
    """Each step's median time, and its input. The solvers take turns, and each starts afresh in each repeat."""
    seconds = np.zeros((len(starts), repeats, len(states)))
    inputs: list[list[Any]] = [[] for _ in starts]
    for repeat in range(repeats):
        for index, start in enumerate(starts):
            step, inputs[index] = start(), []
            gc.disable()
            try:
                for k, x in enumerate(states):
                    begin = perf_counter()
                    u = step(k, x)
                    seconds[index, repeat, k] = perf_counter() - begin
                    inputs[index].append(u)
            finally:
                gc.enable()
    return list(zip(np.median(seconds, axis=1), inputs, strict=True))


def against_hpipm(repeats: int) -> Iterator[str]:
    yield "| plant | steps with active limits | solver | mean µs | worst µs | largest error | time over ours |"
    yield "| --- | --- | --- | --- | --- | --- | --- |"
    for loop in car(), quadrotor():
        starts = {
            "mpcsolve": lambda loop=loop: ours(loop),
            "HPIPM": lambda loop=loop: with_hpipm(loop, False),
            "HPIPM, warm": lambda loop=loop: with_hpipm(loop, True),
        }
        results = measure(list(starts.values()), loop.x, repeats)
        for label, (seconds, inputs) in zip(starts, results, strict=True):
            errors = [np.abs(u - exact).max() for u, exact in zip(inputs, loop.u, strict=True) if u is not None]
            failures = f" ({len(inputs) - len(errors)} failed)" * (len(errors) < len(inputs))
            yield (
                f"| {loop.case.name}, {loop.case.n_states} states | {np.mean(loop.n_active > 0):.0%} | {label} | "
                f"{1e6 * seconds.mean():.0f} | {1e6 * seconds.max():.0f} | {max(errors):.0e}{failures} | "
                f"{seconds.mean() / results[0][0].mean():.2f} |"
            )


def lane_keeping() -> dict[str, Callable[[], Step]]:
    """Weights and bounds on rates and outputs, a soft corridor, and the road's curvature as a disturbance."""
    A, B, E = lateral_dynamics(speeds())
    C = np.eye(4)[[0, 2]]
    sampled = LinearModel.from_continuous(A, B, E=E, dt=DT)
    curvature = 0.004 * np.sin(np.arange(STEPS + HORIZON) / 25)
    settings = {"horizon": HORIZON, "Qy": [1.0, 5.0], "R": 0.1, "R_delta": 20.0, "u_min": -0.05, "u_max": 0.05}
    settings |= {"du_min": -0.01, "du_max": 0.01, "y_min": [-0.5, -0.1], "y_max": [0.5, 0.1], "soft": 1e3}

    def model(k: int, delay: float = 0.0) -> LinearModel:
        ahead = slice(k, k + HORIZON)
        return LinearModel(sampled.A[ahead], sampled.B[ahead], C, E=sampled.E[ahead], dt=DT, delay=delay)

    def continuous(ahead: int | slice) -> LinearModel:
        return LinearModel.from_continuous(A[ahead], B[ahead], C, E=E[ahead], dt=DT)

    def slip(k: int) -> list[LinearConstraint]:
        rows = np.zeros((HORIZON, 1, 4))
        rows[:, 0, 1], rows[:, 0, 2] = 1 / speeds()[k : k + HORIZON], -1.0
        return [LinearConstraint(rows, lower=-0.02, upper=0.02, soft=1e4)]

    def start(changes: Callable[[int], dict[str, Any]], **more: Any) -> Callable[[], Step]:
        def fitted() -> Step:
            first = {"model": model(0)} | changes(0)
            plant = first.pop("model")
            mpc = MPCController(**settings | more | first).fit(plant)
            if not changes(0):
                return lambda k, x: mpc.step(x, p=curvature[k : k + HORIZON])
            return lambda k, x: mpc.update(**changes(k)).step(x, p=curvature[k : k + HORIZON])

        return fitted

    return {
        "nothing": start(lambda k: {}),
        "a time-varying model": start(lambda k: {"model": model(k)}),
        "the same, with a delay of two samples": start(lambda k: {"model": model(k, 2 * DT)}),
        'the same, with Qf="dare"': start(lambda k: {"model": model(k)}, Qf="dare"),
        "the same, by from_continuous": start(lambda k: {"model": continuous(slice(k, k + HORIZON))}),
        "a constant model, by from_continuous": start(lambda k: {"model": continuous(k)}),
        "the weight of the rate": start(lambda k: {"R_delta": 20.0 + 0.1 * k}),
        "the weights of the outputs": start(lambda k: {"Qy": [1.0 + 0.01 * k, 5.0]}),
        "the bounds of the input": start(lambda k: {"u_min": -0.05 + 1e-4 * k, "u_max": 0.05 - 1e-4 * k}),
        "the default reference": start(lambda k: {"y_ref": [0.001 * k, 0.0]}),
        "a constraint's matrix at each stage": start(lambda k: {"constraints": slip(k)}),
    }


def of_updates(repeats: int) -> Iterator[str]:
    starts = lane_keeping()
    sampled = LinearModel.from_continuous(*lateral_dynamics(speeds())[:2], dt=DT)
    step = starts["a time-varying model"]()
    states = [np.zeros(4)]
    for k in range(STEPS):
        if k % STEPS_PER_EPISODE == 0:
            states[k] = states[k] + [0.8 * (-1) ** (k // STEPS_PER_EPISODE), 0, 0, 0]
        states.append(sampled.A[k] @ states[k] + sampled.B[k] @ step(k, states[k]))
    yield "| lane keeping: new at each sample | making it, update and step: mean µs | worst µs |"
    yield "| --- | --- | --- |"
    for label, (seconds, _) in zip(starts, measure(list(starts.values()), np.array(states[:-1]), repeats), strict=True):
        yield f"| {label} | {1e6 * seconds.mean():.0f} | {1e6 * seconds.max():.0f} |"


def growth(count: int) -> Iterator[str]:
    """The memory that so many updates and steps keep, once the first few hundred have passed."""
    x = np.array([0.8, 0, 0, 0])
    for label, start in lane_keeping().items():
        step = start()
        tracemalloc.start()
        kept = []
        for length in 2 * STEPS, count:
            for k in range(length):
                step(k % STEPS, x)
            gc.collect()
            kept.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        yield f"{label}: {kept[1] - kept[0]:+d} bytes over {count} samples"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--memory", type=int, default=0, help="check the memory over so many samples instead")
    arguments = parser.parse_args()
    if arguments.memory:
        for line in growth(arguments.memory):
            print(line, flush=True)
        return
    try:
        from benchmarks.peers import hpipm
    except ImportError as error:
        print(environment({}), f"HPIPM is left out: {error}", sep="\n\n")
    else:
        print(environment({hpipm.LABEL: hpipm.version()}), "", *against_hpipm(arguments.repeats), sep="\n", flush=True)
    print("", *of_updates(arguments.repeats), sep="\n")


if __name__ == "__main__":
    main()
