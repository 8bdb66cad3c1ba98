"""Stepping runs on threads and folding them into a tally, in order, without keeping them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from pymal.ensembles.moments import ENTRIES
from pymal.ensembles.tally import Layout, Part, Tally, part_of, push
from pymal.simulation.diagnostics import Findings, raise_if_halted
from pymal.simulation.plan import Job
from pymal.simulation.resources import available_memory, check_memory
from pymal.simulation.scheduler import Team, execute, thread_count

_Folded: TypeAlias = tuple[list[Part], Findings]

# A tally grows a task at a time, so this is about what a SIGTERM loses.
_TASK_SECONDS = 0.5


class StoppedError(Exception):
    """Unwinds work that is no longer wanted."""


def check_room(layout: Layout) -> None:
    remedy = "Ask for fewer times with t_eval"
    if layout.rows > 1:
        remedy += ", or split vary over calls"
    check_memory(
        _fixed_bytes(layout) + _thread_bytes(layout),
        lambda: f"Summarising {layout.rows * layout.cells:,} values a path",
        remedy + ". With quantiles=() it takes far less." if layout.points else remedy + ".",
    )


def _fixed_bytes(layout: Layout) -> int:
    result = layout.rows * (layout.points + 2 * ENTRIES)
    branches = (layout.levels + 1) * min(layout.width, layout.paths)
    return 8 * layout.cells * (result + branches)


def _thread_bytes(layout: Layout) -> int:
    """A leaf in pieces and whole, and branches that are being joined or wait for their turn."""
    values = min(2 * layout.leaf + 3 * layout.width, 3 * layout.rows * layout.paths)
    return 8 * layout.cells * values


def fold(job: Job, tally: Tally, stop: int, workers: Any, tick: Callable[[float], None]) -> None:
    """Add the runs from the tally's end up to `stop`.

    `tick` is called often in this thread, never during a change to the tally, with the runs done
    since this call began. An exception from it ends the work.
    """
    layout, runs = tally.layout, range(tally.runs.stop, stop)
    if not runs:
        return
    threads = thread_count(job, len(runs), workers)
    if threads * _thread_bytes(layout) > 1 << 28:
        threads = max(1, min(threads, available_memory() // (2 * _thread_bytes(layout))))
    team = Team(
        _tasks(job, layout, runs, threads),
        lambda: partial(_run, job, layout),
        take=lambda folded: tally.add(*folded),
        progress=tick,
        ahead=2 * threads + 1 if threads > 1 else 1,
    )
    team.run(threads)


def _tasks(job: Job, layout: Layout, runs: range, threads: int) -> Iterator[range]:
    """Whole branches where time allows; less towards the end, so that threads end together."""
    lanes = job.plan.kernel.lanes
    seconds_a_run = job.step_seconds * (job.grid.steps + 16) / lanes + 1e-8 * layout.cells
    longest = min(int(_TASK_SECONDS / seconds_a_run), 4 * layout.leaf)
    start = runs.start
    while start < runs.stop:
        size = longest if threads == 1 else min(longest, (runs.stop - start) // (2 * threads))
        # Pieces of a leaf must be copied together, so a leaf that nearly fits is taken whole.
        size = layout.leaf if size == longest < layout.leaf <= 2 * size else size
        size = max(size // lanes, 1) * lanes
        within_row = start % layout.paths
        if not within_row and size >= layout.paths:
            stop = start + size // layout.paths * layout.paths
        elif size >= layout.leaf:
            size = layout.leaf << (size // layout.leaf).bit_length() - 1
            stop = start - within_row + min((within_row // size + 1) * size, layout.paths)
        else:
            stop = min(start + size, layout.leaf_around(start).stop)
        yield range(start, min(stop, runs.stop))
        start = stop


def _run(job: Job, layout: Layout, task: range, note: Callable[[float], None]) -> _Folded:
    parts: list[Part] = []
    found, start = Findings(), task.start
    while start < task.stop:
        rows = 0 if start % layout.paths else min(layout.leaf, task.stop - start) // layout.paths
        count = rows * layout.paths or min(layout.leaf_around(start).stop, task.stop) - start
        before = start - task.start
        batch = execute(job, start, count, workers=1, progress=lambda n: note(before + n))  # noqa: B023
        found = found.merged(Findings.of(batch))
        raise_if_halted(job, found)
        values = batch.values if job.order is None else batch.values[:, :, job.order]
        part = part_of(layout, range(start, start + count), values)
        del batch, values
        push(layout, parts, part)
        start += count
    return parts, found
