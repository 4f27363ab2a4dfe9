"""The interior-point solvers fatrop and IPOPT, through `casadi.nlpsol` and a function buffer.

The variables are x_0, u_0, x_1, ..., x_N, and the parameter is x_ref. Derivatives are assembled from those of one
stage, which takes fewer operations than differentiating the whole problem, and keeps the C code small.
"""

import ctypes
import functools
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from benchmarks.nonlinear.problem import ACADOS, HAS_ACADOS, Array, Tracking, build_library, short_jacobian

MAX_ITER = 500
TUNED = {"quadrotor": {"exact": True}, "helicopter": {"exact": True}, "manipulator": {"exact": False}}


class _Solver:
    """Of the tuned options, which `changes` override, two are not the solver's own.

    `exact` chooses the exact Hessian over Gauss-Newton. With `slacks`, a soft bound holds for x + s and s is an extra
    input; without, which is faster, the violation is a term of the cost.
    """

    PLUGIN: ClassVar[str]

    def __init__(self, problem: Tracking, **changes: Any) -> None:
        self._problem = problem
        options = TUNED.get(problem.name, {}) | changes
        self._form = form = _Transcription(problem, options.pop("exact", True), options.pop("slacks", False))
        common = {"print_time": False, "calc_lam_p": False, "inputs_check": False}
        self._solver = ca.nlpsol("peer", self.PLUGIN, form.nlp, common | self._settings(options))
        self._buffer, self._solve = self._solver.buffer()
        self._in = {name: np.zeros(self._solver.nnz_in(name)) for name in self._solver.name_in()}
        self._out = {name: np.zeros(self._solver.nnz_out(name)) for name in ("x", "lam_x", "lam_g")}
        for name, bound in form.bounds.items():
            self._in[name][:] = bound
        for name, array in self._in.items():
            self._buffer.set_arg(self._solver.index_in(name), memoryview(array))
        for name, array in self._out.items():
            self._buffer.set_res(self._solver.index_out(name), memoryview(array))

    def reset(self, x0: Array) -> None:
        for array in self._out.values():
            array[:] = 0
        self._out["x"][self._form.states] = x0
        self._out["x"][self._form.inputs] = self._problem.u_cold

    def step(self, x: Array, x_ref: Array) -> tuple[Array, float, int, bool]:
        for name, array in self._out.items():
            self._in[f"{name}0"][:] = array
        for name in ("x0", "lbx", "ubx"):
            self._in[name][: len(x)] = x
        self._in["p"][:] = x_ref
        start = perf_counter()
        self._solve()
        seconds = perf_counter() - start
        stats = self._buffer.stats()
        return self._out["x"][self._form.inputs[0]], seconds, stats["iter_count"], stats["success"]

    def _settings(self, options: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError


class Fatrop(_Solver):
    """Functions are compiled by gcc. CasADi hands fatrop no multipliers, so only the primal solution starts it."""

    LABEL = PLUGIN = "fatrop"

    def _settings(self, options: dict[str, Any]) -> dict[str, Any]:
        if HAS_ACADOS:
            _use_vectorised_blasfeo()
        form, tol = self._form, self._problem.tol
        functions = [
            ca.Function("nlp_f", form.primal, [form.f]),
            ca.Function("nlp_g", form.primal, [form.g]),
            ca.Function("nlp_grad_f", form.primal, [form.gradient]),
            ca.Function("nlp_jac_g", form.primal, form.g_and_jacobian),
            ca.Function("nlp_hess_l", form.primal_dual, [form.lagrangian_gradient, form.hessian]),
            # CasADi calls this after each solve, only for outputs that are never read here.
            ca.Function("nlp_grad", form.primal_dual, [ca.MX.zeros(v.shape) for v in (form.f, form.g, *form.primal)]),
        ]
        fixed = {"print_level": 0, "max_iter": MAX_ITER, "tolerance": tol, "tol_acceptable": tol}
        warm = {"mu_init": tol / 10, "bound_push": tol / 10, "bound_frac": tol / 10}
        return {
            "cache": _compiled(functions, options.pop("gcc", "-O2")),
            "structure_detection": "auto",
            "equality": (form.bounds["lbg"] == form.bounds["ubg"]).tolist(),
            "fatrop": fixed | warm | options,
        }


class Ipopt(_Solver):
    """Functions are expanded to scalar operations, which CasADi's virtual machine evaluates."""

    LABEL, PLUGIN = "IPOPT", "ipopt"

    def _settings(self, options: dict[str, Any]) -> dict[str, Any]:
        form, tol = self._form, self._problem.tol
        functions = [
            ca.Function("nlp_f", form.primal, [form.f]),
            ca.Function("nlp_g", form.primal, [form.g]),
            ca.Function("nlp_grad_f", form.primal, [form.f, form.gradient]),
            ca.Function("nlp_jac_g", form.primal, form.g_and_jacobian),
            ca.Function("nlp_hess_l", form.primal_dual, [ca.triu(form.hessian)]),
        ]
        fixed = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER, "tol": tol, "acceptable_iter": 0}
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
        warm = {"warm_start_init_point": "yes", "mu_init": tol / 10} | {f"warm_start_{name}": tol for name in pushes}
        unscaled = {"nlp_scaling_method": "none", "mumps_permuting_scaling": 0, "mumps_scaling": 0}
        lean = {
            "min_refinement_steps": 0,
            "fast_step_computation": "yes",
            "mumps_mem_percent": 50,
            "mumps_pivot_order": 0,
        }
        return {"cache": {f.name(): f.expand() for f in functions}, "ipopt": fixed | warm | unscaled | lean | options}


