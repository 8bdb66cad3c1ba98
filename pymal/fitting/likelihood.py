"""The log-likelihood of data under a model, for many sets of parameters at once."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.fitting.data import Observations, read_data, read_timing
from pymal.fitting.dates import Calendar, Position
from pymal.fitting.error_models import ERROR_MODELS
from pymal.fitting.problem import Problem
from pymal.fitting.runs import Runs
from pymal.fitting.unknowns import as_requests
from pymal.forcing.times import unit_name
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import Range, as_number, as_numbers
from pymal.parameters.fields import Floats
from pymal.simulation.request import History
from pymal.simulation.resources import as_count
from pymal.transforms.counting import Flow
from pymal.transforms.schedule import as_schedule

Errors: TypeAlias = Literal["negative-binomial", "poisson", "normal"]
Parameters: TypeAlias = Mapping[str, tuple[float | None, float | None] | None] | Sequence[str]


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
        if not isinstance(errors, str) or errors not in ERROR_MODELS:
            raise unknown_name("choice", errors, ERROR_MODELS, "errors")
        if (flow is not None and state is not None) or not isinstance(state, str | None):
            raise InputTypeError("Give either flow=, or state= with a state's or an output's name.")
        people = as_numbers("population", population)
        Range(0.0, open_low=True).check("population", people.sum())
        Range(0.0).check("population", people)
        calendar = Calendar(origin, _time_unit(model, time_unit), period, dated)
        whole = ERROR_MODELS[errors].whole
        observations = read_data(data, times, edges, calendar, counted=state is None, whole=whole)
        runs = Runs(
            model=model,
            history=dict(history) if isinstance(history, Mapping) else history,
            initial=dict(initial) if isinstance(initial, Mapping) else initial,
            schedule=as_schedule(events),
            flow="cases" if flow is None and state is None else flow,
            state=state,
            t0=_start(t0, observations),
            dt=as_number("dt", dt),
            workers=None if workers is None else as_count("workers", workers),
        )
        own = {"reporting": reporting, "overdispersion": overdispersion, "sd": sd}
        self._problem = Problem(runs, observations, errors, people, as_requests(parameters), own)
        self.names, self.bounds = self._problem.names, self._problem.bounds

    def __repr__(self) -> str:
        problem = self._problem
        model = type(problem.runs.model).__name__
        return f"<LogLikelihood of {model} in {', '.join(self.names)}: {len(problem.y)} values>"

    def __call__(self, values: ArrayLike | Mapping[str, Any]) -> Any:
        """The log-likelihood of each set: a float for one, or an array for several."""
        problem = self._problem
        rows, single = self._rows(values)
        inside = ((rows >= self.bounds[:, 0]) & (rows <= self.bounds[:, 1])).all(axis=1)
        inside &= np.isfinite(rows).all(axis=1)
        scores = np.full(len(rows), -math.inf)
        if inside.any():
            means = problem.means(rows[inside, : problem.searched])
            scores[inside] = problem.score(means, problem.spread(rows[inside]))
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
        problem = self._problem
        rows, single = self._rows(values)
        spans = problem.data.spans
        if times is not None or edges is not None:
            counted = problem.runs.state is None
            calendar = problem.calendar(times, period, dated)
            spans = read_timing("times", None, times, edges, calendar, counted=counted).spans
        means = problem.expected(rows[:, : problem.searched], spans)
        if quantiles is None:
            return means[0] if single else means
        levels = as_numbers("quantiles", quantiles)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"quantiles = {quantiles!r}: give probabilities between 0 and 1.")
        spreads = np.broadcast_to(problem.spread(rows), (len(rows), 1))[:, 0]
        q = levels.reshape(*levels.shape, *[1] * (means.ndim - 1))
        by_set = [
            problem.error_model.quantile(q, m, s) for m, s in zip(means, spreads, strict=True)
        ]
        return np.asarray(by_set[0]) if single else np.stack(by_set, axis=levels.ndim)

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


def problem_of(likelihood: LogLikelihood) -> Problem:
    return likelihood._problem


def _time_unit(model: Model, given: str | None) -> str:
    if given and model.time_unit and unit_name(given) != unit_name(model.time_unit):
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
