"""Errors and warnings. Each takes only its message, so all of them pickle."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class InputError(ValueError):
    """An argument or parameter has a value that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument or parameter is missing, unexpected or of the wrong kind."""


class UnknownNameError(InputTypeError, KeyError):
    """No state, output or parameter has this name."""

    def __str__(self) -> str:
        # KeyError would put the message in quotes.
        return str(self.args[0])


class ModelError(ValueError, TypeError):
    """A model's class or equations break a rule of the language."""


class LimitError(InputError):
    """The request exceeds a documented limit or the machine's memory."""


class FileFormatError(InputError):
    """A file is not one that pymal saved, is from a newer version, or is damaged."""


class SimulationError(ValueError):
    """A run turned NaN or infinite, or negative under ``on_negative="raise"``."""


class AnalysisError(ValueError):
    """The quantity asked for does not exist for this model, or could not be found reliably."""


class ModelWarning(UserWarning):
    """Base of every warning that pymal gives."""


class NegativeStateWarning(ModelWarning):
    """A state that should not be negative went below zero."""


class StepSizeWarning(ModelWarning):
    """``dt`` is too large for the model's fastest rate, or for a pulse or a short season."""


class ReproducibilityWarning(ModelWarning):
    """Results from different SIMD levels were combined: they agree to rounding only."""


def unknown_name(kind: str, name: object, known: Iterable[str], where: str) -> UnknownNameError:
    """Build the error for a misspelt name, suggesting the nearest known one."""
    names = list(known)
    text = str(name)
    near = [other for other in names if other.lower() == text.lower()]
    near = near or difflib.get_close_matches(text, names, n=1, cutoff=0.5)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return UnknownNameError(
        f"{where}: there is no {kind} {name!r}.{hint} Choose from: {listed or '(none)'}."
    )


_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather pymal's warnings instead of giving them. Unlike a filter, it spares other threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[ModelWarning] = ModelWarning) -> None:
    """Warn, pointing at the first caller outside pymal."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
