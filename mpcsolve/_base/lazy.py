"""A cached property that takes no lock.

That of Python 3.11 holds one lock for all instances of a class. A getter that waits for the lock of the symbolic layer
then deadlocks with a thread that has that lock and asks another instance for the same property.
"""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            return self if instance is None else instance.__dict__.setdefault(self.attrname, self.func(instance))
