"""The options of the Jacobi method, which `Jacobi` describes."""

from dataclasses import KW_ONLY, dataclass

from mpcsolve._base.scalar_arguments import as_choice, as_count, as_flag, as_number, check_field, optional

# The passes of each method: whether it goes backwards, and whether it heeds the earlier and the later blocks.
METHODS = {
    "jacobi": [(False, 0, 0)],  # (6.13)
    "forward": [(False, 1, 0)],  # (6.25)
    "backward": [(True, 0, 1)],
    "symmetric": [(True, 0, 1), (False, 1, 1)],  # (6.28)
    "sor": [(False, 1, 0)],
}
MOST_ITERATIONS = 200  # of the lower layer
# GMRES keeps as many corrections as have _BASIS entries in all, within these limits.
_BASIS, _SHALLOWEST, _DEEPEST = 600_000, 40, 200


@dataclass(frozen=True)
class SweepOptions:
    method: str = "symmetric"
    _: KW_ONLY
    omega: float = 1.0
    regularization: float | None = None
    state_iterations: int | None = None
    input_iterations: int = 1
    sweeps: int | None = None
    accelerate: bool = True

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

    def _krylov_depth(self, size: int) -> int:
        """How many corrections GMRES keeps, for a system of this size."""
        if not self.accelerate or self.sweeps == 1:
            return 0
        return min(int(self.sweeps or _DEEPEST), max(_BASIS // size, _SHALLOWEST), size)
