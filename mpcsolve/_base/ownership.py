"""Let a fitted controller or estimator learn that an attribute of its own model is being replaced."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, WeakMethod

# Kept apart from the models, so that neither a copy nor a pickle of one has an owner.
_LISTENERS: "WeakKeyDictionary[Owned, WeakMethod[Any]]" = WeakKeyDictionary()


class Owned:
    def __setattr__(self, name: str, value: Any) -> None:
        if self in _LISTENERS and name[0] != "_" and name in vars(self) and (listener := _LISTENERS[self]()):
            listener(self, name)
        object.__setattr__(self, name, value)


def listen(model: Any, listener: Callable[[Any, str], None]) -> None:
    """Have a method called with the model and the attribute's name before each assignment."""
    _LISTENERS[model] = WeakMethod(listener)
