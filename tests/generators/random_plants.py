"""Seeded random problems that combine rates, outputs, disturbances, held inputs and delays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import cont2discrete

from mpcsolve import LinearConstraint, LinearModel, MPCController
from tests.generators.random_problems import semidefinite
from tests.oracles.linear_oracle import Oracle, matrix, per_stage

FEATURES = "R_delta", "du", "Qy", "y", "E", "control_horizon", "delay", "fraction", "varying", "constraints"


@dataclass(frozen=True)
class Case:
    """`plant` has the arguments of the model, in continuous time if it has a dt. `step` has those of the step."""

    plant: dict
    params: dict
    x0: np.ndarray
    step: dict

    @property
    def model(self):
        return (LinearModel.from_continuous if "dt" in self.plant else LinearModel)(**self.plant)

    @property
    def oracle(self):
        return Oracle(self.model, self.params, older_part(self.plant))

    @property
    def given(self):
        """The step, as the oracle takes it."""
        return {"past" if name == "u_prev" else name: value for name, value in self.step.items()}

    def controller(self, **changes):
        return MPCController(**self.params | changes).fit(self.model)

    def in_units(self, x, u, y, cost):
        """The same problem for signals and a cost whose numbers are so many times larger."""
        times, over = {"x": x, "u": u, "y": y}, {"x": x[:, None], "y": y[:, None]}
        plant, params, step = dict(self.plant), dict(self.params), dict(self.step)
        plant |= {"A": plant["A"] * over["x"] / x, "B": plant["B"] * over["x"] / u, "C": plant["C"] * over["y"] / x}
        plant |= {name: plant[name] * size for name, size in (("E", over["x"]), ("offset", x)) if name in plant}
        for name, size in ("Q", x), ("Qf", x), ("R", u), ("R_delta", u), ("Qy", y):
            if not isinstance(params.get(name), str | None):
                weight = params[name] if np.ndim(params[name]) == 3 else matrix(params[name], len(size))
                params[name] = cost * weight / np.outer(size, size)
        for values in params, step:
            for name in values:
                if name.endswith(("_min", "_max", "_ref", "_prev")):
                    values[name] = values[name] * times[name.split("_")[0][-1]]
                elif name.endswith("_cost"):
                    values[name] = cost * values[name] / times[name[0]]
        bounds_outputs = any(np.isfinite(params.get(name, np.inf)).any() for name in ("y_min", "y_max"))
        size = y if bounds_outputs else x  # soft bounds are never on both
        params |= {name: cost * params[name] / size**k for name, k in (("soft", 2), ("soft_l1", 1)) if name in params}
        params["constraints"] = [
            replace(
                each,
                **{name: M / size for name, size in (("C", x), ("D", u)) if (M := getattr(each, name)) is not None},
                **{name: cost * value for name in ("soft", "soft_l1") if (value := getattr(each, name)) is not None},
            )
            for each in params["constraints"]
        ]
        return Case(plant, params, self.x0 * x, step)


def older_part(plant):
    """What SciPy's sampling says of the input that acts during the first part of a sample."""
    fraction = plant["delay"] / plant["dt"] % 1 if "dt" in plant else 0
    if not 1e-6 < fraction < 1 - 1e-6:
        return None
    system = (*(np.atleast_2d(plant[name]) for name in "AB"), np.eye(len(plant["A"])), 0)
    return cont2discrete(system, plant["dt"])[1] - cont2discrete(system, (1 - fraction) * plant["dt"])[1]


