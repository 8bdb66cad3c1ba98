"""Showing that a long analysis is at work. How many steps it will take is not known beforehand."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_counter: ContextVar[Any] = ContextVar("counter", default=None)


@contextmanager
def showing(progress: bool, title: str) -> Iterator[None]:
    """Count the steps taken inside, if `progress` is wanted and no outer analysis counts them."""
    if not progress or _counter.get() is not None:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, bar_format="{desc}: {n} steps [{elapsed}{postfix}]", miniters=1) as shown:
        token = _counter.set(shown)
        try:
            yield
        finally:
            _counter.reset(token)


def advance(note: str | None = None) -> None:
    """Count one step. A `note` says what is being worked on, until the next one."""
    if (shown := _counter.get()) is not None:
        if note is not None:
            shown.set_postfix_str(note, refresh=False)
        shown.update()
