"""Runge-Kutta methods, forwards and backwards in time."""

from typing import Any

from mpcsolve.symbolic.graph import LOCK, Graph

# In these methods each stage looks ahead along the slope before it. Listed: how far, and the weights of the slopes.
_METHODS = {
    "euler": ((), (1.0,)),
    "heun": ((1.0,), (1 / 2, 1 / 2)),
    "rk4": ((0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
REVERSE = "reverse_"
INTEGRATORS = *_METHODS, *(REVERSE + name for name in _METHODS), "discrete"


def discretise(f: Graph, integrator: str, dt: float, substeps: int) -> Graph:
    """The map from (x, u, p) to x⁺, or for a reverse integrator from (x⁺, u, p) to x."""
    if integrator == "discrete":
        return f
    looks, weights = _METHODS[integrator.removeprefix(REVERSE)]
    h = (-dt if integrator.startswith(REVERSE) else dt) / substeps
    with LOCK:
        x, u, p = arguments = f.symbols()
        for _ in range(substeps):
            slopes: list[Any] = [f.function(x, u, p)]
            for look in looks:
                slopes.append(f.function(x + (look * h) * slopes[-1], u, p))
            x = x + sum((weight * h) * slope for weight, slope in zip(weights, slopes, strict=True))
        return Graph.of(arguments, x)
