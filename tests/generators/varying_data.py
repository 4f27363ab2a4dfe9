"""Seeded random problems whose bounds, weights, constraints and linear costs differ from stage to stage."""

from dataclasses import dataclass, replace

import numpy as np

from mpcsolve import LinearConstraint, MPCController
from tests.generators.random_plants import Case, random_case, roll_out
from tests.generators.random_problems import semidefinite
from tests.oracles.linear_oracle import held_stages, matrix

VARIATIONS = "bounds", "weights", "constraints", "costs", "blocks"
BOUNDS = tuple(f"{name}_{end}" for name in ("u", "du", "x", "y") for end in ("min", "max"))


@dataclass(frozen=True)
class ByStep:
    """The same problem as a case, for a controller that was given other limits and costs than its step is."""

    model: object
    params: dict
    step: dict

    def controller(self, **changes):
        return MPCController(**self.params | changes).fit(self.model)


def varying_case(seed, variations=None, features=None):
    """The limits lie around a trajectory of the model, so there is a plan. A linear cost comes with input bounds."""
    rng = np.random.default_rng([seed, 20])
    has = set(variations) if variations is not None else {name for name in VARIATIONS if rng.random() < 0.6}
    case = random_case(seed, features, may_mix_soft=False)
    params = dict(case.params)
    model = case.model
    N, nx, nu, ny = params["horizon"], model.n_states, model.n_inputs, model.n_outputs

    def count(most=N):
        return rng.choice([min(2, most), max(most // 2, 1), most, most])

    if "blocks" in has:
        edges = np.unique([0, *rng.integers(1, N + 1, rng.integers(1, 5))])
        params["control_horizon"] = np.diff(edges).tolist()
    u = case.step["u_prev"] + 0.2 * rng.normal(size=(N, nu)).cumsum(axis=0)
    for k in held_stages(params.get("control_horizon"), N):
        u[k] = u[k - 1]
    x = roll_out(case, u)

    def limits(values, may_lift=True):
        """With fewer rows than stages, the last has to cover the rest."""
        n_rows = count(len(values)) if "bounds" in has else 1
        lower, upper = values[:n_rows].copy(), values[:n_rows].copy()
        lower[-1], upper[-1] = values[n_rows - 1 :].min(axis=0), values[n_rows - 1 :].max(axis=0)
        margin = rng.exponential(0.3, (2, *lower.shape)) * (rng.random((2, *lower.shape)) > 0.1)
        margin[rng.random(margin.shape) < 0.25 * may_lift] = np.inf
        return lower - margin[0], upper + margin[1]

    rates = np.diff(np.vstack([case.step["u_prev"], u]), axis=0)
    outputs = (case.plant["C"] @ x[1:, :, None])[:, :, 0]
    for name, values in {"u": u, "du": rates, "x": x[1:], "y": outputs}.items():
        is_needed = name == "u" and "costs" in has
        if f"{name}_min" in params or is_needed:
            params[f"{name}_min"], params[f"{name}_max"] = limits(values, may_lift=not is_needed)

    constraints = []
    plain = [LinearConstraint(np.ones((2, nx)), np.ones((2, nu)) if rng.random() < 0.5 else None, upper=0)]
    for index, each in enumerate(params["constraints"] or plain * ("constraints" in has)):
        at = x[-1:] if each.terminal else x[1:] if each.D is None else x[:-1]
        values, stacks = 0.0, {}
        for name, signal in ("C", at), ("D", u):
            if (M := getattr(each, name)) is not None:
                stack = M + rng.normal(size=(count(len(at)), *M.shape)) if "constraints" in has else M[None]
                stacks[name] = stack if "constraints" in has else M
                values += (stack[np.minimum(np.arange(len(at)), len(stack) - 1)] @ signal[:, :, None])[:, :, 0]
        lower, upper = limits(values)
        constraints.append(replace(each, **stacks, lower=lower, upper=upper, name=f"rule {index}"))
    params["constraints"] = constraints

    for name, size in {"Q": nx, "R": nu, "Qy": ny, "R_delta": nu}.items():
        if "weights" in has and params.get(name) is not None and rng.random() < 0.7:
            mean = matrix(params[name], size)
            params[name] = np.array([rng.uniform(0.2, 5) * mean + semidefinite(rng, size, 1) for _ in range(count())])
    for name, size in {"x_cost": nx, "u_cost": nu}.items():
        if "costs" in has and rng.random() < 0.75:
            params[name] = 10 ** rng.uniform(-1, 1) * rng.normal(size=(rng.choice([1, count()]), size))
    return Case(case.plant, params, case.x0, case.step)


def joined(params, step):
    """The constructor's arguments for the problem of a step that gives `limits` for all constraints, or for none."""
    params = params | step
    if limits := params.pop("limits", None):
        params["constraints"] = [
            replace(each, lower=limits[each.name][0], upper=limits[each.name][1]) for each in params["constraints"]
        ]
    return params


def scrambled(step, rng):
    """Other limits and costs for the same controller: moved to other stages, lifted, and pinched to equalities."""

    def moved(lower, upper, may_lift):
        lower, upper = np.roll([lower, upper], rng.integers(3), axis=1) + 0.1 * rng.normal(size=np.shape(lower))
        is_pinched = (rng.random(lower.shape) < rng.choice([0, 0.2])) & np.isfinite(upper - lower)
        limits = np.array([np.where(is_pinched, upper, lower), upper])
        return np.where(rng.random(limits.shape) < 0.3 * may_lift, [[[-np.inf]], [[np.inf]]], limits)

    other = {name: rng.normal() * step[name][::-1] for name in ("x_cost", "u_cost") if name in step}
    has_costs = bool(other)
    for lower, upper in zip(BOUNDS[::2], BOUNDS[1::2], strict=True):
        if lower in step:
            other[lower], other[upper] = moved(step[lower], step[upper], not (has_costs and lower == "u_min"))
    return step | other | {"limits": {name: moved(*pair, True) for name, pair in step["limits"].items()}}


def by_step(case):
    """The constructor gets wide limits wherever the case has any, and linear costs of zero."""

    def wide(rows, far):
        return np.where(np.isfinite(rows).any(axis=0), far, np.inf)

    params, step = dict(case.params), dict(case.step)
    for name in set(BOUNDS) & params.keys():
        params[name], step[name] = wide(params[name], 7.0 if name.endswith("max") else -7.0), params[name]
    for name in {"x_cost", "u_cost"} & params.keys():
        params[name], step[name] = 0.0, params[name]
    step["limits"] = {each.name: (each.lower, each.upper) for each in params["constraints"]}
    params["constraints"] = [
        replace(each, lower=wide(each.lower, -7.0), upper=wide(each.upper, 7.0)) for each in params["constraints"]
    ]
    return ByStep(case.model, params, step)
