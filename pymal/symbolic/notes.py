"""What the equations did that their result need not show, such as naming a flow."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[object] | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes() -> Iterator[list[object]]:
    """Gather what is passed to `note`, in order."""
    notes: list[object] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(subject: object) -> None:
    if (notes := _notes.get()) is not None:
        notes.append(subject)
