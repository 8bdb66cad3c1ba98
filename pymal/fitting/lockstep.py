"""Several searches at once, so that the runs that they ask for go to the engine together.

SciPy's optimisers call a function and wait for it. Each therefore gets a thread, but only one
thread is ever awake, and in a fixed order: results do not depend on timing.
"""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from pymal.parameters.fields import Floats

Evaluate: TypeAlias = Callable[[Floats], Floats]
"""Gives one row of results for each row of values."""


class _Cancelled(BaseException):
    pass


class _Member:
    def __init__(self, task: Callable[[Evaluate], Any]) -> None:
        self._task = task
        self._requests: SimpleQueue[Floats | None] = SimpleQueue()
        self.replies: SimpleQueue[Floats | None] = SimpleQueue()
        self.result: Any = None
        self._error: BaseException | None = None
        self.thread = threading.Thread(target=self._run, daemon=True)

    def next_request(self) -> Floats | None:
        """Wait until the task asks for something, or give None if it has ended."""
        request = self._requests.get()
        if self._error:
            raise self._error
        return request

    def _ask(self, rows: Floats) -> Floats:
        self._requests.put(rows)
        reply = self.replies.get()
        if reply is None:
            raise _Cancelled
        return reply

    def _run(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self.result = self._task(self._ask)
        except BaseException as error:
            self._error = error
        self._requests.put(None)


def in_lockstep(tasks: Sequence[Callable[[Evaluate], Any]], evaluate: Evaluate) -> list[Any]:
    """The tasks' results. `evaluate` runs in this thread, on all their pending rows at once."""
    members = [_Member(task) for task in tasks]
    try:
        asked = {}
        for member in members:
            member.thread.start()
            asked[member] = member.next_request()
        while waiting := {member: rows for member, rows in asked.items() if rows is not None}:
            results = evaluate(np.concatenate(list(waiting.values())))
            for member, rows in waiting.items():
                member.replies.put(results[: len(rows)])
                results = results[len(rows) :]
                asked[member] = member.next_request()
    finally:
        for member in members:
            member.replies.put(None)
        for member in members:
            if member.thread.is_alive():
                member.thread.join()
    return [member.result for member in members]
