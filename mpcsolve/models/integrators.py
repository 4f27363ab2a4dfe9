"""Runge-Kutta methods, forwards and backwards in time."""

from collections.abc import Callable
from typing import Any

from mpcsolve.symbolic.derivatives import jacobian
from mpcsolve.symbolic.graph import LOCK, Graph

# Butcher tableaux in which each stage uses only the slope before it: the nodes c after the first, and the weights b.
_METHODS = {
    "euler": ((), (1.0,)),
    "heun": ((1.0,), (1 / 2, 1 / 2)),
    "rk4": ((0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
REVERSE = "reverse_"
INTEGRATORS = *_METHODS, *(REVERSE + name for name in _METHODS), "discrete"


def discretise(f: Graph, integrator: str, dt: float, substeps: int, fraction: float) -> Graph:
    """The map from (x, u, p) to x⁺, or for a reverse integrator from (x⁺, u, p) to x.

    With a `fraction`, u stands for two acting inputs, and the older one acts for that first part of dt.
    """
    import casadi

    with LOCK:
        x, newer, p = f.symbols()
        older = f.symbols()[1]
        input_intervals = [(older, fraction), (newer, 1 - fraction)] if fraction else [(newer, 1.0)]
        value = x
        for u, share in reversed(input_intervals) if integrator.startswith(REVERSE) else input_intervals:
            value = _integrate(lambda x, u=u: f.function(x, u, p), value, integrator, share * dt, substeps)  # type: ignore[misc]
        return Graph.of([x, casadi.vertcat(newer, older) if fraction else newer, p], value)


def substep(f: Graph, integrator: str) -> Graph:
    """That map for one substep, as a function of (x, u, p) and of its length."""
    import casadi

    with LOCK:
        x, u, p = f.symbols()
        h = casadi.SX.sym("h")
        return Graph.of([x, u, p, h], _integrate(lambda x: f.function(x, u, p), x, integrator, h, 1))


def count_operations(f: Graph, integrator: str) -> int:
    """About how many a substep has: each stage evaluates f, looks ahead and adds to the state."""
    n_stages = len(_METHODS[integrator.removeprefix(REVERSE)][1])
    return n_stages * (len(f.nodes) + 4 * f.sizes[0])


def amplification(integrator: str, z: Any) -> Any:
    """The stability function: the factor by which a substep of length h multiplies x in ẋ = λx, where z = hλ."""
    factor = _integrate(lambda x: z * x, 1.0, integrator, dt=1.0, substeps=1)
    return 1 / factor if integrator.startswith(REVERSE) else factor


def sensitivity(f: Graph, integrator: str, dt: float, substeps: int, x: Any, u: Any, p: Any) -> Any:
    """The Jacobian in (x, u) of that map without a fraction, by integrating the variational equation beside the state.

    That differentiates f along the axes only, which for a large model takes half the operations of differentiating the
    whole map.
    """
    import casadi

    z = casadi.vertcat(x, u)
    value = f.function(x, u, p)
    linearised = casadi.Function("f", [x, u, p], [value, jacobian(value, z)])

    def slope(state: Any) -> Any:
        value, matrix = linearised(casadi.densify(state[:, 0]), u, p)
        return casadi.horzcat(value, matrix @ casadi.vertcat(state[:, 1:], casadi.jacobian(u, z)))

    return _integrate(slope, casadi.horzcat(x, casadi.jacobian(x, z)), integrator, dt, substeps)[:, 1:]


def _integrate(slope: Callable[[Any], Any], x: Any, integrator: str, dt: Any, substeps: int) -> Any:
    if integrator == "discrete":
        return slope(x)
    nodes, weights = _METHODS[integrator.removeprefix(REVERSE)]
    h = (-dt if integrator.startswith(REVERSE) else dt) / substeps
    for _ in range(substeps):
        slopes = [slope(x)]
        for node in nodes:
            slopes.append(slope(x + (node * h) * slopes[-1]))
        for weight, each in zip(weights, slopes, strict=True):
            x = x + (weight * h) * each
    return x
