"""One call shared by the ranks of an MPI communicator.

All of a call's work, the checking of its arguments included, goes inside ``with Ranks(comm)``.
With ``comm=None`` the same code runs alone, and mpi4py is not imported::

    with Ranks(comm) as ranks:
        job = ranks.prepare(as_request(model, t_span, history, options), below=below)
        batch = ranks.execute(job, workers=workers, progress=progress)  # all runs, on every rank
        diagnose(job, Findings.of(batch))

A call that reduces its runs before they travel uses the parts instead::

        threads, mine = ranks.workers(workers), ranks.share(job.plan.runs)  # may be empty
        with ranks.progress(progress, job.plan.runs) as tick:
            ...  # execute(job, first, count, workers=threads, progress=tick)
        parts = ranks.gather(reduced)  # one a rank, in order

Every rank must make the same sequence of calls, except of `poll` and `tick`.

An exception on one rank is raised on all. To that end the ranks keep one non-blocking sum going,
of who has failed and who is waiting, and enter a blocking call only when it shows that all are
about to. A working rank looks at the sum in `poll`.
"""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError, InputTypeError, ReproducibilityWarning, warn
from pymal.parameters.fields import Floats
from pymal.simulation.diagnostics import Findings, raise_if_halted
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Request
from pymal.simulation.resources import as_count, available_cpus, own_place, shared_with
from pymal.simulation.restart.identity import describe, difference, identity_of
from pymal.simulation.scheduler import Batch, execute, new_batch, progress_bar
from pymal.simulation.streams import fresh_seed
from pymal.simulation.surplus import warn_of_surplus

T = TypeVar("T")

_FAILED, _WAITING, _DONE, _ALARM = range(4)
_LONGEST_NAP = 0.005
# Entries of one message: before version 4, MPI counts them in 32 bits.
_LARGEST_MESSAGE = 1 << 27


