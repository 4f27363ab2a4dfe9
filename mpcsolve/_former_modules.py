"""Keep importable the modules that stored objects name, although their contents have moved."""

import importlib
import sys

MOVED_TO = {
    "backends.contract": "backends.backend_contract",
    "control.closed_loop": "simulation.closed_loop",
    "control.parameters": "_base.parameters",
    "plants.linear": "plants.linear_plants",
    "plants.nonlinear": "plants.nonlinear_plants",
    "solvers.contract": "solvers.solver_contract",
}


def register() -> None:
    for former, present in MOVED_TO.items():
        package, name = former.split(".")
        module = sys.modules[f"mpcsolve.{former}"] = importlib.import_module(f"mpcsolve.{present}")
        setattr(importlib.import_module(f"mpcsolve.{package}"), name, module)
