"""Time steps that return the whole plan, or whose reference, bounds or prices move, against DAQP."""

import argparse
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter

# BLAS reads these once, when NumPy loads it.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

import daqp
import numpy as np

import mpcsolve
from benchmarks import report, timing
from benchmarks.cases import Array
from benchmarks.condensed_form import condensed_form
from benchmarks.exact import exact_trajectory
from benchmarks.peers import TOLERANCE
from benchmarks.peers.daqp import SOFT, version
from benchmarks.peers.daqp_shifted import AT_LOWER, AT_UPPER
from benchmarks.sparse_form import sparse_form
from benchmarks.varying.loops import LOOPS, Loop


def start_ours(loop: Loop) -> timing.TimedStep:
    controller = loop.controller(TOLERANCE)
    arguments = [loop.arguments(step) for step in range(loop.case.steps)]
    references = [given.pop("x_ref", None) for given in arguments]
    returns_plan = loop.returns_plan

    def timed_step(step: int, x: Array) -> tuple[float, Array | None]:
        x_ref, given = references[step], arguments[step]
        begin = perf_counter()
        try:
            u = controller.step(x, x_ref=x_ref, **given) if given else controller.step(x, x_ref=x_ref)
            plan = controller.solution_.x if returns_plan else None
        except mpcsolve.SolverError:
            return perf_counter() - begin, None
        return perf_counter() - begin, u if plan is None else plan[1:]

    return timed_step


def start_daqp(loop: Loop, *, shifts: bool = False, has_gradient: bool = False) -> timing.TimedStep:
    """All that is linear in the state, the reference and the prices is one product with those parameters.

    DAQP solves for the departure from the unconstrained optimum, so that only its bounds change. If it `has_gradient`,
    the reference and the prices change that instead. Its limits are put in its own order before the clock starts.
    """
    case = replace(loop.case, soft=None)  # DAQP softens rows itself
    sparse, qp = sparse_form(case), condensed_form(case)
    nx, nu = case.n_states, case.n_inputs
    posed = [loop.posed(sparse, step) for step in range(case.steps)]
    lowers = [np.r_[each.z_min[qp.bounded], each.lower[qp.rows]] for each in posed]
    uppers = [np.r_[each.z_max[qp.bounded], each.upper[qp.rows]] for each in posed]

    # The parameters are the state, a one, and the entries of the reference and of the prices that move. A reference
    # that is held for a while is folded into the one's column when it changes.
    is_preview = case.x_ref.ndim == 3
    references = case.x_ref.reshape(case.steps, -1)
    data = np.hstack([references * is_preview, [each.q - sparse.q for each in posed]])
    moves = data.any(axis=0)
    moving = list(np.ascontiguousarray(data[:, moves]))
    of_data = np.hstack([sparse.q_reference.toarray(), np.eye(len(sparse.q))])[:, moves]
    gradient_gain = np.asfortranarray(qp.Z.T @ of_data)
    dz = np.zeros((len(qp.Z), 0)) if has_gradient else -qp.Z @ np.linalg.solve(qp.H, gradient_gain)
    free_data = np.vstack([dz[qp.bounded], (sparse.G @ dz)[qp.rows]])
    gain = np.asfortranarray(np.column_stack([qp.free_state, qp.free_offset, free_data]))
    states = sparse.states.ravel()
    plan_gain = np.asfortranarray(np.column_stack([qp.optimum[states, :nx], qp.optimum[states, -1], qp.Z[states]]))
    plan_reference, plan_offset = qp.optimum[states, nx:-1], qp.optimum[states, -1]
    is_new = [not is_preview and (not k or (references[k] != references[k - 1]).any()) for k in range(case.steps)]

    parameters, of_plan = np.ones(gain.shape[1]), np.ones(plan_gain.shape[1])
    state, rest = parameters[:nx], parameters[nx + 1 :]
    plan_state, plan_inputs = of_plan[:nx], of_plan[nx + 1 :]
    free, lower, upper = np.zeros((3, len(qp.lower)))
    free_input, first = free[:nu], slice(nu)
    gradient = np.zeros(len(qp.H)) if has_gradient else None
    soft = np.where(qp.state_bounds & bool(loop.case.soft), SOFT, 0).astype(np.intc)
    multipliers = np.zeros(len(soft))
    returns_plan, has_rest, shape = loop.returns_plan, bool(rest.size), sparse.states.shape

    model = daqp.Model()
    model.settings = {"primal_tol": TOLERANCE}
    if (flag := model.setup(qp.H, gradient, qp.G, qp.upper, qp.lower, soft)[0]) < 0:
        raise RuntimeError(f"DAQP could not set up {case.name}: exit flag {flag}")
    if loop.case.soft:
        reciprocal = np.full(len(soft), 1 / loop.case.soft)
        model.soft_weights(rho_l=reciprocal, rho_u=reciprocal)

    def timed_step(step: int, x: Array) -> tuple[float, Array | None]:
        nonlocal multipliers
        given, least, most, has_new_reference = moving[step], lowers[step], uppers[step], is_new[step]
        sense = None
        begin = perf_counter()
        if has_new_reference:
            gain[:, nx] = qp.free_reference.dot(references[step]) + qp.free_offset
            if returns_plan:
                plan_gain[:, nx] = plan_reference.dot(references[step]) + plan_offset
        state[...] = x
        if has_rest:
            rest[...] = given
        elif has_gradient:
            gradient_gain.dot(given, gradient)
        gain.dot(parameters, free)
        np.subtract(least, free, lower)
        np.subtract(most, free, upper)
        if shifts:
            shifted = multipliers[qp.successor]
            sense = soft + AT_UPPER * (shifted > 0) + AT_LOWER * (shifted < 0)
        if model.update(None, gradient, None, upper, lower, sense) < 0:
            model.update(None, gradient, None, upper, lower, soft.copy())  # see `peers.daqp`
        w, _, flag, info = model.solve()
        if shifts:
            multipliers = info["lam"]
        answer = w[first] + free_input
        if returns_plan:
            plan_state[...] = x
            plan_inputs[...] = w
            answer = plan_gain.dot(of_plan).reshape(shape)
        return perf_counter() - begin, answer if flag > 0 else None

    return timed_step


