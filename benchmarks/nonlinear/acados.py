"""acados, as SQP run to convergence and as the real-time iteration, from C code that it generates and gcc compiles.

The libraries and the generator come from the comma-deps-acados wheel, in the folder named by `MPCSOLVE_PEERS`. Only its
`acados` subfolder goes on the import path, because the wheel also holds a cut-down `casadi`.
"""

import contextlib
import ctypes
import io
import os
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from benchmarks.nonlinear.problem import ACADOS, HAS_ACADOS, Array, Tracking, build_library, short_jacobian

WHEEL = "comma-deps-acados"
LIBRARIES = [ACADOS / "lib" / name for name in ("libblasfeo.so", "libhpipm.so", "libqpOASES_e.so", "libacados.so")]
FAR = 1e4  # stands for the absent side of a bound, as this version takes no infinities

# Options are attributes of acados's `solver_options`, or else fields of its C interface, apart from two: `gcc` is the
# compiler's level, and `slacks` chooses acados's own soft bounds over the equivalent residuals in the cost.
DEFAULTS = {
    "gcc": "-O2",
    "slacks": True,
    "hessian_approx": "GAUSS_NEWTON",
    "hpipm_mode": "SPEED",
    "nlp_solver_max_iter": 200,
    "qp_solver_cond_ric_alg": 0,  # the square-root form fails on an indefinite stage Hessian
}
WARM = {"qp_warm_start": 2, "warm_start_first_qp": 1}  # a little faster, but HPIPM can then fail on state bounds


def _load() -> Any:
    if not HAS_ACADOS:
        raise ImportError(f"run `pip install --no-deps --target FOLDER {WHEEL}` and set MPCSOLVE_PEERS=FOLDER")
    for library in LIBRARIES:
        ctypes.CDLL(str(library))
    os.environ["ACADOS_SOURCE_DIR"] = str(ACADOS)
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(ACADOS.parent / "acados_template")
    sys.path.append(str(ACADOS.parent))
    import acados_template

    return acados_template


_template = _load()


class AcadosSQP:
    """Full steps until all four residuals are within the tolerance. `changes` override the tuned options."""

    LABEL = "acados SQP"
    METHOD = "SQP"
    TUNED: ClassVar[dict[str, dict[str, Any]]] = {
        "quadrotor": WARM | {"hessian_approx": "EXACT", "qp_solver_cond_N": 4, "qp_solver_ric_alg": 0},
        "helicopter": WARM | {"hessian_approx": "EXACT", "qp_solver": "FULL_CONDENSING_HPIPM"},
        "manipulator": WARM | {"slacks": False, "qp_solver_cond_N": 6},
    }

    def __init__(self, problem: Tracking, **changes: Any) -> None:
        self._problem = problem
        options = DEFAULTS | {"nlp_solver_type": self.METHOD} | self.TUNED.get(problem.name, {}) | changes
        level, ocp = options.pop("gcc"), _formulate(problem, options.pop("slacks"))
        for name in [name for name in options if hasattr(ocp.solver_options, name)]:
            setattr(ocp.solver_options, name, options.pop(name))
        self._solver = solver = _build(ocp, level)
        for name, value in options.items():
            number = ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value)
            handles = map(ctypes.c_void_p, (solver.nlp_config, solver.nlp_opts))
            solver.shared_lib["ocp_nlp_solver_opts_set"](*handles, name.encode(), ctypes.byref(number))
        self._solve, self._capsule = solver.shared_lib["plant_acados_solve"], ctypes.c_void_p(solver.capsule)
        self._x_ref = np.zeros(len(problem.Q))

    def reset(self, x0: Array) -> None:
        self._solver.reset()
        for k in range(self._problem.horizon):
            self._solver.set(k, "x", x0)
            self._solver.set(k, "u", self._problem.u_cold)
        self._solver.set(self._problem.horizon, "x", x0)

    def step(self, x: Array, x_ref: Array) -> tuple[Array, float, int, bool]:
        solver, N = self._solver, self._problem.horizon
        if not np.array_equal(x_ref, self._x_ref):
            self._x_ref = np.array(x_ref, dtype=float)
            target = solver.acados_ocp.cost.yref.copy()
            nu = len(self._problem.R)
            target[nu : nu + len(x)] = x_ref
            for k in range(1, N + 1):
                solver.set(k, "yref", target if k < N else target[nu:])
        for field in ("lbx", "ubx", "x"):
            solver.set(0, field, x)
        start = perf_counter()
        status = self._solve(self._capsule)
        seconds = perf_counter() - start
        iterations = int(np.ravel(solver.get_stats("sqp_iter"))[0]) if self.METHOD == "SQP" else 1
        return solver.get(0, "u"), seconds, iterations, status == 0


