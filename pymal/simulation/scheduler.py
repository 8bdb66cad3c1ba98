"""Handing runs to threads, in slices short enough for Ctrl-C and a progress bar."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from malcore.worker import INCIDENT_COLUMNS, Worker
from pymal.parameters.fields import Floats
from pymal.simulation.plan import Job
from pymal.simulation.resources import as_count, available_cpus, available_memory, check_memory

Outcome = TypeVar("Outcome")
Progress: TypeAlias = Callable[[float], None]
"""Is told the number of runs done so far. An exception from it stops the work."""

_SLICE_SECONDS = 0.02
# Less work than this does not repay starting a thread, or taking a task from the queue.
_LEAST_TASK_SECONDS = 0.001


class Batch(NamedTuple):
    """What the runs from `first` on gave. `Worker.assign` describes the arrays."""

    first: int
    values: Floats
    incidents: NDArray[np.int64]
    fastest: Floats
    snapshots: Floats | None


def new_batch(job: Job, first: int, count: int, *, snapshots: bool = False) -> Batch:
    kept = job.plan.kept
    extra = job.plan.snapshot_size if snapshots else 0
    check_memory(
        8 * count * (kept * len(job.t) + extra + INCIDENT_COLUMNS + 1),
        lambda: f"The results of {count:,} runs{' and their past' if snapshots else ''}",
        "Ask for fewer paths or times, or use pm.summarize.",
    )
    incidents = np.empty((count, INCIDENT_COLUMNS), dtype=np.int64)
    incidents.fill(-1)
    values = np.empty((kept, count, len(job.t)))
    return Batch(
        first, values, incidents, np.zeros(count), np.empty((count, extra)) if extra else None
    )


def thread_count(job: Job, runs: int, workers: Any) -> int:
    """The threads worth using for `runs` runs, given the user's ``workers``."""
    wanted = None if workers is None else as_count("workers", workers)
    if runs == 1 or wanted == 1 or (tasks := -(-runs // _task_size(job))) == 1:
        return 1
    threads = min(tasks, wanted or available_cpus())
    if threads * job.plan.worker_bytes > 1 << 28:
        threads = min(threads, available_memory() // (2 * job.plan.worker_bytes))
    return max(threads, 1)


def _task_size(job: Job) -> int:
    block_seconds = job.step_seconds * (job.grid.steps - job.first_step + 16)
    return job.plan.kernel.lanes * max(1, int(_LEAST_TASK_SECONDS / block_seconds))


@contextmanager
def progress_bar(show: bool, runs: int) -> Iterator[Progress | None]:
    """A function to tell the number of runs done so far, or None if no bar is wanted."""
    if not show:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(
        total=runs, bar_format="{l_bar}{bar}| {n:.0f}/{total} runs [{elapsed}<{remaining}]"
    ) as bar:

        def update(done: float) -> None:
            bar.update(min(done, runs) - bar.n)

        yield update


def execute(
    job: Job,
    first: int = 0,
    count: int | None = None,
    *,
    workers: Any = None,
    progress: Progress | None = None,
    snapshots: bool = False,
    restored: Floats | None = None,
) -> Batch:
    """Step `count` runs from `first`; by default all. Pass the batch to `diagnostics.diagnose`.

    If an incident halts the work, the values are incomplete. `progress` is called in this thread.
    """
    count = job.plan.runs - first if count is None else count
    alone = count == 1 and (workers is None or (type(workers) is int and workers > 0))
    threads = 1 if alone else thread_count(job, count, workers)
    batch = new_batch(job, first, count, snapshots=snapshots)
    if threads == 1:
        _step(job, Worker(job.plan), batch, restored, progress)
        return batch
    _, values, incidents, fastest, taken = batch

    def new_work() -> Callable[[range, Progress], None]:
        worker = Worker(job.plan)

        def work(task: range, note: Progress) -> None:
            at = slice(task.start, task.stop)
            after, before = (None if rows is None else rows[at] for rows in (taken, restored))
            part = Batch(first + task.start, values[:, at], incidents[at], fastest[at], after)
            _step(job, worker, part, before, note)
            if worker.halted:
                raise _HaltedError

        return work

    size = _task_size(job)
    tasks = (range(start, min(start + size, count)) for start in range(0, count, size))
    with suppress(_HaltedError):
        Team(tasks, new_work, progress=progress).run(threads)
    return batch


def _step(
    job: Job, worker: Worker, batch: Batch, restored: Floats | None, progress: Progress | None
) -> None:
    steps, unfinished = max(1, int(_SLICE_SECONDS / job.step_seconds)), True
    worker.assign(*batch, restored)
    while unfinished:
        unfinished = worker.work(steps)
        if progress:
            progress(worker.progress)


class _HaltedError(Exception):
    """An incident has ended a task, and so all later ones."""


class _DroppedError(Exception):
    """Unwinds a task that is no longer wanted."""


class Team(Generic[Outcome]):
    """Threads, the caller's among them, that take ranges of runs from one queue.

    When a task fails, later ones are dropped and earlier ones finish, so the error that is raised
    does not depend on timing.

    Parameters
    ----------
    new_work
        Gives each thread the function that does a task, and often tells its second argument how
        many of the task's runs are done.
    take, progress
        Are called in the caller's thread: `take` with each task's outcome, in order.
    ahead
        The most tasks that may be started but not yet taken.
    """

    def __init__(
        self,
        tasks: Iterable[range],
        new_work: Callable[[], Callable[[range, Progress], Outcome]],
        *,
        take: Callable[[Outcome], None] | None = None,
        progress: Progress | None = None,
        ahead: float = math.inf,
    ) -> None:
        self._tasks, self._new_work = iter(tasks), new_work
        self._take, self._progress, self._ahead = take, progress, ahead
        self._started = self._taken = self._runs_taken = 0
        self._done: dict[int, float] = {}
        self._outcomes: dict[int, tuple[int, Outcome]] = {}
        self._errors: dict[int, BaseException] = {}
        self._cutoff = math.inf
        self._changed = threading.Condition()

    def run(self, threads: int) -> None:
        others: list[threading.Thread] = []
        try:
            for _ in range(threads - 1):
                others.append(threading.Thread(target=self._work, args=(False,), daemon=True))
                others[-1].start()
            self._work(True)
            for thread in others:
                while thread.is_alive() and self._cutoff >= 0:
                    thread.join(_SLICE_SECONDS)
                    self._collect()
            self._collect()
        finally:
            self._stop_from(-1, None)
            for thread in filter(threading.Thread.is_alive, others):
                thread.join()
        if self._errors:
            raise self._errors[min(self._errors)]

    def _work(self, leads: bool) -> None:
        number = -1

        def note(done: float) -> None:
            self._done[number] = done
            if leads:
                self._collect()
            if number >= self._cutoff:
                raise _DroppedError

        try:
            work = self._new_work()
            while entry := self._next(leads):
                number, task = entry
                self._outcomes[number] = len(task), work(task, note)
        except _DroppedError:
            pass
        except BaseException as error:
            self._stop_from(number if isinstance(error, Exception) else -1, error)

    def _next(self, leads: bool) -> tuple[int, range] | None:
        while True:
            with self._changed:
                if self._started >= self._cutoff:
                    return None
                if self._started - self._taken < self._ahead:
                    self._started += 1
                    task = next(self._tasks, None)
                    return None if task is None else (self._started - 1, task)
                if not (leads and self._taken in self._outcomes):
                    self._changed.wait(_SLICE_SECONDS / 10 if leads else _SLICE_SECONDS)
            if leads:
                self._collect()

    def _collect(self) -> None:
        """Pass on the outcomes that are next in order, and the progress."""
        try:
            while self._taken < self._cutoff and self._taken in self._outcomes:
                runs, outcome = self._outcomes.pop(self._taken)
                if self._take:
                    self._take(outcome)
                self._done.pop(self._taken, None)
                with self._changed:
                    self._taken, self._runs_taken = self._taken + 1, self._runs_taken + runs
                    self._changed.notify_all()
            if self._progress and self._cutoff >= 0:
                self._progress(self._runs_taken + sum(self._done.copy().values()))
        except Exception as error:
            self._stop_from(-1, error)

    def _stop_from(self, number: int, error: BaseException | None) -> None:
        with self._changed:
            self._cutoff = min(self._cutoff, number)
            if error is not None:
                self._errors.setdefault(number, error)
            self._changed.notify_all()