class _Transcription:
    """The problem as min f(z) subject to bounds on z and g(z), stage by stage in the order that fatrop detects."""

    def __init__(self, problem: Tracking, exact: bool, slacks: bool) -> None:
        N, nx, nu = problem.horizon, len(problem.Q), len(problem.R)
        first, middle, last = (_stage(problem, k, exact, slacks) for k in (0, 1, N))
        functions, bounds = zip(first, *[middle] * (N - 1), last, strict=True)
        self.bounds = {name: np.concatenate([stage[name] for stage in bounds]) for name in bounds[0]}
        columns, rows = (np.cumsum([0] + [len(stage[name]) for stage in bounds]) for name in ("lbx", "lbg"))
        self.states, self.inputs = columns[:-1, None] + np.arange(nx), columns[:-2, None] + nx + np.arange(nu)
        next_states = np.zeros((rows[-1], columns[-1]))
        next_states[rows[:-2, None] + np.arange(nx), self.states[1:]] = 1
        link = ca.sparsify(ca.DM(next_states))

        z, x_ref = self.primal = [ca.MX.sym("z", columns[-1]), ca.MX.sym("x_ref", nx)]
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", rows[-1])
        self.primal_dual = [z, x_ref, lam_f, lam_g]
        stages = list(
            zip(functions, ca.vertsplit(z, columns.tolist()), ca.vertsplit(lam_g, rows.tolist()), strict=True)
        )

        def stacked(name: str) -> list[ca.MX]:
            """Call one function of every stage. Join its vector end to end, and its matrix, if any, diagonally."""
            count = functions[0][name].n_in()
            results = [stage[name].call([z_k, x_ref, lam_f, lam_k][:count]) for stage, z_k, lam_k in stages]
            vectors, *matrices = zip(*results, strict=True)
            return [ca.vertcat(*vectors), *(ca.diagcat(*blocks) for blocks in matrices)]

        self.f, self.gradient = ca.sum1(stacked("f")[0]), stacked("gradient")[0]
        self.g = stacked("g")[0] + link @ z
        g, jacobian = stacked("jacobian")
        self.g_and_jacobian = [g + link @ z, jacobian + link]
        gradient, self.hessian = stacked("hessian")
        self.lagrangian_gradient = gradient + link.T @ lam_g
        self.nlp = {"x": z, "p": x_ref, "f": self.f, "g": self.g}


