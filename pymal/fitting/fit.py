"""The entry point for fitting."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from malcore import simd_level
from pymal.errors import AnalysisError, InputError, ModelWarning, unknown_name, warn
from pymal.fitting import diagnosis, uncertainty
from pymal.fitting.dates import Position
from pymal.fitting.likelihood import Errors, LogLikelihood, Parameters, problem_of
from pymal.fitting.result import Fit
from pymal.fitting.search import Peak, Search
from pymal.language.model import Model
from pymal.parameters import as_number
from pymal.parameters.address import parse
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance, Seed, SeedLike
from pymal.simulation.request import History
from pymal.simulation.resources import as_count
from pymal.simulation.streams import as_seed, fresh_seed
from pymal.transforms.counting import Flow

_MOST_RESTARTS = 3


class FitWarning(ModelWarning):
    """A fit did not converge, is not determined by the data, or has intervals not to be trusted."""


def fit(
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
    starts: int = 8,
    seed: SeedLike | None = 0,
    max_iterations: int = 200,
    level: float = 0.95,
    intervals: Literal["profile", "wald"] = "profile",
) -> Fit:
    """Estimate parameters and starting values from data, by maximum likelihood.

    The expected observation is ``reporting * population`` times the flow's integral over the
    row's interval, or times the state at the row's time.

    Parameters
    ----------
    model
        A model with its noise off. Its values are the first guess.
    data
        An array shaped ``([group,] time)``, a pandas Series, or a DataFrame with one column a
        group, in any order of time. NaN, None and ``pd.NA`` mark missing values. Groups along
        several axes are shaped as in the model, or flattened in C order.
    history
        As in `pymal.simulate`. A function of the model is applied to every trial.
    parameters
        Name -> (low, high), where None is the parameter's own limit; or a list of names. Names
        are as in ``vary`` (``"beta"``, ``"T2.mean"``, ``"history.I"``, ``"initial.I"``,
        ``"events.0.coverage"``), an entry (``"gamma[1]"``), ``"reporting"``,
        ``"overdispersion"`` or ``"sd"``. A vector's name stands for each of its entries, as does
        ``"beta.values"`` for those of a `pymal.forcing.Table`.
    dt
        The step of the runs.
    flow
        What the data count, as in `pymal.count_flow`; by default the flow named ``"cases"``.
    state
        Instead of a flow: the state or output that the data measure at instants.
    edges
        For a flow: the increasing edges of the intervals, or one (start, end) a count.
    times
        For a state: when it was measured. Or dates, for data that are not indexed by them.
    origin
        The date of t = 0, which dates need.
    period
        How long the interval of a dated count is: ``"day"``, ``"week"``, ``"month"``,
        ``"quarter"``, ``"year"`` or a number of days. Needed unless the dates' spacing shows it.
    dated
        Whether a date is the first day of its interval (``"start"``), the last (``"end"``) or the
        ``"middle"`` one. Needed unless the counts are daily, or all dates begin, or all end, a
        calendar month, quarter or year.
    time_unit
        The model's unit of time, such as ``"days"``, if there are dates and its class gives none.
    t0
        When the history ends and the run starts: before the data, to spin the model up. Needed
        unless the data begin at t = 0.
    initial, events, workers
        As in `pymal.simulate`.
    errors
        ``"negative-binomial"``, ``"poisson"`` or ``"normal"``; independent between rows.
    population
        Turns shares into people. It broadcasts over groups. If it is an array, a single series is
        the groups' sum.
    reporting
        The share that is reported; its first guess, if `parameters` names it.
    overdispersion, sd
        The negative binomial's variance is mean + overdispersion mean^2, and the normal's is sd^2.
        Each is fitted unless it is given.
    starts
        How many searches to run: from the first guess, and from the best of some points
        scattered between the bounds.
    seed
        For those points.
    max_iterations
        The most steps that one search may try.
    level
        The confidence of the intervals.
    intervals
        ``"profile"`` follows the profile likelihood. ``"wald"`` uses only its curvature at the
        peak, which needs no more runs.

    Returns
    -------
    Fit

    Warns
    -----
    FitWarning
        If the search did not converge; parameters are not identifiable or lie on a bound; another
        peak fits as well; the residuals contradict the errors; or `dt` is too large.
    """
    from scipy.special import ndtri

    level, seed = as_number("level", level), as_seed(seed)
    if not 0 < level < 1:
        raise InputError(f"level = {level!r}: give a probability between 0 and 1, such as 0.95.")
    if intervals not in ("profile", "wald"):
        raise unknown_name("choice", intervals, ("profile", "wald"), "intervals")
    starts, seed = as_count("starts", starts), fresh_seed() if seed is None else seed
    likelihood = LogLikelihood(
        model,
        data,
        history,
        parameters,
        dt=dt,
        flow=flow,
        state=state,
        edges=edges,
        times=times,
        origin=origin,
        period=period,
        dated=dated,
        time_unit=time_unit,
        t0=t0,
        initial=initial,
        events=events,
        errors=errors,
        population=population,
        reporting=reporting,
        overdispersion=overdispersion,
        sd=sd,
        workers=workers,
    )
    search = Search(problem_of(likelihood), as_count("max_iterations", max_iterations))
    z = float(ndtri((1 + level) / 2))
    with np.errstate(all="ignore"):
        peaks = search.from_many(starts, np.random.default_rng(seed))
        if not peaks or peaks[0].score == -math.inf:
            raise AnalysisError(
                "No point tried within the bounds gives a finite likelihood: the runs fail, or "
                "give negative counts. Simulate the first guess, and narrow the bounds."
            )
        ends = _settle(search, peaks, z, profile=intervals == "profile")
        result = _result(search, peaks, ends, z, level, seed)
    object.__setattr__(result, "_likelihood", likelihood)
    # Those about the data were given when they were read.
    for message in result.warnings[len(search.problem.data.warnings) :]:
        warn(message, FitWarning)
    return result


def _settle(search: Search, peaks: list[Peak], z: float, *, profile: bool) -> Floats:
    """The intervals, in coordinates. If a profile meets a higher peak, that becomes the first."""
    for restart in range(_MOST_RESTARTS + 1):
        known = uncertainty.information(search, peaks[0])
        if not (profile and diagnosis.has_converged(search, peaks[0])):
            return uncertainty.wald_ends(search, peaks[0], known, z)
        ends, blocked, highest = uncertainty.profile_ends(search, peaks[0], known, z)
        if highest.score - peaks[0].score < diagnosis.NEGLIGIBLE_GAIN or restart == _MOST_RESTARTS:
            break
        here, there = search.assured_scores([peaks[0], highest])
        if there < here - z**2 / 2:
            break  # it is higher only by the error of the step
        peaks[0] = search.summit(highest.point)
    peaks[0] = peaks[0]._replace(blocked=peaks[0].blocked | blocked)
    return ends


def _result(
    search: Search, peaks: list[Peak], ends: Floats, z: float, level: float, seed: Seed
) -> Fit:
    problem, coordinates, peak = search.problem, search.coordinates, peaks[0]
    runs, data, names = problem.runs, problem.data, problem.names
    known = uncertainty.information(search, peak)
    searched, slopes = coordinates.values(peak.point), coordinates.slopes(peak.point)
    values, intervals = searched, coordinates.values(ends.T).T
    covariance = known.covariance * np.outer(slopes, slopes)
    lost = np.flatnonzero(known.unidentifiable)
    covariance[lost], covariance[:, lost] = math.nan, math.nan
    covariance[lost, lost] = math.inf
    if problem.fits_spread:
        error, interval = uncertainty.spread_uncertainty(search, peak, z)
        values, intervals = np.append(values, peak.spread), np.vstack([intervals, interval])
        covariance = np.pad(covariance, (0, 1))
        covariance[-1, -1] = error**2

    converged = diagnosis.has_converged(search, peak)
    stalled = (
        "The fit did not converge, so neither its estimates nor its intervals can be trusted: "
        "raise max_iterations or starts, narrow the bounds, or give a better first guess."
    )
    about_parameters, unidentifiable = diagnosis.about_parameters(search, peak, known, intervals)
    changes = problem.vary(searched[None])
    own = {n: column[0] for n, column in changes.items() if parse(n).root in runs.model._fields}
    provenance = Provenance.of(
        runs.model.replace(**own), seed=seed, dt=runs.dt, method="rk4", simd=simd_level()
    )
    tables = {name: value for name, value in own.items() if name not in provenance.parameters}
    provenance = replace(provenance, parameters={**provenance.parameters, **tables})
    return Fit(
        provenance=provenance,
        estimates=dict(zip(names, values.tolist(), strict=True)),
        stderr=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        intervals={
            n: (low, high) for n, (low, high) in zip(names, intervals.tolist(), strict=True)
        },
        level=level,
        covariance=covariance,
        log_likelihood=peak.score,
        converged=converged,
        unidentifiable=unidentifiable,
        warnings=(
            *data.warnings,
            *([] if converged else [stalled]),
            *about_parameters,
            *diagnosis.about_rivals(search, peaks, ends, z),
            *diagnosis.about_residuals(search, peak),
            *diagnosis.about_step(search, peak),
        ),
        start_log_likelihoods=np.array([other.score for other in peaks]),
        spans=data.spans,
        observed=data.values,
        expected=problem.expected(searched[None], data.spans)[0],
        quantity=runs.quantity,
        groups=problem.groups if data.values.ndim > 1 else (),
        errors=problem.errors,
        spread=peak.spread if problem.error_model.spread_name else 0.0,
        origin=None if data.calendar.origin is None else str(data.calendar.origin),
        time_unit=data.calendar.time_unit,
    )
