"""What the clique tree needs to know of a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.kernels.kkt.inequality_rows import Rows


class Entries(NamedTuple):
    """The places of a sparse matrix that can be nonzero."""

    row: Integers
    column: Integers


class Homes(NamedTuple):
    """The clique that eliminates each vertex, and each clique's parent, which comes after it or is −1."""

    home: Integers
    parent: Integers


@dataclass(frozen=True, eq=False)
class Pattern:
    """Equality i reads  Σ links[i, j] z[j] − z[defines[i]],  where the z[j] are not defined by it or by a later one.

    `values` returns the present entries of `hessian`, a lower triangle, and of `links`. With `homes`, for the variables
    alone, the problem knows its own tree, and every equality lies within a clique. `trees` keeps those found for it.
    """

    hessian: Entries
    links: Entries
    defines: Integers
    rows: Rows
    unit: Array
    values: Callable[[], tuple[Array, Array]]
    varies: bool  # whether those change between factorisations
    homes: Homes | None = None
    memory_limit: float = math.inf
    least_pivot: float = 5e-11  # of a variable, in natural units, where the factorisation may raise pivots
    trees: dict[Any, Any] = field(default_factory=dict)

    @property
    def n_variables(self) -> int:
        return len(self.unit) - len(self.defines)
