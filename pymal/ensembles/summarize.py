"""The entry point for statistics of more paths than memory holds."""

import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pymal.ensembles.checkpoint import Checkpoint, sigterm_deferred
from pymal.ensembles.folding import StoppedError, check_room, fold
from pymal.ensembles.sketch import Layer
from pymal.ensembles.summary import Summary, as_probabilities, ascending
from pymal.ensembles.tally import Layout, Tally
from pymal.errors import InputTypeError
from pymal.language.model import Model
from pymal.parameters.fields import Floats
from pymal.results.archive import Path
from pymal.results.base import SeedLike
from pymal.simulation.diagnostics import diagnose, raise_if_halted
from pymal.simulation.methods import MethodName
from pymal.simulation.mpi import Ranks, joined_levels
from pymal.simulation.plan import Job
from pymal.simulation.request import Backend, History, OnNegative, as_request
from pymal.simulation.restart.identity import identity_of
from pymal.simulation.simulate import described_rows

# Ranks pool their work for a checkpoint this often at least: a SIGTERM loses what they have not.
_LONGEST_ROUND_SECONDS = 10.0


def summarize(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    dt: float,
    paths: int | range,
    t_eval: ArrayLike | None = None,
    method: MethodName | None = None,
    initial: Mapping[str, Any] | None = None,
    seed: SeedLike | None = None,
    vary: Mapping[str, Any] | None = None,
    events: Any = (),
    on_negative: OnNegative = "warn",
    workers: int | None = None,
    backend: Backend = "auto",
    progress: bool = False,
    quantiles: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95),
    comm: Any = None,
    checkpoint: Path | None = None,
) -> Summary:
    """Means, standard deviations and quantiles over paths, without holding the paths.

    The paths are those of `pymal.simulate` with the same arguments. The result has the same bits
    for any number of threads and ranks, and however often the job was interrupted.

    Parameters
    ----------
    model, t_span, history, dt, method, initial, seed, events, on_negative
        As for `pymal.simulate`.
    paths
        A count, or a range of path numbers: `Summary.merge` joins the results of several jobs.
    t_eval
        Output times; by default every step. Memory grows with their number.
    vary
        As for `pymal.simulate`. Each row is summarised by itself.
    workers, backend, progress
        As for `pymal.simulate`.
    quantiles
        Those that exports hold; `Summary.quantile` gives any. With ``()`` none are kept, which
        takes far less memory.
    comm
        An mpi4py communicator. Every rank makes the same call and gets the whole result.
    checkpoint
        A file to which progress is saved at intervals and on SIGTERM. The same call again carries
        on from it, with its seed if `seed` is None. It is kept when the work is done.

    Returns
    -------
    Summary
        ``summary.mean["I"]`` is shaped ``([sets,] [group,] time)``.

    Raises
    ------
    SimulationError
        If a state turns NaN or infinite.
    ValueError
        If `checkpoint` is damaged or belongs to another run. It is left as it is.
    """
    options = locals()
    with Ranks(comm) as ranks:
        if paths is None:
            raise InputTypeError("paths = None: give the number of paths to summarise.")
        levels = tuple(dict.fromkeys(as_probabilities("quantiles", quantiles).ravel().tolist()))
        file = Checkpoint(checkpoint) if checkpoint is not None and ranks.rank == 0 else None
        stored_seed, stored_simd = ranks.gather((file.seed, file.simd) if file else (None, None))[0]
        request = as_request(model, t_span, history, options)._replace(holds_paths=False)
        if seed is None:
            request = request._replace(seed=stored_seed)
        job = ranks.prepare(request, quantiles=levels, checkpoint=checkpoint is not None)
        threads = ranks.workers(workers)
        cells = len(job.t) * sum(len(variable.indices) for variable in job.variables.values())
        layout = Layout.of(job.rows.count, job.paths_a_row, cells, quantiles=bool(levels))
        check_room(layout)
        identity = identity_of(job) | {"quantiles": "kept" if levels else "not kept"}
        call = identity | {"paths": repr(job.paths)}
        tally = file.resume(layout, call) if file else Tally(layout)
        if stored_simd:
            simd = joined_levels(job.provenance.simd, stored_simd)
            job = replace(job, provenance=replace(job.provenance, simd=simd))
        raise_if_halted(job, tally.findings)
        if file:
            file.start(tally, job.provenance.seed, str(job.provenance.simd))
        with ranks.progress(progress, job.plan.runs) as tick:
            work = _Work(job, ranks, threads, tally, file, tick or (lambda done: None))
            tally = work.finish(in_rounds=checkpoint is not None)
        diagnose(job, tally.findings)
        return _summary(job, tally, levels, identity)


