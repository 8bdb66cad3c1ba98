"""The one bounded cache, and results that are kept for as long as the object they came from."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

Owner = TypeVar("Owner")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_lock = threading.Lock()


class Cache(Generic[Value]):
    """At most `size` values, none of them None. Once full, it drops the one longest unused."""

    __slots__ = ("_entries", "_size")

    def __init__(self, size: int) -> None:
        self._entries: dict[Hashable, Value] = {}
        self._size = size

    def get(self, key: Hashable) -> Value | None:
        value = self._entries.get(key)
        if value is not None and len(self._entries) == self._size > 1:
            self.put(key, value)
        return value

    def put(self, key: Hashable, value: Value) -> Value:
        with _lock:
            self._entries.pop(key, None)
            self._entries[key] = value
            if len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]
        return value


def kept(function: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """Compute ``function(owner)`` once for each owner, which must never change."""
    slot = _slot(function)

    @functools.wraps(function)
    def remembering(owner: Owner) -> Value:
        held: dict[str, Value] = owner.__dict__
        return held[slot] if slot in held else held.setdefault(slot, function(owner))

    return remembering


def kept_by_arguments(
    size: int, key: Callable[..., Hashable] | None = None
) -> Callable[
    [Callable[Concatenate[Owner, Arguments], Value]], Callable[Concatenate[Owner, Arguments], Value]
]:
    """As `kept`, for the latest `size` values of further arguments, given by position.

    `key` takes those arguments and gives what tells them apart; by default they do so themselves.
    """

    def decorate(
        function: Callable[Concatenate[Owner, Arguments], Value],
    ) -> Callable[Concatenate[Owner, Arguments], Value]:
        slot, compute = _slot(function), cast(Callable[..., Value], function)

        @functools.wraps(function)
        def remembering(owner: Owner, /, *arguments: Any) -> Value:
            cache: Cache[Value] | None = owner.__dict__.get(slot)
            if cache is None:
                cache = owner.__dict__[slot] = Cache(size)
            name = key(*arguments) if key else arguments
            found = cache.get(name)
            return cache.put(name, compute(owner, *arguments)) if found is None else found

        return cast(Any, remembering)  # type: ignore[no-any-return]

    return decorate


def _slot(function: Callable[..., Any]) -> str:
    # With a space, so that it is no attribute's name.
    return f"_kept {function.__module__}.{function.__qualname__}"
