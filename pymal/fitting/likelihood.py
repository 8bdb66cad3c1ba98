"""The log-likelihood of data under a model, for many sets of parameters at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.fitting.data import Observations, read_data, read_timing
from pymal.fitting.dates import Calendar, Position, are_periods, as_dates, holds_dates
from pymal.fitting.runs import INVALID, MISUSE, Runs
from pymal.fitting.scatter import LEAST_COUNT, SCATTERS
from pymal.fitting.unknowns import Coordinates, as_columns, as_requests, read_unknowns
from pymal.interventions.counter import Flow
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import Range, as_number, as_numbers
from pymal.parameters.fields import Floats
from pymal.simulation.events import as_schedule
from pymal.simulation.history import History
from pymal.simulation.resources import as_count

Errors: TypeAlias = Literal["negative-binomial", "poisson", "normal"]
Parameters: TypeAlias = Mapping[str, tuple[float | None, float | None] | None] | Sequence[str]

_OWN_RANGES = {"reporting": Range(0.0, 1.0), "overdispersion": Range(0.0), "sd": Range(0.0)}
_TRIAL_ROWS = 32


class LogLikelihood:
    """The log-likelihood that `pymal.fit` maximises, for samplers and other optimisers.

    It takes the arguments of `pymal.fit`, up to `workers`. Call it with values shaped
    ``([sets,] parameter)``: all sets run as one batch. A set gets ``-inf`` if it lies outside the
    bounds, is invalid for the model, or makes the run fail.

    Attributes
    ----------
    names : tuple of str
        The parameters, in the order of the values. A fitted overdispersion or sd comes last.
    bounds : numpy.ndarray
        Their (low, high), one row each.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        history: History,
        parameters: Parameters,
        *,
        dt: float,
        flow: Flow | None = None,
        state: str | None = None,
        edges: Any = None,
        times: Any = None,
        origin: Any = None,
        period: str | int | None = None,
        dated: Position | None = None,
        time_unit: str | None = None,
        t0: float | None = None,
        initial: Mapping[str, Any] | None = None,
        events: Any = (),
        errors: Errors = "negative-binomial",
        population: ArrayLike = 1.0,
        reporting: float = 1.0,
        overdispersion: float | None = None,
        sd: float | None = None,
        workers: int | None = None,
    ) -> None:
        check_model(model)
        if not isinstance(errors, str) or errors not in SCATTERS:
            raise unknown_name("choice", errors, SCATTERS, "errors")
        if (flow is not None and state is not None) or not isinstance(state, str | None):
            raise InputTypeError("Give either flow=, or state= with a state's or an output's name.")
        self._errors, self._scatter = errors, SCATTERS[errors]
        self._population = as_numbers("population", population)
        Range(0.0).check("population", self._population)
        calendar = Calendar(origin, _time_unit(model, time_unit), period, dated)
        self._data = read_data(
            data, times, edges, calendar, counted=state is None, whole=self._scatter.whole
        )
        self._seen = ~np.isnan(self._data.values)
        self._y = self._data.values[self._seen]
        self._runs = Runs(
            model=model,
            history=dict(history) if isinstance(history, Mapping) else history,
            initial=dict(initial) if isinstance(initial, Mapping) else initial,
            schedule=as_schedule(events),
            flow="cases" if flow is None and state is None else flow,
            state=state,
            t0=_start(t0, self._data),
            dt=as_number("dt", dt),
            workers=None if workers is None else as_count("workers", workers),
        )
        own = {"reporting": reporting, "overdispersion": overdispersion, "sd": sd}
        self._read_parameters(as_requests(parameters), own)
        self.names = tuple(unknown.name for unknown in self._unknowns)
        self.bounds = np.array([(unknown.low, unknown.high) for unknown in self._unknowns])
        self.bounds.flags.writeable = False
        self._coordinates = Coordinates(self._unknowns[: self._searched])
        self._groups = self._first_run()

    def _read_parameters(self, requests: dict[str, Any], own: dict[str, Any]) -> None:
        """Set the unknowns, and the values of the observations' own parameters."""
        taken = self._runs.model._fields
        label = {name: f"observation.{name}" if name in taken else name for name in own}
        self._own = {label[name]: name for name in own}
        self._fixed = {n: as_number(n, value) for n, value in own.items() if value is not None}
        spread = self._scatter.spread_name
        for name in own.keys() - {"reporting", spread}:
            if name in self._fixed or label[name] in requests:
                raise InputError(f"errors={self._errors!r} has no {name}: leave it out.")
        for name, value in self._fixed.items():
            replace(_OWN_RANGES[name], open_low=name != "overdispersion").check(name, value)
        if spread and (spread not in self._fixed or label[spread] in requests):
            requests[label[spread]] = requests.pop(label[spread], None)

        def present(path: str, entry: bool) -> tuple[Any, Range]:
            if path in self._own:
                return self._fixed.get(self._own[path], 1.0), _OWN_RANGES[self._own[path]]
            return self._runs.present(path, entry)

        self._unknowns = read_unknowns(requests, present)
        self._fits_spread = self._own.get(self._unknowns[-1].path, "") == spread
        self._searched = len(self._unknowns) - self._fits_spread
        if not self._searched:
            raise InputError(f"parameters names only {spread}: name a parameter of the model too.")

    def _first_run(self) -> tuple[int, ...]:
        """Run the first guess, or others if it is invalid, and give the shape of the groups."""
        others = self._coordinates.scattered(_TRIAL_ROWS, np.random.default_rng(0))
        failures = []
        for values in self._coordinates.values(np.vstack([self._coordinates.guess, others])):
            try:
                with np.errstate(all="ignore"):
                    raw = self._runs.checked(self._data.spans, self._vary(values[None]), warn=False)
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
        series, people = self._data.values.shape[:-1], self._population.shape
        size = (math.prod(groups),) if groups else ()
        what = f"The observed quantity has {f'shape {groups}' if groups else 'no groups'}"
        if people not in ((), groups):
            raise InputError(f"{what}, but population has shape {people}: give one value a group.")
        if series not in ((), size):
            raise InputError(f"{what}, but data has {series[0]} series: give one series a group.")
        if not series and not people and math.prod(groups) > 1:
            raise InputError(
                f"{what}, but data is one series. Give one series a group; or, to add the groups "
                "up, give population= one value a group (ones, if the states are head counts)."
            )

    def __repr__(self) -> str:
        model = type(self._runs.model).__name__
        return f"<LogLikelihood of {model} in {', '.join(self.names)}: {len(self._y)} values>"

    def __call__(self, values: ArrayLike | Mapping[str, Any]) -> Any:
        """The log-likelihood of each set: a float for one, or an array for several."""
        rows, single = self._rows(values)
        inside = ((rows >= self.bounds[:, 0]) & (rows <= self.bounds[:, 1])).all(axis=1)
        inside &= np.isfinite(rows).all(axis=1)
        scores = np.full(len(rows), -math.inf)
        if inside.any():
            means = self._means(rows[inside, : self._searched])
            scores[inside] = self._score(means, self._spread(rows[inside]))
        return float(scores[0]) if single else scores

    def predict(
        self,
        values: ArrayLike | Mapping[str, Any],
        times: Any = None,
        *,
        edges: Any = None,
        period: str | int | None = None,
        dated: Position | None = None,
        quantiles: ArrayLike | None = None,
    ) -> Floats:
        """The expected observations for given values, such as estimates or posterior samples.

        Parameters
        ----------
        values
            Shaped ``([sets,] parameter)``, or a dict by name.
        times, edges, period, dated, quantiles
            As in `pymal.Fit.predict`.

        Returns
        -------
        numpy.ndarray
            Shaped ``([quantiles,] [sets,] [group,] time)``.
        """
        rows, single = self._rows(values)
        spans = self._data.spans
        if times is not None or edges is not None:
            counted = self._runs.state is None
            calendar = self._calendar(times, period, dated)
            spans = read_timing("times", None, times, edges, calendar, counted=counted).spans
        means = self._expected(rows[:, : self._searched], spans)
        if quantiles is None:
            return means[0] if single else means
        levels = as_numbers("quantiles", quantiles)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"quantiles = {quantiles!r}: give probabilities between 0 and 1.")
        spreads = np.broadcast_to(self._spread(rows), (len(rows), 1))[:, 0]
        q = levels.reshape(*levels.shape, *[1] * (means.ndim - 1))
        by_set = [self._scatter.quantile(q, m, s) for m, s in zip(means, spreads, strict=True)]
        return np.asarray(by_set[0]) if single else np.stack(by_set, axis=levels.ndim)

    def _calendar(self, dates: Any, period: Any, dated: Any) -> Calendar:
        """More dates are read as the data's were, unless the caller says how."""
        known = self._data.calendar
        given = known._replace(period=period, dated=dated)
        if dates is None or period is not None or not holds_dates(dates):
            return given
        # Counts need telling how to read plain dates, and states how to read periods.
        alike = are_periods(as_dates("times", dates)) == (self._runs.state is not None)
        return known._replace(dated=dated or known.dated) if alike else given

    def _rows(self, values: Any) -> tuple[Floats, bool]:
        if hasattr(values, "keys"):
            for name in self.names:
                if name not in values:
                    raise InputError(f"values has no {name}: give all of {', '.join(self.names)}.")
            values = np.stack(np.broadcast_arrays(*(values[n] for n in self.names)), axis=-1)
        rows = np.asarray(values)
        if (
            rows.dtype.kind not in "iuf"
            or rows.ndim not in (1, 2)
            or (rows.shape[-1] != len(self.names))
        ):
            raise InputError(
                f"values has shape {rows.shape} and type {rows.dtype}: give numbers shaped "
                f"([sets,] {len(self.names)}), for {', '.join(self.names)}."
            )
        return np.atleast_2d(rows).astype(np.float64), rows.ndim == 1

    def _vary(self, values: Floats) -> dict[str, Floats]:
        columns = as_columns(self._unknowns[: self._searched], values)
        return {name: column for name, column in columns.items() if name not in self._own}

    def _spread(self, rows: Floats) -> Any:
        fixed = self._fixed.get(self._scatter.spread_name or "", 0.0)
        return rows[:, -1:] if self._fits_spread else fixed

    def _expected(self, values: Floats, spans: Floats, *, warn: bool = True) -> Floats:
        """Expected observations for rows of the searched values. A bad row is an error."""
        means = self._reported(self._runs.checked(spans, self._vary(values), warn=warn), values)
        if np.isnan(means).any():
            raise InputError(
                "The model gives a negative expected count with these values: check the flow, the "
                "history and dt."
            )
        return means

    def _means(self, values: Floats, runs: Runs | None = None) -> Floats:
        """The same for the values that were observed, with NaN for a bad row."""
        # Rows that differ only in the reporting fraction share a run.
        simulated = [u.path not in self._own for u in self._unknowns[: self._searched]]
        firsts: dict[bytes, int] = {}
        owners = [firsts.setdefault(r.tobytes(), i) for i, r in enumerate(values[:, simulated])]
        distinct, which = np.unique(owners, return_inverse=True)
        raw = np.empty((len(distinct), *self._groups, len(self._data.spans)))
        (runs or self._runs).fill(raw, self._data.spans, self._vary(values[distinct]))
        return self._reported(raw[which], values)[:, self._seen]

    def _reported(self, raw: Floats, values: Floats) -> Floats:
        shares: Any = self._fixed["reporting"]
        for column, unknown in enumerate(self._unknowns):
            if self._own.get(unknown.path) == "reporting":
                shares = values[:, column, None, None]
        with np.errstate(all="ignore"):
            by_group = (raw * self._population[..., None]).reshape(len(raw), -1, raw.shape[-1])
            means = shares * by_group
            if self._data.values.ndim == 1:
                means = means.sum(axis=1)
            if self._scatter.whole:
                flat = means.reshape(len(means), -1)
                # Interpolation can take a count that is truly zero slightly below it.
                negative = flat.min(axis=1) < -1e-3 * max(1.0, self._y.mean())
                means = np.maximum(means, LEAST_COUNT)
                means[negative] = np.nan
        return np.asarray(means)

    def _score(self, means: Floats, spread: Any) -> Any:
        with np.errstate(all="ignore"):
            scores = self._scatter.log_density(self._y, means, spread).sum(axis=-1)
        return np.where(np.isfinite(scores), scores, -math.inf)


def _time_unit(model: Model, given: str | None) -> str:
    if given and model.time_unit and given.removesuffix("s") != model.time_unit.removesuffix("s"):
        raise InputError(
            f"time_unit = {given!r}, but {type(model).__name__} counts time in {model.time_unit}: "
            "leave it out. The length of a count's interval is period=."
        )
    return given or model.time_unit


def _start(t0: Any, data: Observations) -> float:
    first = float(data.spans[0, 0])
    if t0 is None and first != 0:
        raise InputError(
            f"The data begin at t = {first:.12g}, not at 0, so say when the history ends and the "
            f"run starts: t0={first:.12g}, or an earlier time to spin the model up."
        )
    return 0.0 if t0 is None else as_number("t0", t0)
