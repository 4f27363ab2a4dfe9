"""Plants from the literature, each with a controller and a scenario to run it in."""

from mpcsolve.plants.benchmark import Benchmark
from mpcsolve.plants.fields import heat_plate
from mpcsolve.plants.linear_plants import aircraft, linear_quadrotor, mass_chain
from mpcsolve.plants.nonlinear_plants import helicopter, manipulator, quadrotor

__all__ = [
    "Benchmark",
    "aircraft",
    "heat_plate",
    "helicopter",
    "linear_quadrotor",
    "manipulator",
    "mass_chain",
    "quadrotor",
]
