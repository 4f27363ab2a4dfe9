"""A controller as a discrete-time system of python-control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES
from mpcsolve.control.session import Checkpoint, Session
from mpcsolve.reformulation.loader import Past
from mpcsolve.reformulation.signals import sizes_of


def to_iosystem(session: Session, signals: Sequence[str] | str, name: str | None) -> Any:
    """python-control evaluates a system's output many times in a sample, and with inputs that are not yet right.

    So the output only foresees a step, and the update, which is called once, takes it. The controller's memory is the
    system's state: whether it has started, the inputs applied, and the observer. Zeros are a reset controller.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_iosystem needs python-control: pip install control") from None

    model = session.formulation.model
    signals = [signals] if isinstance(signals, str) else list(signals)
    sizes = sizes_of(model) | {"u_prev": model.n_inputs}  # in the order of a step's arguments
    if len({signal for signal in signals if isinstance(signal, str) and sizes.get(signal)}) < len(signals):
        known = ", ".join(repr(signal) for signal, size in sizes.items() if size)
        raise ValueError(f"signals must list some of {known}, got {signals!r}")
    n_applied = session.data.history.past.size
    observer = session.loader.past().observer
    edges = np.cumsum([model.n_states, *(sizes[signal] for signal in signals)])

    def arguments(state: Array, inputs: Array) -> tuple[Array, list[Any]]:
        if state[0]:
            session.loader.restore(Past(state[1 : 1 + n_applied].reshape(-1, model.n_inputs), state[1 + n_applied :]))
        else:
            session.resume(Checkpoint())
        x, *given, _ = np.split(inputs, edges)
        return x, list(map(dict(zip(signals, given, strict=True)).get, sizes))

    def update(t: float, state: Array, inputs: Array, params: Any) -> Array:
        session.step(*arguments(state, inputs), {})
        return np.concatenate([[1.0], *(part.ravel() for part in session.loader.past() if part is not None)])

    def output(t: float, state: Array, inputs: Array, params: Any) -> Array:
        solution = session.solve(*arguments(state, inputs), {})
        return solution.u[0] if solution.status in SUCCESSES else session.backup_input()

    return control.NonlinearIOSystem(
        update,
        output,
        inputs=[*_labels(model.state_names), *(f"{signal}[{i}]" for signal in signals for i in range(sizes[signal]))],
        outputs=_labels(model.input_names),
        states=1 + n_applied + (0 if observer is None else len(observer)),
        state_prefix="memory",
        dt=session.formulation.sample_time if model.dt else True,
        name=name,
    )


def _labels(names: Sequence[str]) -> list[str]:
    """In python-control a dot parts a system's name from a signal's."""
    return [name.replace(".", "_") for name in names]
