"""Scenarios run on the same noise, and the cases that they avert."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymal.counts.count_flow import Counts, label_counts, request_to_count, run_count
from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.language.model import Model
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats, as_number
from pymal.plots.counts import plot_comparison
from pymal.results.base import Labelled, Result, Seed, SeedLike
from pymal.simulation.methods import FOR_NOISE, MethodName
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import Backend, History, OnNegative
from pymal.simulation.streams import fresh_seed
from pymal.transforms.counting import Flow
from pymal.transforms.schedule import Event, as_events, as_schedule

_BASELINE = "baseline"


class Averted(NamedTuple):
    """What a scenario averts: numbers, or arrays with one entry a row of ``vary``.

    Attributes
    ----------
    mean
        The average over paths.
    low, high
        The central interval of single paths: how much the outcome itself varies.
    stderr
        The standard error of `mean`, which more paths reduce. It is 0 without noise, and NaN for a
        single noisy path, as are `low` and `high`.
    """

    mean: Any
    low: Any
    high: Any
    stderr: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison(Result):
    """The counts of a baseline and of scenarios, path by path on the same noise.

    Attributes
    ----------
    baseline
        The counts without any scenario.
    scenarios
        The counts of each scenario, by name.
    noisy
        Whether any of the runs had noise.
    """

    baseline: Counts
    scenarios: Mapping[str, Counts]
    noisy: bool

    @property
    def seed(self) -> Seed | None:
        """The seed that all runs shared. Passing it again repeats them."""
        return self.provenance.seed

    def averted(
        self, scenario: str | None = None, *, level: float = 0.95, pooled: bool = False
    ) -> Averted:
        """The baseline's count less the scenario's, over all intervals and groups.

        Parameters
        ----------
        scenario
            Its name; not needed if there is only one.
        level
            The share of paths between `low` and `high`.
        pooled
            Whether the rows of ``vary`` are draws of uncertain parameters, to be summarised
            together with the paths. Otherwise each row gets its own entry.

        Returns
        -------
        Averted
            Negative if the scenario adds cases.
        """
        _, gain = self._totals(scenario)
        return self._summary(gain, np.ones_like(gain), level, pooled)

    def share_averted(
        self, scenario: str | None = None, *, level: float = 0.95, pooled: bool = False
    ) -> Averted:
        """`averted` as a share of the baseline's count, with the same arguments.

        The mean is the mean averted over the mean baseline, and the interval is that of each
        path's own share. A share of no cases is NaN.
        """
        baseline, gain = self._totals(scenario)
        return self._summary(gain, baseline, level, pooled)

    def __repr__(self) -> str:
        lines = [f"<Comparison of {self.baseline.flow} in {self.provenance.model}"]
        for name in self.scenarios:
            count, share = self.averted(name), self.share_averted(name)
            if self.baseline.vary:
                text = f"{_shown(count.mean.min())} to {_shown(count.mean.max())} across the rows"
            else:
                text = f"{_shown(count.mean)} ({share.mean:.1%})"
                if count.low < count.high:
                    text += f", from {_shown(count.low)} to {_shown(count.high)} on 95% of paths"
            lines.append(f"  {name} averts {text}")
        return "\n".join(lines) + ">"

    def plot(self, *, level: float = 0.95, pooled: bool = False, ax: Any = None) -> Any:
        """Draw the counts of every scenario, and the running total that each averts.

        Lines are means over paths, and groups are added up.

        Parameters
        ----------
        level, pooled
            As in `averted`: they decide the bands.
        ax
            Two Matplotlib axes to draw on. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tails = _tails(level)

        def spread(values: Floats) -> Floats:
            values = values.reshape(1, -1, values.shape[-1]) if pooled else values
            return np.stack([values.mean(axis=1), *np.quantile(values, tails, axis=1)])

        base = _by_run(self.baseline)
        runs = {name: _by_run(counts) for name, counts in self.scenarios.items()}
        return plot_comparison(
            self.baseline.edges,
            {name: spread(values) for name, values in ({_BASELINE: base} | runs).items()},
            {name: spread(np.cumsum(base - values, axis=-1)) for name, values in runs.items()},
            flow=self.baseline.flow,
            level=level,
            vary={} if pooled else self.baseline.vary,
            time_unit=self.baseline.time_unit,
            ax=ax,
        )

    def _labelled(self) -> Labelled:
        runs = {_BASELINE: self.baseline, **self.scenarios}
        return label_counts(self.baseline, {name: counts.values for name, counts in runs.items()})

    def _totals(self, scenario: str | None) -> tuple[Floats, Floats]:
        """The baseline's total and the total averted, shaped (set, path)."""
        if scenario is None and len(self.scenarios) > 1:
            raise InputError(f"Say which scenario: one of {', '.join(map(repr, self.scenarios))}.")
        name = next(iter(self.scenarios)) if scenario is None else scenario
        if name not in self.scenarios:
            raise unknown_name("scenario", name, self.scenarios, "Comparison")
        baseline = _by_run(self.baseline)
        return baseline.sum(axis=-1), (baseline - _by_run(self.scenarios[name])).sum(axis=-1)

    def _summary(self, gain: Floats, unit: Floats, level: float, pooled: bool) -> Averted:
        """Summarise `gain` / `unit`, both shaped (set, path)."""
        by_row = bool(self.baseline.vary) and not pooled
        if not by_row:
            gain, unit = gain.reshape(1, -1), unit.reshape(1, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.where(unit.any(axis=1), unit.mean(axis=1), np.nan)
            mean = gain.mean(axis=1) / scale
            low, high = np.quantile(gain / np.where(unit == 0, np.nan, unit), _tails(level), axis=1)
            residuals = (gain - mean[:, None] * unit) / scale[:, None]
        sets, paths = _by_run(self.baseline).shape[:2]
        if self.noisy and gain.shape[1] == 1:
            low, high = np.full((2, len(mean)), np.nan)
        # Rows share their paths, so rows and paths are two separate samples.
        residuals = residuals.reshape(len(mean), -1, paths)
        variance = _variance_of_mean(residuals.mean(axis=1)) if self.noisy else 0 * np.abs(mean)
        if not by_row and sets > 1:
            variance = variance + _variance_of_mean(residuals.mean(axis=2))
        parts = (mean, low, high, np.sqrt(variance))
        return Averted(*(part if by_row else float(part[0]) for part in parts))


def _shown(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 1000 else f"{count:.4g}"


def _variance_of_mean(samples: Floats) -> Any:
    count = samples.shape[1]
    return samples.var(axis=1, ddof=1) / count if count > 1 else np.full(len(samples), np.nan)


def _tails(level: float) -> tuple[float, float]:
    level = as_number("level", level)
    if not 0 < level < 1:
        raise InputError(f"level = {level!r}: give a share between 0 and 1, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def _by_run(counts: Counts) -> Floats:
    """The counts shaped (set, path, interval), with groups added up."""
    sets = len(counts.values) if counts.vary else 1
    paths = len(counts.paths) if counts.paths else 1
    summed: Floats = counts.values.reshape(sets, paths, -1, len(counts.edges) - 1).sum(axis=2)
    return summed


def compare(
    model: Model,
    flow: Flow,
    edges: ArrayLike,
    history: History,
    *,
    scenarios: Any,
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
) -> Comparison:
    """Count a flow with and without interventions, on the same noise.

    Each path meets the same noise in every scenario, so the differences are the interventions' own.

    Parameters
    ----------
    model, flow, edges, history, dt, t0
        As in `pymal.count_flow`.
    scenarios
        Name -> an event or a list of events. Events given without a name are ``"intervention"``.
    events
        What happens in the baseline, and in every scenario too.
    vary
        As in `pymal.simulate`. Events are numbered through `events` and then through a scenario's
        own, so without `events`, ``"events.0.coverage"`` is that of each scenario's first.
    method, initial, paths, seed, on_negative, workers, backend, progress
        As in `pymal.simulate`. All runs share one method, and one seed even if it is drawn.

    Returns
    -------
    Comparison
        With ``averted(name)``, ``share_averted(name)`` and ``plot()``.
    """
    options = locals()
    shared, named = as_events(events), _as_scenarios(scenarios)
    request = request_to_count(model, flow, edges, history, options | {"events": shared})

    def plan_all() -> dict[str, Job]:
        jobs = {
            name: prepare(request._replace(schedule=as_schedule(shared + added)))
            for name, added in named.items()
        }
        columns = next(iter(jobs.values())).rows.given
        common = {n: column for n, column in columns.items() if not _of_scenario(n, len(shared))}
        return jobs | {_BASELINE: prepare(request._replace(vary=common or None))}

    jobs = plan_all()
    noisy = any(job.noises for job in jobs.values())
    if (
        noisy
        and len({(job.provenance.method, id(job.provenance.seed)) for job in jobs.values()}) > 1
    ):
        # Otherwise a difference of methods, or of noise, would pass for cases averted.
        common_seed = fresh_seed() if request.seed is None else request.seed
        request = request._replace(method=FOR_NOISE, seed=common_seed)
        jobs = plan_all()
    counts = {name: run_count(job, flow, workers, progress) for name, job in jobs.items()}
    baseline, first = counts.pop(_BASELINE), next(iter(counts.values()))
    values = np.broadcast_to(baseline.values, first.values.shape).copy()
    return Comparison(
        provenance=baseline.provenance,
        baseline=replace(baseline, values=values, vary=first.vary),
        scenarios=counts,
        noisy=noisy,
    )


def _of_scenario(column: str, shared: int) -> bool:
    address = parse(column)
    return address.in_events and address.event >= shared


def _as_scenarios(given: Any) -> dict[str, tuple[Event, ...]]:
    if not isinstance(given, Mapping):
        events = as_events(given, "scenarios")
        given = {"intervention": events} if events else {}
    if not given:
        raise InputError("scenarios is empty: give a dict from names to lists of events.")
    for name in given:
        if not isinstance(name, str):
            raise InputTypeError(f"scenarios has the name {name!r}: give a string.")
        if name in (_BASELINE, "time", "end", "set", "path", "group"):
            raise InputError(
                f"scenarios has the name {name!r}, which the result uses for something else: "
                "choose another. The baseline is always run, with the events in events=."
            )
    return {name: as_events(events, f"scenarios[{name!r}]") for name, events in given.items()}