def compare(loop: Loop, repeats: int) -> list[str]:
    """The cells of its line in the table."""
    starts = {"mpcsolve": start_ours, "kept": start_daqp, "shifted": partial(start_daqp, shifts=True)}
    if loop.case.x_ref.ndim == 3 or any(name.endswith("_cost") for name in loop.schedules):
        starts["gradient"] = partial(start_daqp, has_gradient=True)
    solvers = [timing.Solver(label, start, loop.returns_plan) for label, start in starts.items()]
    exact = exact_trajectory(loop.case, loop.posed)
    if len(exact.x) < loop.case.steps:
        raise RuntimeError(f"step {len(exact.x)} of {loop.name} has no solution")
    ours, *peers = timing.measure(solvers, loop, exact, repeats, np.inf)
    best = min(peers, key=lambda peer: (peer.failures > 0, peer.mean))
    times = [report.mean_with_remarks(ours), report.mean_with_remarks(best), best.label]
    errors = f"{ours.error:.0e}, {best.error:.0e}"
    return [loop.name, f"{exact.is_active.mean():.0%}", *times, errors, f"**{best.mean / ours.mean:.2f}**"]


def table(kinds: list[str], repeats: int) -> Iterator[str]:
    titles = ["step", "loop", "steps at a limit", "mpcsolve µs", "DAQP µs", "its variant", "errors", "DAQP / mpcsolve"]
    yield from report.header(titles)
    for kind in kinds:
        for loop in LOOPS[kind]():
            yield report.row([kind, *compare(loop, repeats)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.varying.steps", description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"from {', '.join(LOOPS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=9, help="runs, of which each step's median counts (default: 9)")
    options = parser.parse_args()
    if unknown := [kind for kind in options.kinds if kind not in LOOPS]:
        parser.error(f"unknown kinds {', '.join(unknown)}; choose from {', '.join(LOOPS)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    print(report.environment({"DAQP": version()}))
    for line in table(options.kinds or list(LOOPS), options.repeats):
        print(line, flush=True)


if __name__ == "__main__":
    main()