def _stage(problem: Tracking, k: int, exact: bool, slacks: bool) -> tuple[dict[str, ca.Function], dict[str, Array]]:
    """Return the functions and bounds of stage k. Its rows are −step(x, u), to which x_{k+1} is added, then x + s."""
    nx, last, soft = len(problem.Q), k == problem.horizon, problem.bounded_states.tolist()
    ns = len(soft) if k and slacks and problem.soft is not None else 0
    x, u, s = ca.SX.sym("x", nx), ca.SX.sym("u", 0 if last else len(problem.R)), ca.SX.sym("s", ns)
    x_ref, z = ca.SX.sym("x_ref", nx), ca.vertcat(x, u, s)
    f, g = ca.SX(0), ca.SX(0, 1)
    z_sides, g_sides = np.outer([-np.inf, np.inf], np.ones(z.numel())), np.zeros((2, 0))
    x_sides = np.array([problem.x_min, problem.x_max])
    if not last:
        f += ca.dot(problem.R, (u - problem.u_ref) ** 2) / 2
        g, g_sides = -problem.step(x, u), np.zeros((2, nx))
        z_sides[:, nx : nx + u.numel()] = problem.u_min, problem.u_max
    if k:
        f += ca.dot(problem.Q, (x - x_ref) ** 2) / 2
        if problem.soft is None:
            z_sides[:, :nx] = x_sides
        elif ns:
            f += problem.soft * ca.sumsqr(s) / 2
            g, g_sides = ca.vertcat(g, x[soft] + s), np.c_[g_sides, x_sides[:, soft]]
        else:
            f += problem.soft * ca.sumsqr(problem.violation(x)) / 2

    g, lam_f, lam_g = ca.cse(g), ca.SX.sym("lam_f"), ca.SX.sym("lam_g", g.numel())
    gradient = ca.gradient(lam_f * f + ca.dot(lam_g, g), z)
    hessian = short_jacobian(gradient, z, symmetric=True) if exact else lam_f * ca.hessian(f, z)[0]
    outputs = {"f": [f], "g": [g], "gradient": [ca.gradient(f, z)], "jacobian": [g, short_jacobian(g, z)]}
    functions = {name: ca.Function(name, [z, x_ref], ca.cse(values)) for name, values in outputs.items()}
    second_order = ca.cse([gradient, ca.tril2symm(ca.tril(hessian))])
    functions["hessian"] = ca.Function("hessian", [z, x_ref, lam_f, lam_g], second_order)
    return functions, dict(zip(("lbx", "ubx", "lbg", "ubg"), (*z_sides, *g_sides), strict=True))


@functools.cache
def _use_vectorised_blasfeo() -> None:
    """Give fatrop the BLASFEO of acados, since CasADi's is built without vector instructions.

    An empty library takes the name that fatrop asks for and depends on the other. It must load before CasADi's does.
    """
    blasfeo = ACADOS / "lib" / "libblasfeo.so"
    ctypes.CDLL(str(blasfeo))
    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder, "alias.so")
        build_library(alias, [], [], ["-Wl,-soname,libblasfeo.so.0,--no-as-needed", blasfeo])
        ctypes.CDLL(str(alias))


def _compiled(functions: list[ca.Function], level: str) -> dict[str, ca.Function]:
    """Do what CasADi's `jit` option does, but through the cache of object files."""
    code = ca.CodeGenerator("nlp.c")
    for function in functions:
        code.add(function)
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "nlp.so")
        build_library(library, [Path(code.generate(f"{folder}/"))], [level])
        return {function.name(): ca.external(function.name(), str(library)) for function in functions}
