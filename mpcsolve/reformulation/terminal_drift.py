"""What a nonlinear model adds, at the last references, to the linearisation that `Qf="dare"` was found for."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.reformulation.augmentation import Augmentation


class TerminalDrift:
    """Fills the columns "drift", of the next state, and "bias", of the outputs, in the last row of the step data."""

    def __init__(self, row: Array, augmentation: Augmentation) -> None:
        self._row = row
        self._known = np.full(len(row), np.nan)
        self._augmentation = augmentation

    def find(self) -> str:
        row = self._row
        if np.array_equal(row, self._known):
            return ""
        formulation = self._augmentation.formulation
        columns = self._augmentation.layout.columns
        model = formulation.model
        assert isinstance(model, NonlinearModel)
        F, C = self._augmentation.linearisation
        x, u, p = (row[columns[name]] for name in ("x_ref", "u_ref", "p"))
        with np.errstate(all="ignore"):
            drift = model._linearised(x, u, p)[0] - F @ np.concatenate([x, np.tile(u, model._lag.n_acting)])
            bias = model._linearised_output(x, p)[0] - C @ x if formulation.weighs_outputs else x[:0]
        if not (np.isfinite(drift).all() and np.isfinite(bias).all()):
            return 'Qf="dare" needs the model at the last x_ref, u_ref and p, where it is not finite.'
        row[columns["drift"]], row[columns["bias"]] = drift, bias
        self._known[:] = row
        return ""
