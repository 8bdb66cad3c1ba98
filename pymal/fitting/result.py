"""The outcome of a fit."""

import math
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymal.errors import InputError
from pymal.fitting.data import check_labels, read_data
from pymal.fitting.dates import Calendar, Position
from pymal.fitting.error_models import ERROR_MODELS
from pymal.fitting.likelihood import LogLikelihood, problem_of
from pymal.fitting.problem import Problem
from pymal.language.axes import Labels
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import lookup
from pymal.parameters.address import is_inside, parse
from pymal.parameters.fields import Floats
from pymal.plots.fit import Series, plot_fit
from pymal.plots.trajectories import group_label
from pymal.results.base import Labelled, Result
from pymal.results.dimensions import named_axes
from pymal.simulation.request import History

AnyModel = TypeVar("AnyModel", bound=Model)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Result):
    """Maximum-likelihood estimates with their uncertainty. Print it for a table.

    A file holds numbers, not code. So a loaded fit has all the attributes below, `plot` and
    `apply`, but not `model`, `history`, `initial`, `events`, `likelihood` or `predict`. Pickling
    keeps those too, unless they hold something that cannot be pickled, such as a lambda.

    Attributes
    ----------
    estimates, stderr, intervals
        By name: the value, its standard error, and its (low, high) at the confidence `level`.
    covariance
        Of the estimates, in their order.
    log_likelihood
        At the estimates, constants included.
    converged
        Whether the best start reached a peak.
    unidentifiable
        The names that the data do not determine.
    warnings
        The text of each `pymal.FitWarning` that was given.
    start_log_likelihoods
        Where each start ended: the chosen peak, then the others from best to worst.
    spans
        The (start, end) in model time that each row of the data covers, in order of time. The
        two are equal for a state.
    observed, expected
        Shaped ``([group,] time)``. A missing value is NaN in `observed`.
    quantity, errors, spread
        What was observed, the family of errors, and its overdispersion or sd.
    origin
        The date of t = 0 as text, or None.
    groups
        The shape of the model's groups, if the data have a series for each.
    """

    estimates: Mapping[str, float]
    stderr: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    level: float
    covariance: Floats
    log_likelihood: float
    converged: bool
    unidentifiable: tuple[str, ...]
    warnings: tuple[str, ...]
    start_log_likelihoods: Floats
    spans: Floats
    observed: Floats
    expected: Floats
    quantity: str
    errors: str
    spread: float
    origin: str | None
    time_unit: str
    groups: tuple[int, ...] = ()
    # Storage leaves out a field that the constructor does not take.
    _likelihood: LogLikelihood | None = field(default=None, init=False)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every fitted number. Lower is better, on the same data."""
        return 2 * (len(self.estimates) - self.log_likelihood)

    @property
    def likelihood(self) -> LogLikelihood:
        """The function that was maximised, for samplers."""
        if self._likelihood is None:
            raise InputError(
                "This fit was read from a file, or pickled with a function that cannot be, so it "
                "holds no model. Use fit.apply(model) for the fitted model, or build "
                "pm.LogLikelihood(...) as for the fit and call its predict(fit.estimates, ...)."
            )
        return self._likelihood

    @property
    def model(self) -> Any:
        """The model with the estimates in it."""
        return self.apply(self._problem.runs.model)

    @property
    def history(self) -> History:
        """The history with the estimates in it, for `pymal.simulate`."""
        given, fitted = self._problem.runs.history, self._under("history")
        if callable(given):
            return {**(given(self.model) or {}), **fitted} if fitted else given
        return {**given, **fitted}

    @property
    def initial(self) -> dict[str, Any]:
        """The initial state, where it differs from the history, with the estimates in it."""
        return {**(self._problem.runs.initial or {}), **self._under("initial")}

    @property
    def events(self) -> tuple[Any, ...]:
        """The events with the estimates in them."""
        schedule = self._problem.runs.schedule
        changes = {f"events.{name}": value for name, value in self._under("events").items()}
        return tuple(schedule.replace(**changes).events) if schedule else ()

    @property
    def _problem(self) -> Problem:
        return problem_of(self.likelihood)

    @property
    def _searched(self) -> Floats:
        """The estimates other than a fitted spread, as one row."""
        return np.array([list(self.estimates.values())[: self._problem.searched]])

    def _under(self, root: str) -> dict[str, Any]:
        return {
            parse(name).below(): column[0]
            for name, column in self._problem.vary(self._searched).items()
            if is_inside(name, root)
        }

    def apply(self, model: AnyModel) -> AnyModel:
        """A copy of `model` with the estimates of the model's parameters in it.

        Its other parameters stay as they are: ``provenance.parameters`` lists those of the fit.
        """
        check_model(model)
        fitted = self.provenance.parameters
        roots = {parse(name).root for name in fitted}
        changes = {name: v for name, v in self.estimates.items() if parse(name).root in roots}
        for path in dict.fromkeys(a.path for a in map(parse, changes) if a.entry):
            whole = fitted.get(path)
            if isinstance(whole, np.ndarray) and np.shape(lookup(model, path)) != whole.shape:
                raise InputError(f"model has other groups or values in {path} than the fitted one.")
        return model.replace(**changes)

    def predict(
        self,
        times: Any = None,
        *,
        edges: Any = None,
        period: str | int | None = None,
        dated: Position | None = None,
        quantiles: ArrayLike | None = None,
    ) -> Floats:
        """The expected observations at other times, from a run that starts at the fit's t0.

        Parameters
        ----------
        times
            Dates or periods, such as a Series' index; for a state, numbers too. By default, the
            data's.
        edges
            For a flow, instead of dates: as in `pymal.fit`.
        period, dated
            As in `pymal.fit`. By default, dates are read as the data's were, unless they are
            spaced otherwise: then they need these.
        quantiles
            Give these quantiles of the observations instead of their mean. They show the errors'
            scatter, not the uncertainty of the estimates.

        Returns
        -------
        numpy.ndarray
            Shaped ``([quantiles,] [group,] time)``, in the order given.
        """
        return self.likelihood.predict(
            self.estimates, times, edges=edges, period=period, dated=dated, quantiles=quantiles
        )

    def plot(
        self, held_out: Any = None, *, edges: Any = None, times: Any = None, ax: Any = None
    ) -> Any:
        """Draw the data, the fit and the band that should hold the share `level` of the data.

        Parameters
        ----------
        held_out
            More data, to draw beside their prediction.
        edges, times
            Of `held_out`, unless it is indexed by dates.
        ax
            Matplotlib axes to draw on, one a group. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        parts = [self._series("fit", "data", self.spans, self.observed, self.expected)]
        if held_out is not None:
            problem = self._problem
            dates = held_out.index if times is None and hasattr(held_out, "iloc") else times
            calendar = problem.calendar(dates if edges is None else None)
            counted = problem.runs.state is None
            more = read_data(held_out, times, edges, calendar, counted=counted, whole=False)
            if more.values.shape[:-1] != self.observed.shape[:-1]:
                raise InputError("held_out has other groups than the data: give the same series.")
            if axes := self._axes():
                check_labels(more, axes)
            means = problem.expected(self._searched, more.spans)[0]
            parts.append(self._series("prediction", "held out", more.spans, more.values, means))
        axes = self._axes()
        shape = self.groups if axes else self.observed.shape[:-1]
        labels = [group_label(axes, group) for group in np.ndindex(shape)]
        return plot_fit(parts, self.quantity, labels, self.level, self.time_unit, ax)

    def _axes(self, *taken: str) -> dict[str, Labels]:
        return named_axes(self.provenance.axes, self.quantity, self.groups, taken=taken)

    def _series(self, curve: str, dots: str, spans: Floats, seen: Floats, means: Floats) -> Series:
        tails = np.reshape([1 - self.level, 1 + self.level], (2, 1, 1)) / 2
        seen, means = seen.reshape(-1, len(spans)), means.reshape(-1, len(spans))
        low, high = ERROR_MODELS[self.errors].quantile(tails, means, self.spread)
        gaps = np.flatnonzero((spans[1:, 0] > spans[:-1, 1]) & (spans[1:, 1] > spans[1:, 0])) + 1
        return Series(curve, dots, self._on_axis(spans.mean(axis=1)), gaps, seen, means, low, high)

    def _on_axis(self, times: Floats) -> Any:
        if self.origin is None:
            return times
        return Calendar(np.datetime64(self.origin), self.time_unit).moments(times)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._likelihood)
        except (pickle.PicklingError, AttributeError, TypeError):
            return self.__dict__ | {"_likelihood": None}
        return self.__dict__

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.estimates.items())
        doubts = f", warnings: {len(self.warnings)}" if self.warnings else ""
        return f"<Fit of {self.provenance.model}: {values}; AIC {self.aic:.1f}{doubts}>"

    def __str__(self) -> str:
        start, end = (
            f"t = {t:.10g}" if self.origin is None else str(t).removesuffix("T00:00:00.000000")
            for t in self._on_axis(self.spans[0])
        )
        when = (
            f"is at {start}" if start == end else f"runs from {start} up to, not including, {end}"
        )
        missing = int(np.isnan(self.observed).sum())
        width = max(map(len, self.estimates))
        lines = [
            f"{self.provenance.model} fitted to {self.observed.size - missing} values of "
            f"{self.quantity}{f' ({missing} missing)' if missing else ''}, {self.errors} errors",
            f"The first {when}",
            f"{'':{width}}  {'estimate':>10}  {'std. error':>10}  {100 * self.level:g}% interval",
        ]
        for name, value in self.estimates.items():
            low, high = self.intervals[name]
            error = "-" if math.isnan(self.stderr[name]) else f"{self.stderr[name]:.2g}"
            lines.append(f"{name:{width}}  {value:10.5g}  {error:>10}  {low:.5g} to {high:.5g}")
        lines.append(f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _labelled(self) -> Labelled:
        low, high = np.transpose(list(self.intervals.values()))
        columns = {
            "estimate": np.array(list(self.estimates.values())),
            "stderr": np.array(list(self.stderr.values())),
            "low": low,
            "high": high,
        }
        variables: dict[str, Any] = {n: (("parameter",), column) for n, column in columns.items()}
        coordinates: dict[str, Any] = {
            "parameter": (("parameter",), np.array(list(self.estimates)))
        }
        if axes := self._axes("parameter"):
            for name, values in (("observed", self.observed), ("expected", self.expected)):
                variables[name] = (*axes, "time"), values.reshape(*self.groups, -1)
            coordinates |= {axis: ((axis,), labels) for axis, labels in axes.items()}
            coordinates["time"] = ("time",), self.spans[:, 0]
            coordinates["end"] = ("time",), self.spans[:, 1]
        return Labelled(variables, coordinates)
