"""The double-layer Jacobi method: chapter 6 of Deng's thesis in reverse time, and its appendix A.4 in forward time.

The upper layer solves the KKT system stage by stage, and each stage sees no cost-to-go at all. The lower layer
solves a stage's equations by products with its sparse matrices. So time and memory are linear in the entries of those.
"""

from dataclasses import dataclass
from typing import Any

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem
from mpcsolve.backends.sweeps.sweep_options import SweepOptions
from mpcsolve.backends.sweeps.sweeping_system import SweepSystem


@dataclass(frozen=True)
class Jacobi(SweepOptions, NewtonStepBackend):
    """Sweeps over the horizon with sparse matrices, for nonlinear plants with a hundred states or more.

    It iterates where the other backends factor, so time and memory are linear in the nonzero derivatives. The upper
    layer sweeps over the stages, and the lower layer solves the equations of one stage. It works only in a
    controller, under the nonlinear solvers, and `max_iter` then counts sweeps. Its name is "jacobi".

    Parameters
    ----------
    method : {"symmetric", "forward", "backward", "jacobi", "sor"}, default="symmetric"
        The upper layer: one of three Gauss-Seidel sweeps, Jacobi's method, or successive over-relaxation.
    omega : float, default=1.0
        The relaxation factor of "sor", above 0 and below 2. The other methods need 1.
    regularization : float, default=None
        A weight like R on an input's change from one sweep to the next. It does not move the solution, and is raised
        if the sweeps diverge. With None it follows the curvature of the cost.
    state_iterations : int, default=None
        The lower layer's iterations on each system with the Jacobian of an implicit integrator, at most 200. None is
        as many as its stiffness needs.
    input_iterations : int, default=1
        The lower layer's iterations on each stage's input, at most 200.
    sweeps : int, default=None
        The sweeps between two linearisations. None is as many as make the step nearly Newton's.
    accelerate : bool, default=True
        Whether GMRES combines the sweeps of one linearisation. They then need not converge by themselves.

    Examples
    --------
    >>> import numpy as np
    >>> from mpcsolve import MPCController, NonlinearModel
    >>> from mpcsolve.backends import Jacobi
    >>> ring = NonlinearModel(lambda x, u: np.roll(x, 1) - x - x**3 + u, n_states=20, n_inputs=1, dt=0.1)
    >>> mpc = MPCController(10, 1, 1, u_min=-0.5, backend=Jacobi()).fit(ring)
    >>> mpc.step(np.ones(20)).round(3)
    array([-0.5])
    """

    _capabilities = Capabilities(needs_stages=True, is_exact=False, takes_sparse_stages=True)

    def prepare(self, problem: Any) -> NewtonSystem:
        if not (hasattr(problem, "pattern") and hasattr(problem, "split")):
            raise ValueError("Jacobi needs a chain of stages")
        return SweepSystem(problem, self)

    def _memory_needed(self, size: Size) -> float:
        """With the temporary arrays of the set-up."""
        if size.n_entries is None:
            as_sparse = size._replace(n_entries=2 * size.width**2, n_rows=0)
            return super()._memory_needed(size) + self._memory_needed(as_sparse)
        length = (size.horizon + 1) * (2 * size.width + 12) + size.n_rows
        return 8.0 * (size.horizon * 60 * size.n_entries + (2 * self._krylov_depth(length) + 40) * length)
