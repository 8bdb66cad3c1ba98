"""The entry point for carrying a run on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pymal.errors import InputError, InputTypeError
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters.fields import as_number
from pymal.results.solution import Solution
from pymal.simulation.methods import METHODS
from pymal.simulation.mpi import Ranks, joined_levels
from pymal.simulation.request import Backend, Resumed, as_request
from pymal.simulation.restart.identity import difference, dynamics_of
from pymal.simulation.restart.snapshots import rebuilt, restored_rows
from pymal.simulation.simulate import solution_of


def resume(
    model: Model,
    solution: Solution,
    t_end: float,
    *,
    t_eval: ArrayLike | None = None,
    events: Any = None,
    vary: Mapping[str, Any] | None = None,
    workers: int | None = None,
    backend: Backend = "auto",
    progress: bool = False,
    resumable: bool = True,
    comm: Any = None,
) -> Solution:
    """Carry on a run that was made with ``resumable=True``, with the bits of an unbroken one.

    The step, method, paths, seed, ``vary``, events and ``on_negative`` are those of the first run.

    Parameters
    ----------
    model
        The model of the first run. Any other is refused: give changes as events from the start.
    solution
        From `pymal.simulate`, `pymal.resume` or `pymal.load`. It is not changed.
    t_end
        The new end time.
    t_eval
        Output times; by default every step, from the last one at or before the first run's end.
    events, vary
        Needed only where they hold what a result cannot store, such as a function or a SciPy
        distribution. They must then be given again as they were, and an error says so.
    workers, backend, progress, comm
        As for `pymal.simulate`.
    resumable
        Whether the result can be resumed in its turn.

    Returns
    -------
    Solution
        Of the new stretch of time only, as is its ``negative_paths``.
    """
    with Ranks(comm) as ranks:
        check_model(model)
        snapshot, t_end = _snapshot(solution), as_number("t_end", t_end)
        if t_end <= snapshot["t1"]:
            raise InputError(
                f"t_end = {t_end!r} is not after the run's end at {snapshot['t1']!r}: give a later "
                "time, not a duration."
            )
        before = solution.provenance
        if type(model).__name__ != before.model:
            raise _other_run(f"the model ({before.model}, not {type(model).__name__})")
        if events is None:
            events = _recalled("events", snapshot["events"])
        if vary is None and solution.vary:
            objects = {n: _recalled("vary", column) for n, column in snapshot["vary"].items()}
            vary = {**solution.vary, **objects}
        shapes = {name: values.shape[1:] for name, values in snapshot["states"].items()}
        options = {
            "dt": before.dt,
            "t_eval": t_eval,
            # Left to the default, so that a model with noise is refused as another model.
            "method": before.method if METHODS[str(before.method)].with_noise else None,
            "paths": solution.paths,
            "seed": before.seed,
            "vary": vary,
            "events": events,
            "on_negative": snapshot["on_negative"],
            "backend": backend,
        }
        resumed = Resumed(snapshot["step"], shapes, bool(snapshot.get("queued")))
        job = ranks.prepare(
            as_request(model, (snapshot["t0"], t_end), resumed, options),
            solution=(snapshot["step"], snapshot["states"]),
            resumable=bool(resumable),
        )
        if what := difference(dynamics_of(job), snapshot["identity"]):
            raise _other_run(what)
        simd = joined_levels(before.simd, job.provenance.simd)
        job = replace(job, provenance=replace(job.provenance, simd=simd))
        batch = ranks.execute(
            job,
            workers=workers,
            progress=progress,
            snapshots=bool(resumable),
            restored=restored_rows(job, snapshot),
        )
        return solution_of(job, batch)


def _snapshot(solution: object) -> Mapping[str, Any]:
    if not isinstance(solution, Solution):
        raise InputTypeError(
            f"solution is a {type(solution).__name__}: give the result of pm.simulate(..., "
            "resumable=True), or what pm.load reads from its file."
        )
    if solution.snapshot is None:
        raise InputError(
            "solution did not keep its past and its random state: repeat the run with "
            "resumable=True."
        )
    return solution.snapshot


def _recalled(argument: str, stored: Any) -> Any:
    if stored is None:
        raise InputError(
            f"The run's {argument} held a function, a SciPy distribution or a class of your own, "
            f"which a result cannot store: give resume the same {argument}= again."
        )
    return rebuilt(stored)


def _other_run(what: str) -> InputError:
    return InputError(
        f"solution comes from another run, which differs in {what}: resume it with the model, "
        "events and vary that made it. To change a parameter on the way, give the first run an "
        "event."
    )
