"""Plants governed by partial differential equations, on a grid."""

from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mpcsolve._base.array_arguments import as_array
from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.plants.benchmark import Benchmark
from mpcsolve.simulation.closed_loop import ClosedLoop

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A copper plate of 1 m by 1 m by 1 cm, in SI units: Table 6.1 of Deng's thesis.
_CAPACITY = 8960.0 * 386.0
_CONDUCTIVITY = 400.0
_THICKNESS = 0.01
_CONVECTION = 1.0
_RADIATION = 0.5 * 5.670373e-8
_AMBIENT = 300.0
_SAMPLE = 5.0
_SWITCH = 100
_SWITCH_STEPS = 10
_LARGEST_GRID = 120


@dataclass(frozen=True, eq=False)
class HeatPlate(Benchmark):
    """A `Benchmark` whose states and inputs are temperatures on a square grid."""

    _is_actuator: NDArray[np.bool_] = field(kw_only=True)

    def temperatures(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Arrange a state and an input as the temperature field of the plate.

        Parameters
        ----------
        x : array_like of shape (..., n_states)
            One state, or rows of them.
        u : array_like of shape (..., n_inputs)
            One input for each state.

        Returns
        -------
        ndarray of shape (..., grid, grid)
            The temperatures in kelvin. The last axis runs along x, and the one before along y.
        """
        states = as_array("x", x)
        inputs = as_array("u", u)
        is_actuator = self._is_actuator
        sizes = self.model.n_states, self.model.n_inputs
        if (states.shape[-1:], inputs.shape) != (sizes[:1], (*states.shape[:-1], sizes[1])):
            raise ValueError(
                f"x and u must have equally many rows, of lengths {sizes[0]} and {sizes[1]}, got shapes {states.shape} "
                f"and {inputs.shape}"
            )
        temperatures = np.empty((*states.shape[:-1], *is_actuator.shape))
        temperatures[..., ~is_actuator], temperatures[..., is_actuator] = states, inputs
        return temperatures

    def plot(
        self, loop: ClosedLoop, path: str | PathLike[str] | None = None, *, times: ArrayLike | None = None
    ) -> "Figure":
        """Draw the temperature field of a run beside its reference, at several times.

        Parameters
        ----------
        loop : ClosedLoop
            A run of this plate.
        path : str or path-like, default=None
            The file to save the figure to. With None it is a pyplot figure, which ``plt.show()`` and notebooks show.
        times : array_like, default=None
            One to eight times in seconds, each of which is rounded to the end of a step. None is 5%, 50%, 55% and 100%
            of the run: for the whole scenario, the times of the thesis' Figure 6.4.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from mpcsolve.plotting import plot_fields

        if not isinstance(loop, ClosedLoop):
            raise ValueError(f"loop must be the ClosedLoop of a run, got {type(loop).__name__}")
        moments = loop.t[-1] * np.array([0.05, 0.5, 0.55, 1.0]) if times is None else as_array("times", times).ravel()
        if not 0 < len(moments) <= 8 or moments.min() < 0 or moments.max() > loop.t[-1]:
            raise ValueError(f"times must be one to eight times from 0 to {loop.t[-1]:g} s, got {moments}")
        after = np.maximum(np.abs(loop.t[:, None] - moments).argmin(axis=0), 1)
        fields = {
            "plate": self.temperatures(loop.x[after], loop.u[after - 1]),
            "reference": self.temperatures(loop.x_ref[after - 1], loop.u_ref[after - 1]),
        }
        return plot_fields(fields, [f"{t:g} s" for t in loop.t[after]], "temperature [K]", self._is_actuator, path)


def heat_plate(grid: int = 13) -> HeatPlate:
    """A copper plate that radiates, with 16 points whose temperature is set.

    It is to take on a slope for 500 s, and then the shape of a V. This is section 6.5 of Deng's thesis. The actuators,
    the mesh's edges and the two references are those of its author's PDE-NMPC repository.

    Parameters
    ----------
    grid : int, default=13
        The nodes along each edge of the mesh, from 5 to 120. A larger one refines the same plate.

    Returns
    -------
    Benchmark
        A nonlinear model with grid² − 16 states and 16 inputs, all in kelvin, and 200 steps of 5 s. It also has the
        methods ``temperatures(x, u)`` and ``plot(loop)``.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> plate = plants.heat_plate(grid=5)
    >>> plate.model
    <NonlinearModel: 9 states, 16 inputs, dt=5.0, reverse_euler>
    >>> plate.temperatures(plate.x0, [400] * 16)[2]
    array([300., 300., 300., 300., 300.])
    """
    grid = as_count("grid", grid, 5)
    if grid > _LARGEST_GRID:
        raise ValueError(f"grid must be at most {_LARGEST_GRID}, got {grid}")
    has_actuators = np.isin(np.arange(grid), np.linspace(0, grid - 1, 4).round())
    is_actuator = np.outer(has_actuators, has_actuators)
    is_state = ~is_actuator.ravel()
    laplacian = _laplacian(grid) * grid**2
    among_states = laplacian[is_state][:, is_state]
    from_inputs = laplacian[is_state][:, ~is_state]

    def heating(x: Array, u: Array) -> Any:
        lost = 2 / _THICKNESS * (_CONVECTION * (x - _AMBIENT) + _RADIATION * (x**4 - _AMBIENT**4))
        return (_CONDUCTIVITY * (among_states @ x + from_inputs @ u) - lost) / _CAPACITY

    y, x = np.meshgrid(*[np.linspace(0.0, 1.0, grid)] * 2, indexing="ij")
    slope = (_AMBIENT + 300 * y).ravel()
    valley = (_AMBIENT + 900 * np.maximum(np.abs(x - 0.5) - 1 / 6, 0)).ravel()
    names = np.array([f"T[{column}, {row}] [K]" for row in range(grid) for column in range(grid)])
    model = NonlinearModel(
        heating,
        is_state.sum(),
        is_actuator.sum(),
        dt=_SAMPLE,
        integrator="reverse_euler",
        state_names=names[is_state].tolist(),
        input_names=names[~is_state].tolist(),
    )
    settings = {"horizon": 20, "Q": 1, "R": 0.1, "u_min": _AMBIENT, "u_max": _AMBIENT + 400, "backend": "jacobi"}
    settings |= {"x_ref": slope[is_state], "u_ref": slope[~is_state]}
    return HeatPlate(
        model,
        settings,
        np.full(model.n_states, _AMBIENT),
        2 * _SWITCH,
        x_ref=partial(_reference, slope[is_state], valley[is_state]),
        u_ref=partial(_reference, slope[~is_state], valley[~is_state]),
        _is_actuator=is_actuator,
    )


def _reference(first: Array, second: Array, t: float) -> Array:
    """After the switch it moves by one tenth of the rest of the way, then by two tenths, and so on."""
    moves = min(max(int(t / _SAMPLE + 1e-9) - _SWITCH, 0), _SWITCH_STEPS)
    return second + (first - second) * np.prod(1 - np.arange(moves + 1) / _SWITCH_STEPS)


def _laplacian(grid: int) -> sparse.csr_array:
    """For a spacing of one, with x running fastest. No heat crosses an edge."""
    difference = sparse.eye_array(grid - 1, grid, k=1) - sparse.eye_array(grid - 1, grid)
    return sparse.csr_array(-sparse.kronsum(difference.T @ difference, difference.T @ difference))
