"""The limits that the steady states of offset-free tracking must meet, for each row of the step data."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.reformulation.layout import Layout
from mpcsolve.reformulation.step_data import StepData


class RestingLimits:
    """A row of the data has the references of one state and one input, and takes the limits of their stages.

    A steady state has no rates, and a terminal constraint does not last, so those are left out. The `lower` and
    `upper` limits have a line for each row, as of the last `refresh`. Row r has the matrices `pieces[piece_at[r]]`.
    `differs` says which rows have other limits or matrices than the one before, from the second on.
    """

    def __init__(self, data: StepData, layout: Layout) -> None:
        self._data = data
        rows = np.arange(len(data.table))
        numbers = np.indices(data.limits.values.shape)[1]
        sources, entries, penalties = [np.zeros((len(rows), 0), np.int64)], [0 * rows], [np.zeros(0)]
        lasting = []
        for index, limit in enumerate(layout.formulation.limits):
            if limit.is_rate or limit.is_cost or limit.stages.start > 1 or not limit.has_room:
                continue
            lines = (rows - layout.n_predicted * (limit.stages.start == 0)).clip(0, len(limit.stages) - 1)
            sources.append(data.limits.layout.of(index, numbers)[0][np.ix_(lines, limit.rows.kept)])
            entries.append(np.minimum(lines, len(limit.pieces) - 1))
            penalties.append(limit.rows.soft_l1[limit.rows.kept])
            lasting.append(limit)
        self._source = np.hstack(sources)
        kinds, piece_at = np.unique(entries, axis=1, return_inverse=True)
        self.piece_at = piece_at.ravel()
        self.pieces: list[list[RowBlock]] = [
            [limit.pieces[entry] for limit, entry in zip(lasting, kind[1:], strict=True)] for kind in kinds.T
        ]
        self.is_hard = np.isinf(np.concatenate(penalties))
        sides = (np.array([each.lower, each.upper])[:, each.kept] for each in self.pieces[0])
        self.widest: Array = np.hstack([np.zeros((2, 0)), *sides])
        self._revision = -1
        self.refresh()

    def refresh(self) -> None:
        revision = self._data.revisions.limits
        if revision != self._revision:
            self.lower, self.upper = both = self._data.limits.values.take(self._source, axis=1)
            self.differs = (both[:, 1:] != both[:, :-1]).any(axis=(0, 2)) | (self.piece_at[1:] != self.piece_at[:-1])
            self._revision = revision

    def are_passed(self, values: Array, rows: int | slice) -> bool:
        return bool(np.count_nonzero(values < self.lower[rows]) or np.count_nonzero(values > self.upper[rows]))
