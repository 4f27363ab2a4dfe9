"""Stage-wise problems joined into a tree of scenarios: section 5 of Hansson and Khoshfetrat Pakazad.

Each branch is the whole problem for one model. A node takes its stage from the branch whose model led to it,
with the cost times its probability. The paper gives every scenario its own variables, and equates those that may not
anticipate. Here scenarios share those nodes, so there is nothing to equate. The nodes are numbered stage by stage, and
with one branch the variables are the stage-wise ones: that is how a network becomes sparse.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.cliques.pattern import Homes
from mpcsolve.backends.indices import owners_of, starts_of
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.qp.sparse_products import Compressed
from mpcsolve.problems.qp_vectors import row_matrix
from mpcsolve.problems.sparse_qp import SparseQP, sparse_of
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.solvers.price_units import PriceUnits

# A rarer node weighs this much in the cost, which no sum can tell from less. Products of probabilities may underflow.
_LEAST_WEIGHT = 1e-20
# Units grow as a node's weight falls, but only down to this one: its limits bind as hard as those of any other node.
_LEAST_SHARE = 1e-8
_MOST_GROWTH = 1e100
_N_PROBES = 3


class Nodes:
    """`heir` is the child in which the same model goes on acting, or a leaf itself.

    A node's cost is multiplied by its `weight`, and the natural units of its signals by its `unit`.
    """

    def __init__(self, probabilities: Array, robust_horizon: int, horizon: int) -> None:
        self.fan = len(probabilities)
        stages = np.arange(horizon + 1)
        self.counts = self.fan ** np.minimum(stages, robust_horizon)
        self.first = starts_of(self.counts)
        self.stage = stage = owners_of(self.first)
        place = np.arange(len(stage)) - self.first[stage]
        self.parent = np.where(
            stage > 0, self.first[stage - 1] + place // np.where(stage > robust_horizon, 1, self.fan), -1
        )
        self.model = np.where(stage > 0, place % self.fan, probabilities.argmax())
        has_branches = stage < robust_horizon
        self.first_child = self.first[stage + 1] + place * np.where(has_branches, self.fan, 1)
        self.heir = np.where(stage < horizon, self.first_child + has_branches * self.model, np.arange(len(stage)))
        levels = [np.ones(1)]
        shares = probabilities / probabilities.sum()
        for k in range(horizon):
            levels.append(np.kron(levels[-1], shares) if k < robust_horizon else levels[-1])
        self.probability = np.concatenate(levels)
        self.weight = np.maximum(self.probability, _LEAST_WEIGHT)
        self.unit = np.maximum(self.probability, _LEAST_SHARE) ** -0.5

    def paths(self) -> Integers:
        """One row of nodes for each scenario."""
        return self.first[:-1] + np.arange(self.counts[-1])[:, None] // (self.counts[-1] // self.counts)


class TreeQP(SparseQP):
    """With `is_dense`, each node is a clique. Otherwise the backend looks for sparsity within the stages."""

    def __init__(self, branches: Sequence[StagewiseQP], nodes: Nodes, is_dense: bool, memory_limit: float) -> None:
        self.branches = branches
        self.nodes = nodes
        self.trunk = branches[nodes.model[0]]
        trunk = self.trunk
        stage = nodes.stage
        model = nodes.model
        self.n_states, self.n_inputs = nx, nu = trunk.n_states, trunk.n_inputs
        self.horizon = trunk.horizon
        self.dynamics = trunk.dynamics
        self._at = at = starts_of(np.where(stage < trunk.horizon, nx + nu, nx))
        node = owners_of(at)
        signal = np.arange(len(node)) - at[node]
        defined, state = np.divmod(np.arange(len(stage) * nx), nx)

        # Where each entry of (z, λ) is in a branch, and then among all branches.
        self._place = np.append(stage[node] * (nx + nu) + signal, trunk.n_variables + stage[defined] * nx + state)
        self._source = self._place + len(trunk.program.rhs) * model[np.append(node, defined)]
        self._variable_source = self._place[: len(node)] + trunk.n_variables * model[node]
        self._share = share = nodes.weight[node]

        hessians, first = _stacked([each.stages.hessian for each in branches])
        group = first[model] + np.array([each.stages.hessian_at for each in branches])[model, stage]
        hessian = _gather(hessians, group[node] * (nx + nu) + signal, at[node], share)
        dynamics, first = _stacked([*(each.stages.dynamics for each in branches), np.zeros((1, nx, nx + nu))])
        group = first[model] + np.array([each.stages.dynamics_at for each in branches])[model, stage - 1]
        group[0] = first[-2]
        links = _gather(dynamics, group[defined] * nx + state, at[nodes.parent[defined]], np.ones(len(state)))

        scale = nodes.unit[node]
        if trunk.prices:
            scale[signal < nx] *= _free_growth(branches, nodes).ravel()
        unit = trunk.program.unit[self._place[: len(node)]] * scale
        homes = self._homes(node, signal < nx) if is_dense else None
        self.defines = at[defined] + state
        matrices = sparse_of(hessian, links, self.defines)
        super().__init__(matrices, self._rows(), unit, trunk.deadline, memory_limit, homes)
        self.program.stiffness[:] = np.concatenate([each.program.stiffness for each in branches])[self._variable_source]
        self.parameter = slice(self.n_variables, self.n_variables + nx)
        self.is_definite = all(each.is_definite for each in branches)
        if prices := trunk.prices:
            places = self._place[: len(node)], self.row_place
            factors = scale, np.maximum(self._row_share, _LEAST_SHARE) ** -0.5
            self.prices = PriceUnits(self, prices.bands.spread(places, factors), prices.convexity, prices.has_weights)
        if is_dense:
            self.factor_work, self.solve_work = (
                len(stage) * work // trunk.horizon for work in (trunk.factor_work, trunk.solve_work)
            )

    def follow_branches(self) -> None:
        """Take their targets, gradients and offsets."""
        program = self.program
        n = self.n_variables
        programs = [each.program for each in self.branches]
        np.take(np.concatenate([each.target for each in programs]), self._variable_source, out=program.target)
        np.take(np.concatenate([each.gradient for each in programs]), self._variable_source, out=program.gradient)
        np.take(np.concatenate([each.rhs for each in programs]), self._source, out=program.rhs)
        program.gradient[:] *= self._share
        program.rhs[:n] *= self._share
        program.constant = float(self.nodes.probability[1 : 1 + len(programs)] @ [each.constant for each in programs])
        program.revision += 1

    def collapse(self, point: Array) -> np.ndarray:
        """As a point of one branch: the expected z, and the sum of the λ of each stage."""
        return np.bincount(self._place, np.append(point[: self.n_variables] * self._share, point[self.n_variables :]))

    def collapse_rows(self, multipliers: Array) -> np.ndarray:
        return np.bincount(self.row_place, multipliers, self.trunk.n_rows)

    def spread_rows(self, multipliers: Array) -> Array:
        """Share each multiplier of a branch among its nodes, by their probabilities."""
        return multipliers[self.row_place] * self._row_share

    def trajectories(self, point: Array) -> tuple[Array, Array]:
        """The states and the inputs of each scenario."""
        at = self._at[self.nodes.paths()][:, :, None]
        nx = self.n_states
        return point[at + np.arange(nx)], point[at[:, :-1] + nx + np.arange(self.n_inputs)]

    def row_labels(self) -> tuple[Integers, Integers]:
        stage, signal = self.trunk.row_labels()
        return stage[self.row_place], signal[self.row_place]

    def _rows(self) -> Rows:
        """The rows keep the order of the trunk's, with each repeated for the nodes of its stage."""
        branches = self.branches
        nodes = self.nodes
        trunk = self.trunk
        twin = np.zeros(
            (len(branches), trunk.n_rows), np.int64
        )  # each of the trunk's rows, among those of all branches
        for index in range(len(trunk.table.blocks)):
            for number, each in enumerate(branches):
                twin[number, trunk.table.numbers(index)] = number * trunk.n_rows + each.table.numbers(index)
        stage = trunk.row_labels()[0]
        first = starts_of(nodes.counts[stage])
        self.row_place = place = owners_of(first)
        node = nodes.first[stage[place]] + np.arange(len(place)) - first[place]
        source = twin[nodes.model[node], place]
        self._row_share = nodes.weight[node]
        later = trunk.successor[place]
        self.successor = first[later] + np.where(later == place, node, nodes.heir[node]) - nodes.first[stage[later]]

        every = [each.program.rows for each in branches]
        G = sparse.vstack([row_matrix(rows, trunk.n_variables) for rows in every], "csr")
        shift = self._at[node] - nodes.stage[node] * (self.n_states + self.n_inputs)
        G = _gather(G, source, shift, np.ones(len(source)))
        share = self._row_share
        factors = {"lower": 1.0, "upper": 1.0, "soft": share, "soft_l1": share, "unit": nodes.unit[node]}
        fields = {
            name: np.concatenate([getattr(rows, name) for rows in every])[source] * factor
            for name, factor in factors.items()
        }
        is_bound = np.append(
            source % max(trunk.n_rows, 1) < np.array([rows.n_bounds for rows in every])[nodes.model[node]], False
        )
        return Rows(
            start=G.start,
            column=G.column,
            coefficient=G.entry,
            n_bounds=int(is_bound.argmin()),
            offset=np.zeros(0),
            **fields,
        )

    def _homes(self, node: Integers, is_state: np.ndarray) -> Homes:
        """A node's clique eliminates its state. That of the first child also eliminates the input, for all children."""
        nodes = self.nodes
        last = len(self.nodes.stage) - 1
        eldest = nodes.first_child[nodes.parent]
        above = np.where(eldest == np.arange(last + 1), nodes.parent, eldest)
        return Homes(last - np.where(is_state, node, nodes.first_child[node]), np.append((last - above)[:0:-1], -1))