class _Work:
    """The runs that are left, in rounds that the ranks share. Rank 0 keeps the tally and the file.

    What is done is thus always the first so many runs, which any number of ranks can carry on.
    """

    def __init__(
        self,
        job: Job,
        ranks: Ranks,
        threads: int | None,
        tally: Tally,
        file: Checkpoint | None,
        tick: Callable[[float], None],
    ) -> None:
        self._job, self._ranks, self._threads = job, ranks, threads
        self._tally, self._file, self._tick = tally, file, tick
        self._layout, self._done = ranks.gather((tally.layout, tally.runs.stop))[0]

    def finish(self, *, in_rounds: bool) -> Tally:
        """The whole tally, on every rank."""
        ranks, runs = self._ranks, self._job.plan.runs
        size = ranks.size * self._job.plan.kernel.lanes if in_rounds and ranks.size > 1 else runs
        while self._done < runs:
            with sigterm_deferred(self._sound_alarm) if in_rounds else contextlib.nullcontext():
                size = self._rounds(size)
                # No rank may die of its signal before rank 0 has saved.
                ranks.meet()
            # A handler of the user's has let the process live.
            ranks.alarm = False
            self._done = ranks.gather(self._tally.runs.stop)[0]
        tally = self._tally if ranks.rank == 0 else Tally(self._layout)
        tally.findings = ranks.gather(tally.findings)[0]
        ranks.broadcast([tally.moments, tally.points], 0)
        self._tick(runs * (ranks.rank == 0))
        return tally

    def _sound_alarm(self) -> None:
        self._ranks.alarm = True

    def _rounds(self, size: int) -> int:
        """Work until all is done or the alarm sounds, and save. Gives the next round's size."""
        runs, file = self._job.plan.runs, self._file
        while self._done < runs:
            began = time.monotonic()
            if not self._round(min(size, runs - self._done)):
                break
            if file:
                wanted = min(file.gap, _LONGEST_ROUND_SECONDS) / (time.monotonic() - began)
                lanes = self._ranks.size * self._job.plan.kernel.lanes
                size = max(int(size * min(wanted, 8)) // lanes, 1) * lanes
            size, self._done = self._ranks.gather((size, self._tally.runs.stop))[0]
        if file:
            file.save(self._tally)
        return size

    def _round(self, count: int) -> bool:
        ranks, file, share = self._ranks, self._file, self._ranks.share(count)
        mine = self._tally if ranks.rank == 0 else Tally(self._layout, self._done + share.start)

        def tick(done: float) -> None:
            self._tick(done + self._done * (ranks.rank == 0))
            if ranks.alarmed:
                raise StoppedError
            if file:
                file.save_if_due(mine)

        stopped = False
        try:
            fold(self._job, mine, self._done + share.stop, self._threads, tick)
        except StoppedError:
            stopped = True
            if file:
                file.save(mine)
        if any(ranks.gather(stopped)):
            return False
        ranks.reduce(lambda: (mine.parts(), mine.findings), lambda sent: mine.add(*sent))
        return True


def _summary(
    job: Job, tally: Tally, levels: tuple[float, ...], identity: Mapping[str, str]
) -> Summary:
    layout, times = tally.layout, len(job.t)
    moments: dict[str, Floats] = {}
    sketches = {}
    sets = (layout.rows,) if job.rows.given else ()
    for name, variable in job.variables.items():
        cells = slice(variable.indices.start * times, variable.indices.stop * times)
        shape = (*sets, *variable.shape, times)
        moments[name] = tally.moments[:, :, cells].reshape(-1, *shape)
        if layout.points:
            layer = Layer(layout.paths, layout.error, tally.points[:, cells].reshape(*shape, -1))
            sketches[name] = (layer._asdict(),)
    return Summary(
        provenance=job.provenance,
        t=job.t,
        states=job.written.states,
        vary=described_rows(job),
        paths=(ascending(job.paths or range(1)),),
        negative_paths=tally.findings.negative_runs,
        quantiles=levels,
        time_unit=job.rows.model.time_unit,
        moments=moments,
        sketches=sketches,
        identity=identity,
    )
