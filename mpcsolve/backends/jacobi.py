"""The double-layer Jacobi method: chapter 6 of Deng's thesis in reverse time, and its appendix A.4 in forward time.

The upper layer solves the Newton system stage by stage, and each stage sees no cost-to-go at all. The lower layer
solves a stage's equations by products with its sparse matrices. So time and memory are linear in the entries of those.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_choice, as_count, as_flag, as_number, check_field, optional
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem
from mpcsolve.backends.sweeps.sweep_layers import METHODS, MOST_ITERATIONS
from mpcsolve.backends.sweeps.sweeping_system import SweepSystem, depth_for


@dataclass(frozen=True)
class Jacobi(NewtonStepBackend):
    """For plants with many states and sparse derivatives. It iterates, where the other backends factor.

    method : The upper layer: "jacobi"; "forward", "backward" or "symmetric" Gauss-Seidel; or "sor".
    omega : The relaxation of "sor", between 0 and 2.
    regularization : γ, the weight on an input's change from one iteration to the next. It does not move the solution.
        It is raised if the iteration diverges. By default it follows the curvature of the cost.
    state_iterations : Of the lower layer, on each system with the Jacobian of an implicit integrator. By default, as
        many as its stiffness needs.
    input_iterations : Of the lower layer, on each stage's input.
    sweeps : Of the upper layer, between two linearisations. By default, as many as make the step nearly Newton's.
        The thesis takes one.
    accelerate : Whether the sweeps of one linearisation are combined by GMRES.
    """

    method: str = "symmetric"
    _: KW_ONLY
    omega: float = 1.0
    regularization: float | None = None
    state_iterations: int | None = None
    input_iterations: int = 1
    sweeps: int | None = None
    accelerate: bool = True

    _capabilities = Capabilities(needs_stages=True, is_exact=False, takes_sparse_stages=True)

    def __post_init__(self) -> None:
        check_field(self, "method", as_choice, choices=METHODS)
        check_field(self, "omega", as_number, above=0, below=2)
        if self.omega != 1 and self.method != "sor":
            raise ValueError(f'omega applies only to method="sor", got {self.omega!r} with {self.method!r}')
        check_field(self, "regularization", optional(as_number), least=0)
        check_field(self, "state_iterations", optional(as_count))
        check_field(self, "sweeps", optional(as_count))
        check_field(self, "input_iterations", as_count)
        if (most := max(self.state_iterations or 0, self.input_iterations)) > MOST_ITERATIONS:
            raise ValueError(f"state_iterations and input_iterations must be at most {MOST_ITERATIONS}, got {most}")
        check_field(self, "accelerate", as_flag)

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
        return 8.0 * (size.horizon * 60 * size.n_entries + (2 * depth_for(self, length) + 40) * length)