def _free_growth(branches: Sequence[StagewiseQP], nodes: Nodes) -> Array:
    """For each node and state, how much it has grown if no weight or limit holds it back. Otherwise one.

    In units that grow likewise, such a state's size excuses no error of the others, and a proximal term does not drag.
    """
    trunk = branches[0]
    assert trunk.prices
    nx = trunk.n_states
    growth = np.ones((len(nodes.stage), nx))
    free = np.flatnonzero(~np.any([each.prices.is_held[:nx] for each in branches if each.prices], axis=0))
    if not len(free):
        return growth
    size = trunk.prices.sizes.variables[free, None]
    links = [each.stages.dynamics[:, free][:, :, free] * size.T / size for each in branches]
    probes = np.cos(np.arange(_N_PROBES * len(free)) ** 2).reshape(1, len(free), _N_PROBES)
    for k in range(trunk.horizon):
        level = np.arange(nodes.first[k + 1], nodes.first[k + 2])
        parents = nodes.parent[level]
        probes = probes[parents - nodes.first[k]]
        for model, each in enumerate(branches):
            is_own = nodes.model[level] == model
            probes[is_own] = links[model][each.stages.dynamics_at[k]] @ probes[is_own]
        probes = probes.clip(-_MOST_GROWTH, _MOST_GROWTH)
        growth[level[:, None], free] = np.maximum(growth[parents[:, None], free], np.abs(probes).max(axis=2))
    return growth


