"""The session of a controller whose nonlinear problem has sparse matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpcsolve.control.feed import Feed, Load
from mpcsolve.control.nonlinear_session import NonlinearSession
from mpcsolve.control.session import Progress, followed_by
from mpcsolve.control.solution import Solution
from mpcsolve.control.solution_mapping import Outcome
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.mpc.data_loading import Columns, load_rows, load_vector
from mpcsolve.problems.sparse_nlp import SparseNLP
from mpcsolve.reformulation.augmentation import Augmentation


class SparseSession(NonlinearSession):
    nlp: SparseNLP
    _program = SparseNLP

    def progress(self) -> Progress:
        """A `Solution` has the costates of the forward form, which are not those to start from."""
        progress = super().progress()
        return progress._replace(point=self._plan.point.copy()) if self.starts.has_plan else progress

    def _fits(self, augmentation: Augmentation) -> bool:
        return False

    def _open_feed(self, augmentation: Augmentation) -> Feed:
        return _SparseFeed(augmentation, self.nlp)

    def _connect(self, augmentation: Augmentation) -> None:
        super()._connect(augmentation)
        links = self.nlp.expansion.links
        self._kept_links = kept = links.copy()
        self._accept = followed_by(self._accept, lambda: np.copyto(kept, links))

    def _read(self, kept: Plan | None, outcome: Outcome) -> Solution:
        solution = super()._read(kept, outcome)
        point, links = (kept.point, self._kept_links) if kept else (self.nlp.iterate.point, self.nlp.expansion.links)
        costates = self.problem.split(self.nlp.forward_costates(point, links))[2]
        if in_transit := self.formulation.model._lag.whole:  # no input moves these states
            costates = np.where(np.arange(len(costates))[:, None] > in_transit, costates, 0.0)
        return replace(solution, costates=costates[:, : solution.x.shape[1]].copy())


class _SparseFeed(Feed):
    """The references are the problem's target, and the other arguments are parameters of its functions."""

    def __init__(self, augmentation: Augmentation, nlp: SparseNLP) -> None:
        layout, qp, lengths, parameters = (
            augmentation.layout,
            nlp.qp,
            augmentation.functions.parameters,
            nlp.expansion.parameters,
        )
        # Row k has the targets of (wₖ, uₖ, xₖ₊₁), where w is the inputs that a stage remembers.
        nx, nu, end = layout.n_plant, layout.n_inputs, layout.n_plant + layout.horizon * layout.width
        targets = qp.program.target[nx:end].reshape(layout.horizon, -1)
        self._input_targets = targets[:, :-nx].reshape(layout.horizon, -1, nu)
        self._tables = {"x_ref": targets[:, -nx:], "u_ref": self._input_targets[:, -1], "p": parameters[:, : lengths.p]}
        self._tables["y_ref"] = parameters[:, lengths.p : lengths.p + lengths.y_ref]
        if lengths.is_held:
            parameters[augmentation.formulation.n_moves :, -1] = 1.0
        self._x, self._initial_rhs = np.zeros(nx), qp.program.rhs[qp.parameter]
        self._parameters, self._posed = parameters, np.zeros(0)
        super().__init__(augmentation, qp)  # type: ignore[arg-type]

    def load(self, x: Any, x_ref: Any, u_ref: Any, y_ref: Any, p: Any, u_prev: Any) -> bool:
        """Return whether the parameters have changed."""
        super().load(x, x_ref, u_ref, y_ref, p, u_prev)
        self._input_targets[:, :-1] = self._input_targets[:, -1:]
        self._initial_rhs[:] = -np.append(self._x, self.history.past)[: len(self._initial_rhs)]
        has_changed, self._posed = not np.array_equal(self._parameters, self._posed), self._parameters.copy()
        return has_changed

    def _loaders(self) -> tuple[Load, dict[str, Load]]:
        tables = {name: Columns(table=table, lead=0, horizon=len(table)) for name, table in self._tables.items()}
        return load_vector.bind(self._x), {
            name: load_rows.bind(each) for name, each in tables.items() if each.table.size
        }