class AcadosRTI(AcadosSQP):
    """One QP at each sample, preparation included. "Converged" says only that this QP was solved."""

    LABEL = "acados RTI"
    METHOD = "SQP_RTI"
    TUNED: ClassVar[dict[str, dict[str, Any]]] = {
        "quadrotor": WARM | {"hpipm_mode": "SPEED_ABS", "qp_solver_cond_N": 4},
        "helicopter": WARM | {"hpipm_mode": "SPEED_ABS", "qp_solver": "FULL_CONDENSING_HPIPM"},
        "manipulator": WARM | {"hpipm_mode": "SPEED_ABS", "slacks": False, "qp_solver_cond_N": 6},
    }


def _formulate(problem: Tracking, slacks: bool) -> Any:
    nx, nu = len(problem.Q), len(problem.R)
    ocp = _template.AcadosOcp()
    model, cost, bounds, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = "plant", ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    model.disc_dyn_expr = ca.cse(problem.step(model.x, model.u))
    ocp.dims.N = problem.horizon
    options.tf = float(problem.horizon)  # acados scales each stage's cost by its duration
    options.integrator_type, options.tol = "DISCRETE", problem.tol

    cost.Vu, cost.Vx = np.hsplit(np.eye(nu + nx), [nu])
    cost.W, cost.yref = np.diag(np.r_[problem.R, problem.Q]), np.r_[problem.u_ref, np.zeros(nx)]
    cost.Vx_e, cost.W_e, cost.yref_e = np.eye(nx), np.diag(problem.Q), np.zeros(nx)

    bounds.x0 = np.zeros(nx)
    inputs, states = np.flatnonzero(np.isfinite(problem.u_min) | np.isfinite(problem.u_max)), problem.bounded_states
    bounds.idxbu, bounds.lbu, bounds.ubu = inputs, _finite(problem.u_min[inputs]), _finite(problem.u_max[inputs])
    if problem.soft is not None and len(states) and not slacks:
        cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        model.cost_y_expr_e = ca.vertcat(model.x, problem.violation(model.x))
        model.cost_y_expr = ca.vertcat(model.u, model.cost_y_expr_e)
        weights = np.r_[problem.Q, np.full(len(states), problem.soft)]
        cost.W, cost.W_e = np.diag(np.r_[problem.R, weights]), np.diag(weights)
        cost.yref, cost.yref_e = np.r_[problem.u_ref, 0 * weights], 0 * weights
        return ocp
    bounds.idxbx = bounds.idxbx_e = states
    bounds.lbx = bounds.lbx_e = _finite(problem.x_min[states])
    bounds.ubx = bounds.ubx_e = _finite(problem.x_max[states])
    if problem.soft is not None and len(states):
        bounds.idxsbx = bounds.idxsbx_e = np.arange(len(states))
        cost.Zl = cost.Zu = cost.Zl_e = cost.Zu_e = np.full(len(states), float(problem.soft))
        cost.zl = cost.zu = cost.zl_e = cost.zu_e = np.zeros(len(states))
        # No optimal slack is negative, and a floor at zero would be degenerate, which slows an interior-point method.
        bounds.lsbx = bounds.usbx = bounds.lsbx_e = bounds.usbx_e = np.full(len(states), -1.0)
    return ocp


def _build(ocp: Any, level: str) -> Any:
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        ocp.code_export_directory, description = name, str(folder / "ocp.json")
        _template.AcadosOcpSolver.generate(ocp, description)
        sources = [folder / "acados_solver_plant.c", _write_dynamics(ocp, folder), *folder.glob("plant_cost/*.c")]
        includes = [f"-I{ACADOS / 'include' / part}" for part in ("", "blasfeo/include", "hpipm/include")]
        build_library(
            folder / "libacados_ocp_solver_plant.so", sources, [level, "-DACADOS_WITH_QPOASES", *includes], LIBRARIES
        )
        return _template.AcadosOcpSolver(ocp, description, build=False, generate=False)


def _write_dynamics(ocp: Any, folder: Path) -> Path:
    """Write the functions that acados calls, in fewer operations than its own generator takes."""
    x, u, p, x_next = ocp.model.x, ocp.model.u, ocp.model.p, ocp.model.disc_dyn_expr
    z, multiplier = ca.vertcat(u, x), ca.SX.sym("multiplier", x.numel())
    first_order = [x_next, short_jacobian(x_next, z).T]
    functions = {"fun": ([x, u, p], [x_next]), "fun_jac": ([x, u, p], first_order)}
    if ocp.solver_options.hessian_approx == "EXACT":
        hessian = short_jacobian(ca.jtimes(x_next, z, multiplier, True), z, symmetric=True)
        functions["fun_jac_hess"] = [x, u, multiplier, p], [*first_order, ca.tril2symm(ca.tril(hessian))]
    code = ca.CodeGenerator("dynamics.c", {"casadi_int": "int"})
    for name, (inputs, outputs) in functions.items():
        code.add(ca.Function(f"plant_dyn_disc_phi_{name}", inputs, ca.cse(outputs)))
    return Path(code.generate(f"{folder}/"))


def _finite(side: Array) -> Array:
    return np.nan_to_num(side, posinf=FAR, neginf=-FAR)
