"""Nonlinear plants."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_names, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve._base.ownership import Owned
from mpcsolve._base.scalar_arguments import as_choice, as_count, as_positive
from mpcsolve._base.stored_formats import check_format
from mpcsolve.models.delay import Lag, as_delay, as_lag
from mpcsolve.models.discretisation import Discretisation, Method
from mpcsolve.models.integrators import INTEGRATORS, REVERSE, sensitivity
from mpcsolve.models.stability import StabilityMonitor
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.tracing import trace

_STATE_VERSION = 2
_MOST_SIGNALS = 100_000
_MOST_OPERATIONS = 5_000_000


class NonlinearModel(Owned):
    """A nonlinear plant ẋ = f(x, u, p), y = output(x, u, p), with u and p held over each sample.

    Parameters
    ----------
    f : callable or casadi.Function
        ``f(x, u)``, or ``f(x, u, p)`` with parameters, or ``f(x)`` without inputs. It is written in NumPy operations,
        and returns ẋ as a list or an array. It is called once, here, with symbols. So the numbers that it reads are
        frozen then, and a branch on a signal must be an ``np.where`` and not an ``if``.
    n_states : int
        The length of x.
    n_inputs : int
        The length of u. It may be 0 in a model for estimation.
    dt : float
        The sample time in seconds.
    n_params : int, default=0
        The length of p: parameters or measured disturbances, which may change at every step.
    integrator : str, default="rk4"
        "euler", "heun" or "rk4". For stiff plants each has an implicit form, "reverse_euler", "reverse_heun" or
        "reverse_rk4", which integrates backwards from x⁺. With "discrete", `f` returns x⁺ itself.
    substeps : int, default=1
        The integrator's steps per sample.
    output : callable or casadi.Function, default=None
        Gives y, from x, (x, u) or (x, u, p). With None, y = x.
    delay : float, default=0.0
        The seconds that an input takes to act. With "discrete" it must be a multiple of `dt`.
    state_names, input_names, output_names : sequence of str, default=None
        Labels for plots and messages. None numbers the signals: "x[0]", "u[0]", "y[0]" and so on.

    Attributes
    ----------
    f, output : callable
        The traced functions, which take numbers. `output` is None if it was not given.
    n_states, n_inputs, n_outputs, n_params : int
        The lengths of x, u, y and p.
    dt, integrator, substeps, delay, state_names, input_names, output_names
        As given, with the names as tuples.

    Raises
    ------
    ValueError
        If a function cannot be traced, or `f` does not return `n_states` values.

    Warns
    -----
    RuntimeWarning
        In use, if the integrator is beyond its stability limit. The warning says how many substeps would do.

    See Also
    --------
    LinearModel : A plant that is given by matrices.

    Examples
    --------
    A pendulum with a torque at its pivot:

    >>> import numpy as np
    >>> from mpcsolve import NonlinearModel
    >>> pendulum = NonlinearModel(lambda x, u: [x[1], u[0] - 9.81 * np.sin(x[0])], n_states=2, n_inputs=1, dt=0.05)
    >>> pendulum.advance([0.5, 0], [0]).round(3)
    array([ 0.494, -0.234])
    """

    def __init__(
        self,
        f: Callable[..., Any],
        n_states: int,
        n_inputs: int,
        *,
        dt: float,
        n_params: int = 0,
        integrator: str = "rk4",
        substeps: int = 1,
        output: Callable[..., Any] | None = None,
        delay: float = 0.0,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        sizes = as_count("n_states", n_states), as_count("n_inputs", n_inputs, 0), as_count("n_params", n_params, 0)
        if sum(sizes) > _MOST_SIGNALS:
            raise ValueError(f"a model can have {_MOST_SIGNALS} states, inputs and parameters, got {sum(sizes)}")
        integrator = as_choice("integrator", integrator, INTEGRATORS)
        self.n_states, self.n_inputs, self.n_params = sizes
        self.dt = as_positive("dt", dt)
        self.integrator = integrator
        self.substeps = as_count("substeps", substeps)
        if integrator == "discrete" and self.substeps != 1:
            raise ValueError(f'substeps must be 1 with integrator="discrete", got {self.substeps}')
        self.delay = as_delay(delay)
        if self._lag.fraction and integrator == "discrete":
            raise ValueError(
                f'delay must be a multiple of dt = {self.dt:g} with integrator="discrete", got {self.delay:g}'
            )
        self.state_names = as_names("state_names", state_names, "x", self.n_states)
        self.input_names = as_names("input_names", input_names, "u", self.n_inputs)
        self.f = trace("f", f, sizes, least_arguments=2 if self.n_inputs else 1)
        if len(self.f.outputs) != self.n_states:
            raise ValueError(f"f must return n_states = {self.n_states} values, got {len(self.f.outputs)}")
        if self.substeps * len(self.f.nodes) > _MOST_OPERATIONS:
            raise ValueError(f"{self.substeps} substeps of {len(self.f.nodes)} operations each are too many to compile")
        self.output = None if output is None else trace("output", output, sizes)
        self.n_outputs = self.n_states if self.output is None else len(self.output.outputs)
        self.output_names = as_names("output_names", output_names, "y", self.n_outputs)
        self._known: Discretisation | None = None
        self._watch = StabilityMonitor()

    def advance(self, x: ArrayLike, u: ArrayLike, p: ArrayLike | None = None) -> Array:
        """Compute the state one sample later, by the model's integrator.

        Parameters
        ----------
        x : array_like of shape (n_states,)
            The state now.
        u : array_like of shape (n_inputs,)
            The input. It acts for the whole sample, whatever the model's delay.
        p : array_like of shape (n_params,), default=None
            The parameters. A model that has any needs them.

        Returns
        -------
        ndarray of shape (n_states,)
            The state `dt` seconds later.

        Raises
        ------
        ValueError
            If an argument has the wrong length, or an implicit integrator finds no next state.
        """
        if p is None and self.n_params:
            raise ValueError(f"p must be a vector of length {self.n_params}, got None")
        u = as_vector("u", u, self.n_inputs)
        p = as_vector("p", () if p is None else p, self.n_params)
        return self._follow(as_vector("x", x, self.n_states), np.tile(u, self._lag.n_acting), p)

    def __repr__(self) -> str:
        sampling = f"dt={self.dt}, " + f"delay={self.delay:g}, " * bool(self.delay) + self.integrator
        return f"<NonlinearModel: {self.n_states} states, {self.n_inputs} inputs, {sampling}>"

    def __getstate__(self) -> dict[str, Any]:
        """The functions are stored as plain lists of operations, so a lambda can be pickled."""
        names = ["n_states", "n_inputs", "dt", "n_params", "integrator", "substeps", "delay"]
        names += ["state_names", "input_names", "output_names"]
        functions = {name: graph.__getstate__() for name in ("f", "output") if (graph := getattr(self, name))}
        return {"version": _STATE_VERSION, "functions": functions, "options": {n: getattr(self, n) for n in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("model", state["version"], _STATE_VERSION)
        functions: dict[str, Any] = {name: Graph(**graph) for name, graph in state["functions"].items()}
        NonlinearModel.__init__(self, **functions, **state["options"])

    @property
    def _is_reverse(self) -> bool:
        return self.integrator.startswith(REVERSE)

    @property
    def _lag(self) -> Lag:
        return as_lag(self.delay, self.dt)

    @property
    def _step(self) -> Graph:
        """A function of the state, the acting inputs and p."""
        return self._discretisation.step

    @property
    def _discretisation(self) -> Discretisation:
        """Follows the attributes, should a user have changed one."""
        method = Method(self.f, self.integrator, self.dt, self.substeps, self._lag.fraction)
        if self._known is None or self._known.method != method:
            self._known = Discretisation(method)
            self._watch.reset()
        return self._known

    def _sensitivity(self, *symbols: Any) -> Any:
        return sensitivity(self.f, self.integrator, self.dt, self.substeps, *symbols)

    def _copy(self, dt: float | None = None) -> "NonlinearModel":
        """A copy that shares the graphs, and so need not build them again.

        One with a `dt` is to be simulated beside this model, and the two warn only once between them.
        """
        twin = object.__new__(NonlinearModel)
        vars(twin).update(vars(self), _known=self._discretisation, dt=dt or self.dt)
        twin._watch = self._watch if dt else StabilityMonitor()
        return twin

    def _follow(self, x: Array, acting: Array, p: Array) -> Array:
        """The next state. Warns if the integrator is found to be unstable."""
        discretisation = self._discretisation
        monitor = self._watch
        following = discretisation.follow(x, acting, p)
        if self.integrator != "discrete" and monitor.is_due(following - x):
            for state in [following] if discretisation.is_reverse else [x, following]:
                monitor.report(discretisation.instability(state, acting, p))
            monitor.has_seen(following - x)
        return following

    def _linearised(self, x: Array, u: Array, p: Array) -> tuple[Array, Array]:
        """The next state and its Jacobian in the state and the acting inputs, near a state of rest."""
        value, F = self._step.linearise(x, np.tile(u, self._lag.n_acting), p)
        nx = self.n_states
        if not self._is_reverse:
            return value, F
        F = _solve(F[:, :nx], np.hstack([np.eye(nx), -F[:, nx:]]))
        return x + F[:, :nx] @ (x - value), F

    def _outputs(self, x: Array, u: Array, p: Array) -> Array:
        return x.copy() if self.output is None else self.output.at_rows(x, u, p)

    def _linearised_output(self, x: Array, p: Array) -> tuple[Array, Array]:
        if self.output is None:
            return x, np.eye(len(x))
        value, jacobian = self.output.linearise(x, np.zeros(self.n_inputs), p)
        return value, jacobian[:, : len(x)]


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrix, vector), float)
    except np.linalg.LinAlgError:
        return np.full(vector.shape, np.nan)
