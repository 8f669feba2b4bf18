"""An accumulator's state as named arrays and plain values, and a digest of what it was asked."""

import functools
import hashlib
from typing import Any, ClassVar

import numpy as np

from sketchreg.kernels.key_index import KeyIndex


class Stateful:
    """`STATE` names the attributes that rows change. The rest come from the constructor."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        """Not a copy. Asking for it changes nothing, so a saved run rounds as an unsaved one."""
        return {name: _state_of(getattr(self, name)) for name in self.STATE}

    def restore(self, state: dict[str, Any]) -> None:
        """Take over the state of one that was made with the same arguments."""
        for name in self.STATE:
            own = getattr(self, name)
            if isinstance(own, Stateful):
                own.restore(state[name])
            elif _holds_stateful(own):
                for part, saved in zip(own, state[name], strict=True):
                    part.restore(saved)
            else:
                setattr(self, name, state[name])


def _holds_stateful(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _state_of(value: Any) -> Any:
    if _holds_stateful(value):
        return [part.state() for part in value]
    return value.state() if isinstance(value, Stateful) else value


def digest(value: Any) -> str:
    """Of arrays, plain values, and the functions and objects that hold them."""
    total = hashlib.blake2b(digest_size=16)

    def add(item: Any) -> None:
        if isinstance(item, np.ndarray):
            total.update(f"{item.dtype}{item.shape}{np.isfortran(item)}".encode())
            total.update(item.ravel("A").view(np.uint8).data)
        elif isinstance(item, functools.partial):
            add((item.func, item.args, item.keywords))
        elif isinstance(item, dict):
            add(sorted(item.items()))
        elif isinstance(item, list | tuple):
            total.update(b"[%d" % len(item))
            for each in item:
                add(each)
        elif "<" in getattr(item, "__qualname__", ""):  # Its name would not tell two apart.
            raise TypeError(f"{item.__qualname__} is a closure or a lambda. Use a dataclass.")
        elif hasattr(item, "__qualname__"):
            add((item.__qualname__, getattr(item, "__self__", None)))
        elif isinstance(item, KeyIndex):
            add(item.keys())
        elif hasattr(item, "__dict__"):
            add((type(item), vars(item)))
        else:
            total.update(f"{item!r},".encode())

    add(value)
    return total.hexdigest()
