"""Change the length of a struct's vectors between two calls, so that the kernels that are bound to it stay bound."""

import numpy as np

from mpcsolve.kernels.runtime.structs import Struct


class Resizer:
    """For some vectors of one length, which start empty. They are not operands, and never give room back."""

    def __init__(self, struct: Struct, *names: str) -> None:
        self._vectors = vars(struct)
        # The address, the length and the stride of each, as kernels read them.
        self._descriptions = [getattr(struct.memory, name) for name in names]
        self._rooms = {name: getattr(struct, name) for name in names}
        self._most = self._length = 0

    def resize(self, length: int) -> bool:
        """Return whether the length was another. The numbers then mean nothing."""
        if length == self._length:
            return False
        self._length = -1  # should this be interrupted
        if length > self._most:
            self._rooms = {name: np.zeros(length, room.dtype) for name, room in self._rooms.items()}
            self._most = 0
        for description, (name, room) in zip(self._descriptions, self._rooms.items(), strict=True):
            if not self._most:
                description[0], description[2] = room.ctypes.data, 1
            description[1] = length
            self._vectors[name] = room[:length]
        self._most, self._length = max(self._most, length), length
        return True
