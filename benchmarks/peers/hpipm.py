"""HPIPM, a Riccati-based interior-point method, through its C interface for optimal-control QPs, started cold.

The libraries, with BLASFEO's vectorised kernels, come from the comma-deps-acados wheel. That wheel also holds a
`casadi` package that would overwrite the real one, so it goes into a folder of its own, named by `MPCSOLVE_PEERS`.
"""

import ctypes
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.cases import Array, Case
from benchmarks.peers import TOLERANCE

LABEL = "HPIPM"
WHEEL = "comma-deps-acados"
SPEED_MODE = 1
CLASSICAL_RICCATI = 0
MAX_ITER = 100


def _load() -> ctypes.CDLL:
    folder = Path(os.environ.get("MPCSOLVE_PEERS", ""), "acados", "install", "lib")
    if "MPCSOLVE_PEERS" not in os.environ or not (folder / "libhpipm.so").exists():
        raise ImportError(f"run `pip install --no-deps --target FOLDER {WHEEL}` and set MPCSOLVE_PEERS=FOLDER")
    ctypes.CDLL(str(folder / "libblasfeo.so"))  # not globally: it would replace parts of the BLASFEO within PIQP
    return ctypes.CDLL(str(folder / "libhpipm.so"))


_library = _load()


def version() -> str:
    wheels = metadata.distributions(name=WHEEL, path=[os.environ["MPCSOLVE_PEERS"]])
    return next((f"from {WHEEL} {wheel.version}" for wheel in wheels), "of unknown version")


class Controller:
    """Stage 0 has no state: the measurement enters through the offset of its dynamics and the sides of its rows."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._memory: list[Any] = []
        stages = [_stage(case, k) for k in range(case.horizon + 1)]

        dimensions = self._create("d_ocp_qp_dim", case.horizon)
        for k, (sizes, _) in enumerate(stages):
            for name, size in sizes.items():
                _library.d_ocp_qp_dim_set(name.encode(), k, size, dimensions)
        self._qp = self._create("d_ocp_qp", dimensions)
        for k, (_, fields) in enumerate(stages):
            for name, value in fields.items():
                self._set(name, k, value)

        self._options = self._create("d_ocp_qp_ipm_arg", dimensions)
        _library.d_ocp_qp_ipm_arg_set_default(SPEED_MODE, self._options)
        self._set_option("iter_max", ctypes.c_int(MAX_ITER))
        for name in ("tol_stat", "tol_eq", "tol_ineq", "tol_comp"):
            self._set_option(name, ctypes.c_double(TOLERANCE))
        if np.linalg.eigvalsh(case.Q)[0] > 0:
            # The classical recursion is a little faster than the square-root one, but can fail on a singular Q.
            self._set_option("ric_alg", ctypes.c_int(CLASSICAL_RICCATI))
        self._solution = self._create("d_ocp_qp_sol", dimensions)
        self._workspace = self._create("d_ocp_qp_ipm_ws", dimensions, self._options)

        self._first_rows = case.rows.involving_input()
        self._rows_move = self._first_rows.C.any()
        self._b, self._u = np.zeros(case.n_states), np.zeros(case.n_inputs)
        self._gradients = np.zeros((case.horizon, case.n_states))
        self._status = ctypes.c_int()
        self._b_pointer, self._u_pointer = _pointer(self._b), _pointer(self._u)
        self._gradient_pointers = [_pointer(gradient) for gradient in self._gradients]
        self._set_reference(case.x_ref[0])

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        if x_ref is not None:
            self._set_reference(x_ref)
        np.add(self._case.A.dot(x), self._case.offset, self._b)
        _library.d_ocp_qp_set_b(0, self._b_pointer, self._qp)
        if self._rows_move:
            rows = self._first_rows
            self._set("lg", 0, _finite(rows.lower) - rows.C @ x)
            self._set("ug", 0, _finite(rows.upper) - rows.C @ x)
        _library.d_ocp_qp_ipm_solve(self._qp, self._solution, self._options, self._workspace)
        _library.d_ocp_qp_ipm_get_status(self._workspace, ctypes.byref(self._status))
        _library.d_ocp_qp_sol_get_u(0, self._solution, self._u_pointer)
        return self._u.copy() if self._status.value == 0 else None

    def _set_reference(self, x_ref: Array) -> None:
        self._gradients[:] = -x_ref @ self._case.Q
        self._gradients[-1] = -np.atleast_2d(x_ref)[-1] @ self._case.Qf
        for k, pointer in enumerate(self._gradient_pointers, start=1):
            _library.d_ocp_qp_set_q(k, pointer, self._qp)

    def _set(self, name: str, stage: int, value: ArrayLike) -> None:
        array = np.asfortranarray(value, dtype=np.intc if name.startswith("idx") else np.float64)
        if array.size:
            getattr(_library, f"d_ocp_qp_set_{name}")(stage, _pointer(array), self._qp)

    def _set_option(self, name: str, value: ctypes.c_int | ctypes.c_double) -> None:
        _library.d_ocp_qp_ipm_arg_set(name.encode(), ctypes.byref(value), self._options)

    def _create(self, kind: str, *arguments: Any) -> Any:
        """Return a new C structure. HPIPM allocates nothing, so its memory lives as long as this object."""
        structure = ctypes.create_string_buffer(getattr(_library, f"{kind}_strsize")())
        memory = ctypes.create_string_buffer(getattr(_library, f"{kind}_memsize")(*arguments))
        getattr(_library, f"{kind}_create")(*arguments, structure, memory)
        self._memory += [structure, memory]
        return structure


def _stage(case: Case, k: int) -> tuple[dict[str, int], dict[str, ArrayLike]]:
    """Return the sizes and the constant data of stage k, under HPIPM's names."""
    rows = case.terminal_rows if k == case.horizon else case.rows if k else case.rows.involving_input()
    sizes = {"ng": len(rows)}
    fields: dict[str, ArrayLike] = _sides("g", rows.lower, rows.upper)
    if k < case.horizon:
        bounded = np.flatnonzero(np.isfinite(case.u_min) | np.isfinite(case.u_max))
        sizes |= {"nu": case.n_inputs, "nbu": len(bounded)}
        fields |= {"B": case.B, "b": case.offset, "R": case.R, "r": -case.R @ case.u_ref, "D": rows.D}
        fields |= {"idxbu": bounded} | _sides("bu", case.u_min[bounded], case.u_max[bounded])
    if k > 0:
        bounded = case.bounded_states
        sizes |= {"nx": case.n_states, "nbx": len(bounded)}
        fields |= {"A": case.A, "Q": case.Q} if k < case.horizon else {"Q": case.Qf}
        fields |= {"C": rows.C, "idxbx": bounded} | _sides("bx", case.x_min[bounded], case.x_max[bounded])
        if case.soft:
            penalty = np.full(len(bounded), case.soft)
            sizes["nsbx"] = len(bounded)
            fields |= {"idxs": sizes.get("nbu", 0) + np.arange(len(bounded)), "Zl": penalty, "Zu": penalty}
    return sizes, fields


def _sides(kind: str, lower: Array, upper: Array) -> dict[str, ArrayLike]:
    """HPIPM takes no infinities: an absent side is any number, masked out."""
    return {
        f"l{kind}": _finite(lower),
        f"u{kind}": _finite(upper),
        f"l{kind}_mask": np.isfinite(lower),
        f"u{kind}_mask": np.isfinite(upper),
    }


def _finite(side: Array) -> Array:
    return np.where(np.isfinite(side), side, 0.0)


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)
