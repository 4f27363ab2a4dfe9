"""A controller as a discrete-time system of python-control."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.status import SUCCESSES
from mpcsolve.control.session import Checkpoint, Session
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUNDS
from mpcsolve.reformulation.loader import Past
from mpcsolve.reformulation.signals import COSTS, SIGNALS


class _Port(NamedTuple):
    """An argument of a step, of whose `size` entries the system takes some as inputs. The others are no limits."""

    size: int
    entries: Integers
    side: tuple[str, int] | None = None  # for a constraint: its name, and 0 or 1 for lower or upper

    def argument(self, values: Array) -> Array:
        vector = np.full(self.size, np.inf)
        vector[self.entries] = values
        return vector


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
    ports = _ports(session.formulation)
    if len({signal for signal in signals if isinstance(signal, str) and signal in ports}) < len(signals):
        known = ", ".join(map(repr, ports))
        raise ValueError(f"signals must list some of {known}, got {signals!r}")
    n_applied = session.data.history.past.size
    observer = session.loader.past().observer
    edges = np.cumsum([model.n_states, *(len(ports[signal].entries) for signal in signals)])

    def arguments(state: Array, inputs: Array) -> tuple[Array, list[Any], dict[str, Any]]:
        if state[0]:
            session.loader.restore(Past(state[1 : 1 + n_applied].reshape(-1, model.n_inputs), state[1 + n_applied :]))
        else:
            session.resume(Checkpoint())
        x, *given, _ = np.split(inputs, edges)
        by_name: dict[str, Any] = {}
        for signal, values in zip(signals, given, strict=True):
            port = ports[signal]
            if port.side:
                pair = by_name.setdefault("limits", {}).setdefault(port.side[0], [None, None])
                pair[port.side[1]] = port.argument(values)
            else:
                by_name[signal] = port.argument(values)
        return x, [by_name.pop(signal, None) for signal in (*SIGNALS, "u_prev")], by_name

    def update(t: float, state: Array, inputs: Array, params: Any) -> Array:
        session.step(*arguments(state, inputs))
        return np.concatenate([[1.0], *(part.ravel() for part in session.loader.past() if part is not None)])

    def output(t: float, state: Array, inputs: Array, params: Any) -> Array:
        x, given, varying = arguments(state, inputs)
        try:
            solution = session.solve(x, given, varying)
        except ValueError:  # bounds that cross. If the update gets them too, it raises.
            if not varying:
                raise
            return session.data.history.past[0].copy()
        return solution.u[0] if solution.status in SUCCESSES else session.backup_input()

    return control.NonlinearIOSystem(
        update,
        output,
        inputs=_labels([*model.state_names, *(f"{signal}[{i}]" for signal in signals for i in ports[signal].entries)]),
        outputs=_labels(model.input_names),
        states=1 + n_applied + (0 if observer is None else len(observer)),
        state_prefix="memory",
        dt=session.formulation.sample_time if model.dt else True,
        name=name,
    )


def _ports(formulation: Formulation) -> dict[str, _Port]:
    """Those that this controller has, by name."""
    sizes = {name: formulation.sizes[name] for name in SIGNALS} | {"u_prev": formulation.model.n_inputs}
    sizes |= {name: formulation.sizes[name] for name in COSTS}
    ports = {name: _Port(size, np.arange(size)) for name, size in sizes.items()}
    for index, limit in enumerate(formulation.limits[: len(BOUNDS) + formulation.n_constraints]):
        for side, name in enumerate(limit.side_names):
            entries = np.flatnonzero(np.isfinite(limit.given[side]).any(axis=0))
            ports[name] = _Port(limit.shape[1], entries, None if index in BOUNDS else (limit.name, side))
    return {name: port for name, port in ports.items() if len(port.entries)}


def _labels(names: Sequence[str]) -> list[str]:
    """In python-control a dot parts a system's name from a signal's."""
    return [name.replace(".", "_") for name in names]
