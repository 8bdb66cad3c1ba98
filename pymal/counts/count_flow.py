"""Incidence over reporting intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.errors import InputError
from pymal.forcing.times import undated
from pymal.language.model import Model
from pymal.parameters.fields import Floats, as_number, as_numbers
from pymal.plots.counts import plot_counts
from pymal.plots.trajectories import BAND_QUANTILES
from pymal.results.base import Labelled, Result, Seed, SeedLike
from pymal.results.dimensions import label_series, named_axes, run_axes
from pymal.simulation.methods import MethodName
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Backend, History, OnNegative, Request, as_request
from pymal.simulation.scheduler import execute, progress_bar
from pymal.simulation.simulate import solution_of
from pymal.simulation.surplus import warn_of_surplus
from pymal.transforms.counting import COUNT_STATES, Counter, Flow, flow_name, interval_counts


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Result):
    """A flow added up over consecutive intervals.

    Attributes
    ----------
    flow
        The flow's name.
    edges
        Interval k runs from ``edges[k]`` to ``edges[k + 1]``.
    values
        The counts, in the unit of the states, shaped ``([sets,] [paths,] [group,] interval)``.
    vary
        The columns that were varied; empty if none.
    paths
        The path numbers, or None.
    negative_paths
        How many runs had a state below zero at some step.
    """

    flow: str
    edges: Floats
    values: Floats
    vary: Mapping[str, Any]
    paths: range | None
    negative_paths: int
    time_unit: str

    @property
    def seed(self) -> Seed | None:
        """The seed that was given or drawn. Passing it again repeats the run."""
        return self.provenance.seed

    def __repr__(self) -> str:
        return (
            f"<Counts of {self.flow} in {self.provenance.model}, t from {self.edges[0]:g} to "
            f"{self.edges[-1]:g}: {self.values.shape}>"
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the counts as steps; for an ensemble, their median with 50% and 90% bands.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        by_set = self.values if self.vary else self.values[None]
        levels = np.quantile(by_set, BAND_QUANTILES, axis=1) if self.paths else by_set[None]
        groups = named_axes(self.provenance.axes, self.flow, levels.shape[2:-1])
        return plot_counts(self.edges, levels, self.flow, groups, self.vary, self.time_unit, ax)

    def _labelled(self) -> Labelled:
        return label_counts(self, {self.flow: self.values})


def label_counts(counts: Counts, series: Mapping[str, Floats]) -> Labelled:
    """Name the axes of arrays shaped like `counts`. An interval runs from "time" to "end"."""
    leading, origins = run_axes(counts.vary, counts.paths), dict.fromkeys(series, counts.flow)
    axes = counts.provenance.axes
    labelled = label_series(counts.edges[:-1], series, counts.vary, leading, axes, origins)
    more: dict[str, Any] = {"end": (("time",), counts.edges[1:])}
    if counts.paths:
        more["path"] = (("path",), np.array(counts.paths))
    return Labelled(labelled.variables, {**labelled.coordinates, **more})


def count_flow(
    model: Model,
    flow: Flow,
    edges: ArrayLike,
    history: History,
    *,
    dt: float,
    t0: float | None = None,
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
) -> Counts:
    """Add up a flow over reporting intervals: cases a week, for instance.

    Parameters
    ----------
    model
        The model to run.
    flow
        A name given with `pymal.flow` in the equations; or else the name of an output, read as a
        rate; or a function ``(model, t, state)`` that returns a rate, written like equations.
        Events act on it, and any noise in it is counted.
    edges
        Increasing times, on or off the time grid: one more than there are intervals.
    history
        As in `pymal.simulate`, up to `t0`.
    dt
        The step. Steps fall on t0 + n dt.
    t0
        When the run starts; by default at the first edge.
    method, initial, paths, seed, vary, events, on_negative, workers, backend, progress
        As in `pymal.simulate`, whose paths these are.

    Returns
    -------
    Counts
        ``counts.values`` is shaped ``([sets,] [paths,] [group,] interval)``.

    Notes
    -----
    The flow is integrated along with the states, to the same order. The running total is kept to
    about 32 digits, so rounding shows only in a count below some 1e-25 of all that came before.
    """
    request = request_to_count(model, flow, edges, history, locals())
    return run_count(prepare(request), flow, workers, progress)


def request_to_count(
    model: Model, flow: Flow, edges: Any, history: History, options: Mapping[str, Any]
) -> Request:
    """`options` are as for `as_request`, with ``t0``."""
    t0 = options["t0"]
    edges = _as_edges(edges)
    first = float(edges[0])
    start = first if t0 is None else as_number("t0", t0)
    if start > first:
        raise InputError(
            f"t0 = {start!r} comes after edges[0] = {first!r}: start the run at or before the "
            "first edge."
        )
    request = as_request(model, (start, float(edges[-1])), history, options)
    return request._replace(t_eval=edges, transform=Counter(model, flow), keep=COUNT_STATES)


def run_count(job: Job, flow: Flow, workers: int | None, progress: bool) -> Counts:
    warn_of_surplus(job)
    with progress_bar(progress, job.plan.runs) as bar:
        solution = solution_of(job, execute(job, workers=workers, progress=bar))
    return Counts(
        provenance=solution.provenance,
        flow=flow_name(flow),
        edges=solution.t,
        values=interval_counts(solution.values),
        vary=solution.vary,
        paths=solution.paths,
        negative_paths=solution.negative_paths,
        time_unit=solution.time_unit,
    )


def _as_edges(given: Any) -> Floats:
    edges = as_numbers("edges", undated("edges", given))
    if edges.ndim != 1 or edges.size < 2:
        raise InputError(
            f"edges has shape {edges.shape}: give a list of at least two times, such as "
            "np.arange(0, 365, 7)."
        )
    for i in np.flatnonzero(edges[1:] <= edges[:-1])[:1]:
        raise InputError(
            f"edges[{i + 1}] = {edges[i + 1]:.15g} does not come after edges[{i}] = "
            f"{edges[i]:.15g}: give increasing times."
        )
    return edges
