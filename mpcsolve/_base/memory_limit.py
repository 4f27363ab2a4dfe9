"""Refuse what would not fit in `memory_limit`, before it is allocated.

Problems, backends and solvers each state their own bytes, and `solver_contract.total_memory` adds them up.
"""

from typing import Any, NamedTuple

from mpcsolve._base.scalar_arguments import as_limit

# So little may be allocated before the whole need is known, which makes for a better message.
_HARMLESS = 1e8


class Size(NamedTuple):
    """A problem over a horizon that is yet to be built."""

    horizon: int
    n_states: int
    n_inputs: int
    n_rows: int
    n_entries: int | None = None  # in the matrices of each stage, if those are sparse

    @property
    def width(self) -> int:
        return self.n_states + self.n_inputs


def excess(needed: float, limit: float) -> str:
    return f"{needed / 1e9:.3g} GB, above the memory_limit of {limit / 1e9:.3g} GB"


def check_memory(needed: float, limit: float, claim: str, remedy: str = "", hint: str = "") -> None:
    """`claim` leads up to the amount, as in "400 steps need about". `remedy` is what else would help."""
    if needed > limit:
        advice = f"{remedy} or raise" if remedy else "Raise"
        raise ValueError(f"{claim} {excess(needed, limit)}. {advice} memory_limit.{hint}")


def check_memory_early(least: float, limit: Any, claim: str, hint: str = "") -> None:
    """For the matrices that checking the other arguments would already build. `limit` is as the user gave it."""
    if least > _HARMLESS:
        check_memory(least, as_limit("memory_limit", limit), claim, hint=hint)


def check_factor_memory(needed: float, left: float) -> None:
    """For sparse factors, whose size is known only once the problem has been built and ordered."""
    if needed > left:
        raise ValueError(
            f"the factors of this problem need more than the {left / 1e9:.3g} GB of memory_limit that are left for "
            "them. Make it smaller or sparser, or raise memory_limit."
        )
