"""Data, runs, errors and unknowns put together: what a search climbs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.fitting.data import Observations, check_labels
from pymal.fitting.dates import Calendar, are_periods, as_dates, check_spacing, holds_dates
from pymal.fitting.error_models import ERROR_MODELS, LEAST_COUNT
from pymal.fitting.runs import INVALID, MISUSE, Runs
from pymal.fitting.unknowns import Coordinates, as_columns, read_unknowns
from pymal.language.axes import axes_of, broadcasts, check_fit, remedy
from pymal.parameters import Range, as_number
from pymal.parameters.fields import Floats
from pymal.results.dimensions import named_axes

_OWN_RANGES = {"reporting": Range(0.0, 1.0), "overdispersion": Range(0.0), "sd": Range(0.0)}
_TRIAL_ROWS = 32


class Problem:
    """The inside of a `pymal.LogLikelihood`. `own` holds the observations' own parameters.

    Attributes
    ----------
    seen, y
        Which of the data are not missing, and those values.
    unknowns, searched
        All that is fitted, and how many of those a search moves: all but a fitted spread.
    fixed
        The values that were given for the observations' own parameters.
    """

    def __init__(
        self,
        runs: Runs,
        data: Observations,
        errors: str,
        population: Floats,
        requests: dict[str, Any],
        own: dict[str, Any],
    ) -> None:
        self.runs, self.data, self._population = runs, data, population
        self.errors, self.error_model = errors, ERROR_MODELS[errors]
        self.seen = ~np.isnan(data.values)
        self.y = data.values[self.seen]
        self._read_parameters(requests, own)
        self.names = tuple(unknown.name for unknown in self.unknowns)
        self.bounds = np.array([(unknown.low, unknown.high) for unknown in self.unknowns])
        self.bounds.flags.writeable = False
        self.coordinates = Coordinates(self.unknowns[: self.searched])
        self.groups = self._first_run()

    def _read_parameters(self, requests: dict[str, Any], own: dict[str, Any]) -> None:
        """Set the unknowns, and the values of the observations' own parameters."""
        taken = self.runs.model._fields
        label = {name: f"observation.{name}" if name in taken else name for name in own}
        self._own = {label[name]: name for name in own}
        self.fixed = {n: as_number(n, value) for n, value in own.items() if value is not None}
        spread = self.error_model.spread_name
        for name in own.keys() - {"reporting", spread}:
            if name in self.fixed or label[name] in requests:
                raise InputError(f"errors={self.errors!r} has no {name}: leave it out.")
        for name, value in self.fixed.items():
            replace(_OWN_RANGES[name], open_low=name != "overdispersion").check(name, value)
        if spread and (spread not in self.fixed or label[spread] in requests):
            requests[label[spread]] = requests.pop(label[spread], None)

        def present(path: str, entry: bool) -> tuple[Any, Range]:
            if path in self._own:
                return self.fixed.get(self._own[path], 1.0), _OWN_RANGES[self._own[path]]
            return self.runs.present(path, entry)

        self.unknowns = read_unknowns(requests, present)
        self.fits_spread = self._own.get(self.unknowns[-1].path, "") == spread
        self.searched = len(self.unknowns) - self.fits_spread
        if not self.searched:
            raise InputError(f"parameters names only {spread}: name a parameter of the model too.")

    def _first_run(self) -> tuple[int, ...]:
        """Run the first guess, or others if it is invalid, and give the shape of the groups."""
        others = self.coordinates.scattered(_TRIAL_ROWS, np.random.default_rng(0))
        failures = []
        for values in self.coordinates.values(np.vstack([self.coordinates.guess, others])):
            try:
                with np.errstate(all="ignore"):
                    raw = self.runs.checked(self.data.spans, self.vary(values[None]), warn=False)
            except MISUSE:
                raise
            except INVALID as error:
                failures.append(error)
            else:
                self._check_groups(raw.shape[1:-1])
                return raw.shape[1:-1]
        failures[0].add_note(
            f"That was at the first guess. {_TRIAL_ROWS} other points within the bounds failed too."
        )
        raise failures[0]

    def _check_groups(self, groups: tuple[int, ...]) -> None:
        series, people = self.data.values.shape[:-1], self._population.shape
        size = (math.prod(groups),) if groups else ()
        what = f"The observed quantity has {f'shape {groups}' if groups else 'no groups'}"
        axes = named_axes(axes_of(self.runs.model), self.runs.quantity, groups)
        if not broadcasts(people, groups):
            raise InputError(
                f"{what}, but population has shape {people}: {remedy(people, groups, tuple(axes))}."
            )
        check_fit("population has", people, "the observed quantity", groups, axes)
        if series not in ((), size, groups):
            held = f"groups of shape {series}" if series[1:] else f"{series[0]} series"
            summed = ", or observe an output that adds up the other axes" if groups[1:] else ""
            raise InputError(f"{what}, but data has {held}: give one series a group{summed}.")
        if axes:
            check_labels(self.data, axes)
        if not series and not people and math.prod(groups) > 1:
            raise InputError(
                f"{what}, but data is one series. Give one series a group; or, to add the groups "
                "up, give population= one value a group (ones, if the states are head counts)."
            )

    def calendar(self, dates: Any, period: Any = None, dated: Any = None) -> Calendar:
        """More dates are read as the data's were, unless the caller says how."""
        known = self.data.calendar
        given = known._replace(period=period, dated=dated)
        if dates is None or period is not None or not holds_dates(dates):
            return given
        # Counts need telling how to read plain dates, and states how to read periods.
        dates, counted = as_dates("times", dates), self.runs.state is None
        if are_periods(dates) == counted:
            return given
        if counted:
            check_spacing(dates, known.period)
        return known._replace(dated=dated or known.dated)

    def vary(self, values: Floats) -> dict[str, Floats]:
        columns = as_columns(self.unknowns[: self.searched], values)
        return {name: column for name, column in columns.items() if name not in self._own}

    def spread(self, rows: Floats) -> Any:
        fixed = self.fixed.get(self.error_model.spread_name or "", 0.0)
        return rows[:, -1:] if self.fits_spread else fixed

    def expected(self, values: Floats, spans: Floats, *, warn: bool = True) -> Floats:
        """Expected observations for rows of the searched values. A bad row is an error."""
        means = self._reported(self.runs.checked(spans, self.vary(values), warn=warn), values)
        if np.isnan(means).any():
            raise InputError(
                "The model gives a negative expected count with these values: check the flow, the "
                "history and dt."
            )
        return means

    def means(self, values: Floats, runs: Runs | None = None) -> Floats:
        """The same for the values that were observed, with NaN for a bad row."""
        # Rows that differ only in the reporting fraction share a run.
        simulated = [u.path not in self._own for u in self.unknowns[: self.searched]]
        firsts: dict[bytes, int] = {}
        owners = [firsts.setdefault(r.tobytes(), i) for i, r in enumerate(values[:, simulated])]
        distinct, which = np.unique(owners, return_inverse=True)
        raw = np.empty((len(distinct), *self.groups, len(self.data.spans)))
        (runs or self.runs).fill(raw, self.data.spans, self.vary(values[distinct]))
        return self._reported(raw[which], values)[:, self.seen]

    def _reported(self, raw: Floats, values: Floats) -> Floats:
        shares: Any = self.fixed["reporting"]
        for column, unknown in enumerate(self.unknowns):
            if self._own.get(unknown.path) == "reporting":
                shares = values[:, column, None, None]
        with np.errstate(all="ignore"):
            by_group = (raw * self._population[..., None]).reshape(len(raw), -1, raw.shape[-1])
            means = shares * by_group
            if self.data.values.ndim == 1:
                means = means.sum(axis=1)
            elif self.data.values.ndim > 2:
                means = means.reshape(raw.shape)
            if self.error_model.whole:
                flat = means.reshape(len(means), -1)
                # Interpolation can take a count that is truly zero slightly below it.
                negative = flat.min(axis=1) < -1e-3 * max(1.0, self.y.mean())
                means = np.maximum(means, LEAST_COUNT)
                means[negative] = np.nan
        return np.asarray(means)

    def score(self, means: Floats, spread: Any) -> Any:
        with np.errstate(all="ignore"):
            scores = self.error_model.log_density(self.y, means, spread).sum(axis=-1)
        return np.where(np.isfinite(scores), scores, -math.inf)
