"""Keep what has been built from a controller's parameters, so that an update builds only what it changes."""

from collections.abc import Callable, Collection, Hashable, Set
from typing import Any, TypeVar

Item = TypeVar("Item")


def twin_of(item: Item) -> Item:
    """A shallow copy, in a fifth of the time that `copy.copy` takes."""
    twin = object.__new__(type(item))
    twin.__dict__ = item.__dict__.copy()
    return twin


class BuildCache:
    def __init__(self) -> None:
        self._built: dict[Hashable, tuple[Collection[str], Hashable, Any]] = {}

    def get(
        self, name: Hashable, sources: Collection[str], build: Callable[[], Item], setting: Hashable = None
    ) -> Item:
        """The item of this name, which depends on the parameters in `sources`, and on nothing else but `setting`."""
        if name not in self._built or self._built[name][1] != setting:
            self._built[name] = sources, setting, build()
        return self._built[name][2]

    def made_with(self, setting: Hashable) -> "BuildCache":
        """These, or none if they were made with another value of a setting that all depend on."""
        return self if self.get("setting", (), lambda: setting) == setting else BuildCache().made_with(setting)

    def without(self, changed: Set[str]) -> "BuildCache":
        """Those that do not depend on these parameters."""
        kept = BuildCache()
        kept._built = {name: entry for name, entry in self._built.items() if changed.isdisjoint(entry[0])}
        return kept