def random_case(seed, features=None, tight=0.15, may_mix_soft=True):
    """The limits lie around a trajectory of the model, and touch it with probability `tight`. So there is a plan."""
    rng = np.random.default_rng([seed, 6])
    has = set(features) if features is not None else {name for name in FEATURES if rng.random() < 0.4}
    nx, nu, ny = rng.integers(1, 7), rng.integers(1, 4), rng.integers(1, 5)
    delay = rng.integers(0 if "fraction" in has else 1, 7) if has & {"delay", "fraction"} else 0
    N = int(delay + rng.choice([1, 2, 3, 5, 10, 20]))

    def chance(probability):
        return rng.random() < probability

    def stack(mean):
        return mean + 0.05 * rng.normal(size=(N, *mean.shape)) if "varying" in has and chance(0.7) else mean

    A, radius = rng.normal(size=(nx, nx)), rng.choice([0.7, 1.0, 1.1])
    plant = {"C": stack(rng.normal(size=(ny, nx)))}
    plant |= {"E": rng.normal(size=(nx, rng.integers(1, 3)))} if "E" in has else {}
    if "fraction" in has:
        A += (np.log(radius) / 0.3 - np.linalg.eigvals(A).real.max()) * np.eye(nx)
        plant |= {
            "A": A,
            "B": 3 * rng.normal(size=(nx, nu)),
            "dt": 0.3,
            "delay": 0.3 * (delay + rng.uniform(0.02, 0.98)),
        }
    else:
        plant |= {"A": stack(A * radius / np.abs(np.linalg.eigvals(A)).max()), "B": stack(rng.normal(size=(nx, nu)))}
        plant |= {"delay": delay, "offset": stack(0.1 * rng.normal(size=nx))} | {
            n: stack(plant[n]) for n in has & {"E"}
        }

    def weight(size, rank):
        return semidefinite(rng, size, rng.integers(rank, size + 1)) if chance(0.4) else 10 ** rng.uniform(-2, 1, size)

    def rows(size, scale):
        return scale * rng.normal(size=(rng.choice([1, 1, max(N // 2, 1), N]), size))

    params = {"horizon": N, "Q": weight(nx, 1), "R": weight(nu, 0), "constraints": []}
    params |= {"Qf": 10 * semidefinite(rng, nx, nx)} if chance(0.3) else {}
    params |= {"Qy": weight(ny, 1)} | ({"Q": None} if chance(0.5) else {}) if "Qy" in has else {}
    params |= {"R_delta": weight(nu, 1)} | ({"R": None} if chance(0.5) else {}) if "R_delta" in has else {}
    params |= {"control_horizon": int(rng.integers(1, N + 1))} if "control_horizon" in has else {}
    step = {"u_prev": 0.3 * rng.normal(size=nu)}
    signals = [("x_ref", nx, 3), ("u_ref", nu, 1), ("y_ref", ny, 3)] + [
        ("p", plant["E"].shape[-1], 0.3) for _ in has & {"E"}
    ]
    for name, size, scale in signals:
        for values in params, step:
            values |= {name: rows(size, scale)} if chance(0.5) else {}

    case = Case(plant, params, rng.normal(size=nx), step)
    u = step["u_prev"] + 0.2 * rng.normal(size=(N, nu)).cumsum(axis=0)
    u = u[np.minimum(np.arange(N), params.get("control_horizon", N) - 1)]
    x = roll_out(case, u)

    def limits(values):
        margin = rng.exponential(0.3, (2, values.shape[1])) * (rng.random((2, values.shape[1])) > tight)
        margin[rng.random(margin.shape) < 0.25] = np.inf
        return values.min(axis=0) - margin[0], values.max(axis=0) + margin[1]

    def penalties():
        options = {}, {}, {}, {"soft": 10.0 ** rng.integers(0, 5)}, {"soft_l1": 10.0 ** rng.integers(-1, 4)}
        return (*options, {"soft": 30.0, "soft_l1": 3.0})[rng.integers(6)]

    bounded = {"u": u} if chance(0.75) else {}
    bounded |= {"x": x[1:]} if chance(0.6) else {}
    bounded |= {"du": np.diff(np.vstack([step["u_prev"], u, u[-1]]), axis=0)} if "du" in has else {}
    bounded |= {"y": (plant["C"] @ x[1:, :, None])[:, :, 0]} if "y" in has else {}
    for name, values in bounded.items():
        params[f"{name}_min"], params[f"{name}_max"] = limits(values)
    params |= penalties() if may_mix_soft or not {"x", "y"} <= bounded.keys() else {}
    for kind in rng.choice(4, rng.integers(1, 3)) if "constraints" in has else ():
        C, D = rng.normal(size=(2, nx)), rng.normal(size=(2, nu))
        C, D, values = [
            (C, D, x[:-1] @ C.T + u @ D.T),
            (None, D, u @ D.T),
            (C, None, x[1:] @ C.T),
            (C, None, x[-1:] @ C.T),
        ][kind]
        params["constraints"].append(LinearConstraint(C, D, *limits(values), terminal=bool(kind == 3), **penalties()))
    return case


def roll_out(case, u):
    model, N, older = case.model, len(u), older_part(case.plant)
    older, delay = 0 * model.B if older is None else older, int(model.delay / (model.dt or 1) + 1e-6)
    A, B, older = (np.broadcast_to(M, (N, *M.shape[-2:])) for M in (model.A, model.B, older))
    forcing = np.broadcast_to(model.offset, (N, model.n_states))
    if model.n_params:
        p = per_stage(case.step.get("p", case.params.get("p")), N, model.n_params)
        forcing = forcing + (model.E @ p[:, :, None])[:, :, 0]
    x, sent = [case.x0], np.vstack([[case.step["u_prev"]] * (delay + 1), u])
    for k in range(N):
        x.append(A[k] @ x[-1] + (B[k] - older[k]) @ sent[k + 1] + older[k] @ sent[k] + forcing[k])
    return np.array(x)