class Ranks:
    """This process's place among those that share a call. See the module's docstring.

    Attributes
    ----------
    rank, size
        0 and 1 without a communicator.
    alarm
        Set it to have `alarmed` turn true on every rank within a few polls.
    """

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not (
            hasattr(comm, "Iallreduce") and comm and hasattr(comm, "Is_intra") and comm.Is_intra()
        ):
            raise InputTypeError(
                f"comm = {comm!r} is not an MPI intracommunicator that this process belongs to: "
                "give one such as mpi4py.MPI.COMM_WORLD, or None."
            )
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.alarm = False
        self._comm: Any = comm if self.size > 1 else None
        self._request: Any = None
        self._ended = False
        self._error: BaseException | None = None
        self._done = 0.0
        self._on_sum: Callable[[float], None] | None = None

    def __enter__(self) -> Self:
        if self.size > 1:
            from mpi4py import MPI

            # Our own copy, so that no message is mistaken for one of the user's.
            self._comm = self._comm.Dup()
            self._sent, self._received, self._sum = np.zeros((3, 4))
            node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
            self._sharing = shared_with(node.allgather(own_place()))
            node.Free()
            self._sharing.__enter__()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.size > 1:
            self._error, self._on_sum = error, None
            try:
                if not self._ended:
                    self.meet()
            finally:
                self._sharing.__exit__(None, None, None)
                self._comm.Free()

    @property
    def alarmed(self) -> bool:
        return self.alarm or (self.size > 1 and bool(self._sum[_ALARM]))

    def prepare(self, request: Request, **others: Any) -> Job:
        """The job of a user's call, with one seed drawn for all ranks if it needs one.

        Ranks whose jobs or `others` (numbers, strings, arrays) differ are refused.
        """
        job = prepare(request) if self.size == 1 else self._agreed(request, others)
        warn_of_surplus(job)
        return job

    def _agreed(self, request: Request, others: dict[str, Any]) -> Job:
        drawn = self.gather(fresh_seed())[0]
        job = prepare(request._replace(seed=drawn) if request.seed is None else request)
        if request.seed is None and not job.noises:
            job = replace(job, provenance=replace(job.provenance, seed=None))
        others |= {"paths": job.paths, "on_negative": job.request.on_negative}
        call = identity_of(job) | {name: describe(value) for name, value in others.items()}
        calls, levels = zip(*self.gather((call, job.provenance.simd)), strict=True)
        for rank, other in enumerate(calls):
            if what := difference(calls[0], other):
                raise InputError(
                    f"Rank {rank} differs from rank 0 in {what}: make the same call on every "
                    "rank, and pymal splits the work. For separate runs, leave out comm."
                )
        return replace(job, provenance=replace(job.provenance, simd=joined_levels(*levels)))

    def workers(self, workers: Any) -> int | None:
        """The threads for this rank: as given, or else its part of the CPUs that it shares."""
        if workers is not None:
            return as_count("workers", workers)
        return None if self.size == 1 else available_cpus()

    def share(self, count: int, rank: int | None = None) -> range:
        """A rank's part of ``range(count)``, by default this one's. Parts follow in rank order."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    @contextmanager
    def progress(self, show: bool, runs: int) -> Iterator[Callable[[float], None] | None]:
        """A function to call often with the runs that this rank has done; None if needless.

        It raises another rank's error, and feeds one bar on rank 0.
        """
        with progress_bar(show and self.rank == 0, runs) as bar:
            if self.size == 1:
                yield bar
                return
            self._on_sum = bar
            yield self.poll
            self.meet()
            self._on_sum = None

    def execute(
        self,
        job: Job,
        *,
        workers: Any = None,
        progress: bool = False,
        snapshots: bool = False,
        restored: Floats | None = None,
    ) -> Batch:
        """As `scheduler.execute` of all the runs: each rank steps its share, and all get all."""
        if self.size == 1 and not progress:
            return execute(job, workers=workers, snapshots=snapshots, restored=restored)
        runs, threads = job.plan.runs, self.workers(workers)
        options: dict[str, Any] = {"workers": threads, "snapshots": snapshots}
        if self.size == 1:
            with self.progress(progress, runs) as tick:
                return execute(job, progress=tick, restored=restored, **options)
        whole, mine = new_batch(job, 0, runs, snapshots=snapshots), self.share(runs)
        arrays: list[Any] = [*whole.values, *(a for a in whole[2:] if a is not None)]
        with self.progress(progress, runs) as tick:
            if mine:
                at = slice(mine.start, mine.stop)
                start = None if restored is None else restored[at]
                part = execute(job, mine.start, len(mine), progress=tick, restored=start, **options)
                raise_if_halted(job, Findings.of(part))
                for array, values in zip(arrays, [*part.values, *part[2:]], strict=False):
                    array[at] = values
        for rank in range(self.size):
            theirs = self.share(runs, rank)
            self.broadcast(
                [array[theirs.start : theirs.stop] for array in arrays], rank, meet=False
            )
        return whole

    def gather(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank. It must pickle to well under 2 GiB in all."""
        if self.size == 1:
            return [value]
        packed = pickle.dumps(value)
        self.meet()
        return [pickle.loads(entry) for entry in self._comm.allgather(packed)]

    def reduce(self, pack: Callable[[], T], absorb: Callable[[T], None]) -> None:
        """Pass each rank's ``pack()`` down a tree to rank 0. Each absorbs later ranks in order."""
        distance = 1
        while distance < self.size:
            from mpi4py.util import pkl5  # takes messages of any size

            place, large = self.rank % (2 * distance), pkl5.Intracomm(self._comm)
            packed = pack() if place == distance else None
            self.meet()
            if place == distance:
                large.send(packed, self.rank - distance)
            elif place == 0 and self.rank + distance < self.size:
                absorb(large.recv(source=self.rank + distance))
            distance *= 2

    def broadcast(self, arrays: list[NDArray[Any]], root: int, *, meet: bool = True) -> None:
        """Fill contiguous arrays, of any size, with the values that they have on `root`."""
        if self.size > 1:
            if meet:
                self.meet()
            for flat in (array.reshape(-1) for array in arrays):
                for start in range(0, len(flat), _LARGEST_MESSAGE):
                    self._comm.Bcast(flat[start : start + _LARGEST_MESSAGE], root)

    def poll(self, done: float | None = None) -> None:
        """Raise another rank's error, if there is one. It does not wait."""
        if self.size > 1:
            self._done = self._done if done is None else done
            if self._advance(waiting=False):
                self._advance(waiting=False)

    def meet(self) -> None:
        """Wait, without spinning, until all ranks are here or one has failed."""
        nap = 1e-5
        while self.size > 1 and not self._ended:
            if not self._advance(waiting=True):
                time.sleep(nap)
                nap = min(1.5 * nap, _LONGEST_NAP)
            elif self._sum[_WAITING] == self.size:
                return

    def _advance(self, *, waiting: bool) -> bool:
        """Start a sum if none is under way, and say whether it has ended."""
        if self._request is None:
            self._sent[:] = self._error is not None, waiting, self._done, self.alarm
            self._request = self._comm.Iallreduce(self._sent, self._received)
        if not self._request.Test():
            return False
        self._request, self._sum[:] = None, self._received
        if self._sum[_FAILED]:
            self._end()
        elif self._on_sum:
            self._on_sum(self._sum[_DONE])
        return True

    def _end(self) -> None:
        """Every rank gets here from the same sum. One that has failed keeps its own error."""
        self._ended = True
        reports = self._comm.allgather(None if self._error is None else _packed(self._error))
        if self._error is None:
            rank, (text, packed) = next((r, sent) for r, sent in enumerate(reports) if sent)
            try:
                error = pickle.loads(packed)
            except Exception:
                error = RuntimeError(text)
            error.add_note(f"This was raised on rank {rank} of {self.size}.")
            raise error


def _packed(error: BaseException) -> tuple[str, bytes]:
    text = f"{type(error).__name__}: {error}"
    try:
        return text, pickle.dumps(error)
    except Exception:
        return text, b""


def joined_levels(*levels: str | None) -> str:
    """The SIMD level to record for work done at `levels`, with a warning if they differ."""
    distinct = sorted({part for level in levels for part in str(level).split("+")})
    if len(distinct) > 1:
        warn(
            f"Parts of this result were computed at the SIMD levels {' and '.join(distinct)}, so "
            "it repeats to rounding only. For the same bits, set the environment variable "
            "MALCORE_SIMD to a level that every machine has.",
            ReproducibilityWarning,
        )
    return "+".join(distinct)
