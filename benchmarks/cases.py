"""Linear MPC problems with a closed-loop scenario each, as plain data that any solver can be given."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mpcsolve
from mpcsolve import plants

Array = NDArray[np.float64]

STEPS = 120
STEPS_PER_EPISODE = 30
GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Rows:
    """The constraints lower ≤ Cx + Du ≤ upper. An absent side is infinite."""

    C: Array
    D: Array
    lower: Array
    upper: Array

    @classmethod
    def none(cls, n_states: int, n_inputs: int) -> "Rows":
        return cls(np.zeros((0, n_states)), np.zeros((0, n_inputs)), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.lower)

    def involving_input(self) -> "Rows":
        """Return the rows that an input can influence. At stage 0 the others are constants."""
        keep = self.D.any(axis=1)
        return Rows(self.C[keep], self.D[keep], self.lower[keep], self.upper[keep])


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A problem to solve at every sample, and the scenario to run it in. With N = `horizon`:

        minimise    Σ_{k=1..N-1} ½‖x_k − x_ref,k‖²_Q + ½‖x_N − x_ref,N‖²_Qf + Σ_{k=0..N-1} ½‖u_k − u_ref‖²_R
        subject to  x_{k+1} = A x_k + B u_k + offset
                    u_min ≤ u_k ≤ u_max and `rows`    for k = 0..N-1
                    x_min ≤ x_k ≤ x_max               for k = 1..N
                    `terminal_rows` on x_N            (their D is zero)

    Absent bounds are infinite. With `soft`, a violation s of a state bound is allowed and costs ½·soft·s².

    `resets` maps a step to the state that the plant jumps to, and includes step 0. `x_ref[step]` is the reference
    at that step: one vector, or one row per stage from x_1 on.
    """

    name: str
    A: Array
    B: Array
    offset: Array
    Q: Array
    R: Array
    Qf: Array
    horizon: int
    u_min: Array
    u_max: Array
    x_min: Array
    x_max: Array
    soft: float | None
    rows: Rows
    terminal_rows: Rows
    steps: int
    resets: Mapping[int, Array]
    x_ref: Array
    u_ref: Array

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return len(self.R)

    @property
    def bounded_states(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isfinite(self.x_min) | np.isfinite(self.x_max))

    @property
    def reference_varies(self) -> bool:
        return bool((self.x_ref != self.x_ref[0]).any())

    def controller(self, **overrides: Any) -> mpcsolve.MPCController:
        """Return the fitted controller, with the reference of step 0 as its default."""
        constraints = []
        if rows := self.rows:
            constraints.append(mpcsolve.LinearConstraint(rows.C, rows.D, rows.lower, rows.upper))
        if rows := self.terminal_rows:
            constraints.append(mpcsolve.LinearConstraint(rows.C, None, rows.lower, rows.upper, terminal=True))
        shared = ("horizon", "Q", "R", "Qf", "u_min", "u_max", "x_min", "x_max", "soft", "u_ref")
        options = {name: getattr(self, name) for name in shared} | {"x_ref": self.x_ref[0], "constraints": constraints}
        model = mpcsolve.LinearModel(self.A, self.B, offset=self.offset)
        return mpcsolve.MPCController(**options | overrides).fit(model)


def boxed_quadrotor(horizon: int) -> Case:
    """Bring a quadrotor to the origin under input bounds and hard bounds on its three angles.

    The weights, bounds and sampling boxes of the quadrotors and the aircraft are those of section 3.6 of
    H. Deng's doctoral thesis. The first input is the thrust less its value at hover.
    """
    return episodes(
        f"quadrotor_box_{horizon}",
        plants.linear_quadrotor().model,
        horizon,
        Q=np.diag([10.0, 1, 2, 1, 10, 1, 1, 1, 1]),
        R=np.eye(4),
        u_min=np.array([-GRAVITY, -1, -1, -1]),
        u_max=np.array([11 - GRAVITY, 1, 1, 1]),
        x_limit=np.repeat([np.inf, 0.2], [6, 3]),
        state_box=np.repeat([1, 0.2], [6, 3]),
    )


def quadrotor() -> Case:
    """Track positions with soft angle bounds and the power limit u₁ + |u₂| + |u₃| + |u₄| ≤ 2, as eight rows."""
    signs = np.array(list(itertools.product([1.0], *3 * [[1.0, -1.0]])))
    return replace(
        boxed_quadrotor(20),
        name="quadrotor",
        soft=1000.0,
        rows=Rows(np.zeros((8, 9)), signs, np.full(8, -np.inf), np.full(8, 2.0)),
        x_ref=_random_references(np.array([1.0, 0, 1, 0, 1, 0, 0, 0, 0])),
    )


def aircraft() -> Case:
    """Track the angle of attack and pitch of an unstable aircraft, with a soft bound on the pitch rate."""
    regulator = episodes(
        "aircraft",
        plants.aircraft().model,
        20,
        Q=np.diag([0.01, 10, 0.01, 1]),
        R=0.01 * np.eye(2),
        u_min=np.full(2, -25.0),
        u_max=np.full(2, 25.0),
        x_limit=np.array([np.inf, np.inf, 15, np.inf]),
        state_box=np.array([10.0, 2, 15, 11]),
    )
    return replace(regulator, soft=1000.0, x_ref=_random_references(np.array([0.0, 2, 0, 11])))


def mass_chain(masses: int) -> Case:
    """Calm a chain of masses and springs. The state is all positions, then all velocities."""
    return episodes(
        f"masses_{masses}",
        plants.mass_chain(masses).model,
        30,
        Q=np.eye(2 * masses),
        R=np.eye(masses - 1),
        u_min=np.full(masses - 1, -0.5),
        u_max=np.full(masses - 1, 0.5),
        x_limit=np.repeat([4, np.inf], masses),
        state_box=np.ones(2 * masses),
    )


