"""Handing a job's runs to threads, in slices short enough for Ctrl-C and a progress bar."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore._core import Worker
from pymal.parameters.fields import Floats
from pymal.simulation.job import Job
from pymal.simulation.resources import as_count, available_cpus, available_memory, check_memory

_SLICE_SECONDS = 0.02
# Less work than this does not repay starting a thread, or taking a task from the queue.
_LEAST_TASK_SECONDS = 0.001


class Batch(NamedTuple):
    """What the runs from `first` on gave. `malcore.Worker.assign` describes the arrays."""

    first: int
    values: Floats
    incidents: NDArray[np.int64]
    fastest: Floats
    snapshots: Floats | None


def new_batch(job: Job, first: int, count: int, *, snapshots: bool = False) -> Batch:
    kept = job.plan.kept
    extra = job.plan.snapshot_size if snapshots else 0
    check_memory(
        8 * count * (kept * len(job.t) + extra + 5),
        lambda: f"The results of {count:,} runs" + " and their past" * snapshots,
        "Ask for fewer paths or times, or use pm.summarize.",
    )
    incidents = np.empty((count, 4), dtype=np.int64)
    incidents.fill(-1)
    values = np.empty((kept, count, len(job.t)))
    return Batch(
        first, values, incidents, np.zeros(count), np.empty((count, extra)) if extra else None
    )


def slice_steps(job: Job) -> int:
    """The steps that a worker may take between two looks at the outside world."""
    return max(1, int(_SLICE_SECONDS / job.step_seconds))


def thread_count(job: Job, runs: int, workers: Any) -> int:
    """The threads worth using for `runs` runs, given the user's ``workers``."""
    wanted = None if workers is None else as_count("workers", workers)
    tasks = -(-runs // _task_size(job))
    if tasks == 1:
        return 1
    threads = min(tasks, wanted or available_cpus())
    if threads * job.plan.worker_bytes > 1 << 28:
        threads = min(threads, available_memory() // (2 * job.plan.worker_bytes))
    return max(threads, 1)


def _task_size(job: Job) -> int:
    block_seconds = job.step_seconds * (job.grid.steps - job.first_step + 16)
    return job.plan.kernel.lanes * max(1, int(_LEAST_TASK_SECONDS / block_seconds))


@contextmanager
def progress_bar(show: bool, runs: int) -> Iterator[Callable[[float], None] | None]:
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
    progress: Callable[[float], None] | None = None,
    snapshots: bool = False,
    restored: Floats | None = None,
) -> Batch:
    """Step `count` runs from `first`; by default all. Pass the batch to `incidents.report`.

    If an incident halts the work, the values are incomplete. `progress` is called in this thread
    with the number of runs done; an exception from it stops the work.
    """
    count = job.plan.runs - first if count is None else count
    threads = thread_count(job, count, workers)
    batch = new_batch(job, first, count, snapshots=snapshots)
    if threads > 1:
        _Team(job, batch, restored, threads).run(progress)
        return batch
    worker, steps = Worker(job.plan), slice_steps(job)
    worker.assign(*batch, restored)
    while worker.work(steps):
        if progress:
            progress(worker.progress)
    if progress:
        progress(worker.progress)
    return batch


class _Team:
    """Threads that take tasks from one queue, the caller's among them."""

    def __init__(self, job: Job, batch: Batch, restored: Floats | None, threads: int) -> None:
        self._job, self._batch, self._restored = job, batch, restored
        self._size = _task_size(job)
        self._queue = iter(range(0, len(batch.fastest), self._size))
        self._done = [0.0] * threads
        # Tasks from here on are dropped. Earlier ones finish, so the first incident is found
        # whatever the timing.
        self._cutoff = len(batch.fastest)
        self._errors: list[BaseException] = []
        self._lock = threading.Lock()

    def run(self, progress: Callable[[float], None] | None) -> None:
        def report() -> None:
            if progress:
                progress(sum(self._done))

        others: list[threading.Thread] = []
        try:
            for member in range(1, len(self._done)):
                thread = threading.Thread(target=self._help, args=(member,), daemon=True)
                thread.start()
                others.append(thread)
            self._work(0, report)
            for thread in others:
                while thread.is_alive():
                    thread.join(_SLICE_SECONDS)
                    report()
        finally:
            self._cutoff = 0
            for thread in others:
                thread.join()
        if self._errors:
            raise self._errors[0]
        report()

    def _help(self, member: int) -> None:
        try:
            self._work(member, lambda: None)
        except BaseException as error:
            self._errors.append(error)
            self._cutoff = 0

    def _work(self, member: int, between_slices: Callable[[], None]) -> None:
        worker, steps = Worker(self._job.plan), slice_steps(self._job)
        first, values, incidents, fastest, snapshots = self._batch
        while True:
            with self._lock:
                start = next(self._queue, self._cutoff)
            if start >= self._cutoff:
                return
            part = slice(start, start + self._size)
            optional = (None if a is None else a[part] for a in (snapshots, self._restored))
            worker.assign(first + start, values[:, part], incidents[part], fastest[part], *optional)
            before, unfinished = self._done[member], True
            while unfinished and start < self._cutoff:
                unfinished = worker.work(steps)
                self._done[member] = before + worker.progress
                between_slices()
            if worker.halted:
                with self._lock:
                    self._cutoff = min(self._cutoff, start)