def _stacked(stacks: Sequence[Array]) -> tuple[sparse.csr_array, Integers]:
    """The rows of all matrices, and where each stack's first matrix is."""
    rows = np.concatenate([stack.reshape(-1, stack.shape[2]) for stack in stacks])
    return sparse.csr_array(rows), starts_of(np.array([len(stack) for stack in stacks]))


def _gather(matrix: sparse.csr_array, rows: Integers, shift: Integers, factor: Array) -> Compressed:
    """These rows, each moved so far to the right and times its factor."""
    start = starts_of(np.diff(matrix.indptr)[rows])
    line = owners_of(start)
    source = np.arange(len(line)) + (matrix.indptr[rows] - start[:-1])[line]
    return Compressed(
        start=start, column=matrix.indices[source] + shift[line], entry=matrix.data[source] * factor[line]
    )


def memory_needed(size: Size, matrices: Sequence[Array], fan: int = 1, depth: int = 0) -> tuple[Size, float]:
    """The size with the rows of all nodes, and the bytes, for `fan` branches of this size that fork `depth` times.

    `matrices` are those of a stage. If there are forks, the dynamics are not among them but taken to be dense, and
    the factors are counted too.
    """
    depth = min(depth, 100)
    counts = [min(fan**k, 10**30) for k in range(depth + 1)]
    n_nodes = sum(counts) + (size.horizon - depth) * counts[-1]
    n_rows = size.n_rows * n_nodes // size.horizon
    n_entries = size.width + sum(int(np.count_nonzero(each)) for each in matrices)
    per_node = 20 * n_entries + 70 * (size.width + size.n_states)
    if depth:
        per_node += 20 * size.n_states * size.width + 6 * size.width**2
    per_branch = 40 * size.horizon * size.width + 30 * size.n_rows
    return size._replace(n_rows=n_rows), 8.0 * (n_nodes * per_node + 70 * n_rows + fan * per_branch)