def crane() -> Case:
    """Carry a load on a rope of 5 m with bounded force, speed and swing. The package does not bundle this plant."""
    A = [[0, 1, 0, 0], [0, -0.1, 0.3 * GRAVITY, 0], [0, 0, 0, 1], [0, 0.02, -1.3 * GRAVITY / 5, -0.02]]
    regulator = episodes(
        "crane",
        mpcsolve.LinearModel.from_continuous(A, [0, 1, 0, -0.2], dt=0.2),
        25,
        Q=np.diag([1.0, 0.1, 30, 1]),
        R=0.1 * np.eye(1),
        u_min=np.full(1, -1.0),
        u_max=np.full(1, 1.0),
        x_limit=np.array([np.inf, 1.2, 0.1, np.inf]),
        state_box=np.array([2, 0.5, 0.03, 0.02]),
    )
    return replace(regulator, soft=1000.0, x_ref=_random_references(np.array([6.0, 0, 0, 0])))


def busy(case: Case, target: Array, period: int) -> Case:
    """The reference swings between about ±`target` every `period` steps, so that nearly all plans are at a limit."""
    swings = np.arange(STEPS) // period
    shares = np.random.default_rng(3).uniform(0.7, 1, (swings[-1] + 1, len(target)))
    x_ref = (-1.0) ** swings[:, None] * shares[swings] * target
    return replace(case, name=f"{case.name}_busy", resets={0: case.resets[0]}, x_ref=x_ref)


def busy_masses(masses: int) -> Case:
    """The chain is struck again before it has calmed."""
    case, rng = mass_chain(masses), np.random.default_rng(3)
    resets = {step: rng.uniform(-1, 1, case.n_states) for step in range(0, STEPS, 6)}
    return replace(case, name=f"{case.name}_busy", resets=resets)


def random_plant(seed: int) -> Case:
    """A plant of up to 40 states, stable or slightly unstable, with bounded inputs and soft bounds on states."""
    rng = np.random.default_rng([2026, seed])
    nx, horizon = (round(np.exp(rng.uniform(np.log(least), np.log(most)))) for least, most in ((2, 40), (5, 80)))
    nu, A = rng.integers(1, nx // 2 + 1), rng.normal(size=(nx, nx)) / np.sqrt(nx)
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(-0.5, 0.1)) * np.eye(nx)
    model = mpcsolve.LinearModel.from_continuous(A, rng.normal(size=(nx, nu)), dt=0.1)
    case = episodes(
        f"random_{seed} ({nx}, {nu}, {horizon})",
        model,
        horizon,
        Q=np.diag(10 ** rng.uniform(-1, 1, nx)),
        R=10 ** rng.uniform(-2, 0) * np.eye(nu),
        u_min=np.full(nu, -0.5),
        u_max=np.full(nu, 0.5),
        x_limit=np.where(rng.random(nx) < 0.3, 1.0, np.inf),
        state_box=np.ones(nx),
    )
    return replace(case, soft=100.0, x_ref=_random_references(0.5 * np.ones(nx)) if seed % 2 else case.x_ref)


def without_continuity(case: Case) -> Case:
    """Every step starts from a new random state, within the box of the episodes' own."""
    box, rng = np.abs(list(case.resets.values())).max(axis=0), np.random.default_rng(2)
    return replace(case, resets={step: rng.uniform(-box, box) for step in range(case.steps)})


CASES: dict[str, Callable[[], Case]] = {
    "quadrotor_box_20": partial(boxed_quadrotor, 20),
    "quadrotor_box_100": partial(boxed_quadrotor, 100),
    "masses_10": partial(mass_chain, 10),
    "masses_20": partial(mass_chain, 20),
    "aircraft": aircraft,
    "quadrotor": quadrotor,
    "aircraft_busy": lambda: busy(aircraft(), np.array([0.0, 2, 0, 11]), 5),
    "quadrotor_box_20_busy": lambda: busy(boxed_quadrotor(20), np.array([1.0, 0, 1, 0, 1, 0, 0, 0, 0]), 15),
    "masses_10_busy": partial(busy_masses, 10),
    "crane_busy": lambda: busy(crane(), np.array([5.0, 0, 0, 0]), 24),
}


def episodes(
    name: str,
    model: mpcsolve.LinearModel,
    horizon: int,
    *,
    Q: Array,
    R: Array,
    u_min: Array,
    u_max: Array,
    x_limit: Array,
    state_box: Array,
) -> Case:
    """Return a regulator with |x| ≤ `x_limit` whose every episode starts at a random |x| ≤ `state_box`."""
    n_states, n_inputs = model.B.shape
    rng = np.random.default_rng(0)
    return Case(
        name=name,
        A=model.A,
        B=model.B,
        offset=np.zeros(n_states),
        Q=Q,
        R=R,
        Qf=Q,
        horizon=horizon,
        u_min=u_min,
        u_max=u_max,
        x_min=-x_limit,
        x_max=x_limit,
        soft=None,
        rows=Rows.none(n_states, n_inputs),
        terminal_rows=Rows.none(n_states, n_inputs),
        steps=STEPS,
        resets={step: rng.uniform(-state_box, state_box) for step in range(0, STEPS, STEPS_PER_EPISODE)},
        x_ref=np.zeros((STEPS, n_states)),
        u_ref=np.zeros(n_inputs),
    )


def _random_references(box: Array) -> Array:
    """Return one reference per step, drawn from |x_ref| ≤ `box` and held for an episode."""
    targets = np.random.default_rng(1).uniform(-box, box, (STEPS // STEPS_PER_EPISODE, len(box)))
    return np.repeat(targets, STEPS_PER_EPISODE, axis=0)
