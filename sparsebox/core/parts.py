"""What one solve leaves for the next: patterns, index maps, analyses and hierarchies."""

from collections.abc import Hashable
from typing import Any, TypeVar

Part = TypeVar("Part")
Store = dict[tuple[type, Hashable], Any]


class OfFunction:
    """Marks a part that was learnt about one function, and says nothing of another."""


class OfValues:
    """Marks a part that rests on the last solve's numbers, and so may steer the next one."""


class Parts:
    """Reusable parts, filed by their class, and by their owner where a solve has several.

    Each part must notice by itself when the matrices that it is given no longer fit it.
    """

    def __init__(self, store: Store | None = None) -> None:
        self.store: Store = {} if store is None else store

    def of(self, kind: type[Part], owner: Hashable = None) -> Part:
        if (part := self.store.get((kind, owner))) is None:
            part = self.store[kind, owner] = kind()
        return part

    def take(self, kind: type[Part], owner: Hashable = None) -> Part | None:
        """Remove the part, so that it is freed unless the caller keeps it again."""
        return self.store.pop((kind, owner), None)

    def keep(self, part: object, owner: Hashable = None) -> None:
        self.store[type(part), owner] = part

    def forget(self, kind: type) -> None:
        for key in [key for key in self.store if issubclass(key[0], kind)]:
            del self.store[key]

    def serve(self, function: object) -> None:
        """Forget what was learnt about any other function."""
        if (last := self.of(_Served)).function is not function:
            last.function = function
            self.forget(OfFunction)


class _Served:
    function: object = None
