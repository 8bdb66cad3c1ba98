"""The entry point for running a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.language.model import Model
from pymal.results.base import SeedLike, filled
from pymal.results.solution import Solution
from pymal.simulation.diagnostics import Findings, diagnose
from pymal.simulation.methods import MethodName
from pymal.simulation.mpi import Ranks
from pymal.simulation.plan import Job
from pymal.simulation.request import Backend, History, OnNegative, as_request
from pymal.simulation.restart.snapshots import snapshot_of
from pymal.simulation.scheduler import Batch
from pymal.symbolic.scalars import check_operations


def simulate(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    dt: float,
    t_eval: ArrayLike | None = None,
    method: MethodName | None = None,
    initial: Mapping[str, Any] | None = None,
    paths: int | range | None = None,
    seed: SeedLike | None = None,
    vary: Mapping[str, Any] | None = None,
    events: Any = (),
    on_negative: OnNegative = "warn",
    workers: int | None = None,
    backend: Backend = "auto",
    progress: bool = False,
    resumable: bool = False,
    comm: Any = None,
) -> Solution:
    """Simulate a model with fixed steps.

    Parameters
    ----------
    model
        The model to run.
    t_span
        ``(t0, t1)``, or one number for ``(0, t1)``.
    history
        State name -> number, vector or function of t, for t <= t0. Or a function of the model
        that returns this, such as `pymal.endemic`, which is applied to each row of `vary`.
    dt
        The step. Steps fall on t0 + n dt; `pymal.step_error` tells what error it makes.
    t_eval
        Output times, in any order; by default every step. Those between steps are interpolated.
    method
        ``"rk4"`` (the default without noise), ``"euler"``, or ``"euler-maruyama"`` (the default
        with noise, and what ``"euler"`` then means).
    initial
        States at t0 that differ from the history's: a jump.
    paths
        A count, or a range of path numbers so that several jobs can split one ensemble.
    seed
        An int, a `numpy.random.SeedSequence`, or a `numpy.random.Generator` to draw one from. If
        None, a fresh one is drawn. The result keeps the seed.
    vary
        Name -> one value a row, all of one length: each row is run with every path. Names are
        parameters (``"beta"``, ``"T2.mean"``), ``"history.I"``, ``"initial.I"``, or an event's
        (``"events.0.coverage"``).
    events
        Changes of parameters or states at given times, from `pymal.events`.
    on_negative
        What to do when a state goes below zero: ``"warn"`` once, ``"raise"``, ``"clip"`` it to
        zero, or ``"ignore"`` it. The result counts the paths affected.
    workers
        Threads; by default the CPUs that this process may use. Results do not depend on it.
    backend
        ``"tape"``, ``"native"`` (compiled once and cached), or ``"auto"``. All give the same bits.
    progress
        Whether to show a progress bar.
    resumable
        Whether to keep each run's past and random state, so that `pymal.resume` can carry it on.
    comm
        An mpi4py communicator, whose ranks then share the rows and paths. Every rank makes the
        same call and gets the whole result, with the same bits as without.

    Returns
    -------
    Solution
        ``solution["I"]`` is shaped ``([sets,] [paths,] [group,] time)``.

    Raises
    ------
    SimulationError
        If a state turns NaN or infinite.
    """
    options = locals()
    with Ranks(comm) as ranks:
        job = ranks.prepare(as_request(model, t_span, history, options), resumable=bool(resumable))
        if resumable:  # a snapshot names each group's past, so refuse before the run, not after
            check_operations(job.system.operations)
        batch = ranks.execute(job, workers=workers, progress=progress, snapshots=bool(resumable))
        return solution_of(job, batch)


def solution_of(job: Job, batch: Batch) -> Solution:
    """The result of all of a job's runs, after raising or warning about their incidents."""
    found = Findings.of(batch)
    values = job.named(batch.values, job.axes)
    diagnose(job, found, values)
    return filled(
        Solution,
        provenance=job.provenance,
        t=job.t,
        values=values,
        states=job.written.states,
        vary=described_rows(job) if job.rows.given else {},
        paths=job.request.paths,
        negative_paths=found.negative_runs,
        backend="native" if job.plan.kernel.native else "tape",
        time_unit=job.rows.model.time_unit,
        snapshot=None if batch.snapshots is None else snapshot_of(job, batch.snapshots),
    )


def described_rows(job: Job) -> dict[str, Any]:
    """The columns of ``vary`` as plain data: arrays, or text for objects such as distributions."""
    return {
        name: column if isinstance(column, np.ndarray) else tuple(map(repr, column))
        for name, column in job.rows.given.items()
    }
