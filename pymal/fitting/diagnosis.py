"""Reasons to doubt a fit."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pymal.fitting.error_models import LEAST_COUNT
from pymal.fitting.runs import INVALID
from pymal.fitting.search import Peak, Search
from pymal.fitting.uncertainty import Information
from pymal.parameters.fields import Floats

NEGLIGIBLE_GAIN = 0.01
"""In log-likelihood. It moves an estimate by a seventh of its standard error."""


def has_converged(search: Search, peak: Peak) -> bool:
    """Whether a short Gauss-Newton step within the bounds promises next to nothing."""
    from scipy.optimize import lsq_linear

    problem, coordinates = search.problem, search.coordinates
    residuals, slopes = problem.error_model.residuals(problem.y, peak.means, peak.spread)
    jacobian = slopes[:, None] * peak.slopes
    room = np.clip([coordinates.low - peak.point, coordinates.high - peak.point], -0.1, 0.1)
    step = lsq_linear(jacobian, -residuals, bounds=tuple(room), method="bvls").x
    change = jacobian @ step
    return bool(-change @ (residuals + change / 2) < NEGLIGIBLE_GAIN)


def on_bounds(search: Search, peak: Peak, known: Information) -> NDArray[np.bool_]:
    """For each parameter, whether moving it onto its nearer bound would hardly show."""
    problem, coordinates = search.problem, search.coordinates
    values = coordinates.values(peak.point)
    gaps = np.abs(problem.bounds[: len(values)] - values[:, None]).min(axis=1)
    gaps = np.minimum(gaps / coordinates.slopes(peak.point), 1e9)
    found = (gaps * known.strength < 0.02) & (gaps < 1) & ~known.unidentifiable | (gaps < 1e-8)
    spread = [peak.spread in search.spread_limits()] if problem.fits_spread else []
    return np.array([*found, *spread])


def about_parameters(
    search: Search, peak: Peak, known: Information, intervals: Floats
) -> tuple[list[str], tuple[str, ...]]:
    """Messages, and the names that the data do not determine."""
    problem = search.problem
    unknowns, size = problem.unknowns, len(peak.point)
    bound = on_bounds(search, peak, known)
    reached = intervals == problem.bounds
    imposed = problem.bounds != [(u.allowed.low, u.allowed.high) for u in unknowns]
    idle, confounded = (
        np.pad(mask, (0, len(unknowns) - size)) for mask in (known.idle, known.confounded)
    )
    vague = (reached.all(axis=1) | np.isinf(intervals).any(axis=1)) & ~(idle | confounded)
    told = idle | confounded | vague
    poisson = problem.errors == "negative-binomial" and peak.spread <= 1e-6
    poisson_limit = (np.arange(len(unknowns)) == size) & poisson & ~imposed[:, 0] & ~told
    cases = (
        (idle, "Not identifiable: {}. No expected value depends on it here: hold it fixed."),
        (
            confounded,
            "Not identifiable: {}. The data determine only a combination of these, so the "
            "estimates are one choice among many: hold some of them fixed.",
        ),
        (
            vague,
            "Not identifiable in practice: {}. The interval is unbounded or fills the bounds: hold "
            "it fixed, or bring more data.",
        ),
        (
            bound & ~told & ~poisson_limit,
            "On a bound: {}. A standard error means little there. Widen the bounds if values "
            "beyond are plausible.",
        ),
        (
            (reached & imposed).any(axis=1) & ~bound & ~told,
            "The interval of {} is cut short by its bounds: widen them if values beyond are "
            "plausible.",
        ),
        (poisson_limit, "On a bound: {} is 0. The counts are Poisson: use errors='poisson'."),
    )

    def names(mask: NDArray[np.bool_]) -> tuple[str, ...]:
        return tuple(unknowns[i].name for i in np.flatnonzero(mask))

    messages = [text.format(", ".join(names(mask))) for mask, text in cases if mask.any()]
    if peak.blocked.any():
        messages.append(
            f"The estimate of {', '.join(names(peak.blocked))}, or an end of its interval, lies at "
            f"the edge of the values for which the model runs. {_obstacle(search, peak, intervals)}"
        )
    return messages, names(told)


def _obstacle(search: Search, peak: Peak, intervals: Floats) -> str:
    """What goes wrong just beyond the edge, in the words of the check that fails there."""
    problem, coordinates = search.problem, search.coordinates
    values = coordinates.values(peak.point)
    steps = 2 * coordinates.small_step(peak.point) * coordinates.slopes(peak.point)
    for index in np.flatnonzero(peak.blocked):
        moves = [steps[index], -steps[index], *(1.05 * (intervals[index] - values[index]))]
        for move in filter(math.isfinite, moves):
            trial = values.copy()
            trial[index] = np.clip(trial[index] + move, *problem.bounds[index])
            try:
                problem.expected(trial[None], problem.data.spans, warn=False)
            except INVALID as error:
                reason = str(error).removeprefix("vary, row 0: ").replace(" in row 0 of vary", "")
                return f"At {problem.names[index]} = {trial[index]:.6g}: {reason}"
    return "Simulate values beyond it to see why."


def about_rivals(search: Search, peaks: Sequence[Peak], ends: Floats, z: float) -> Iterator[str]:
    """Another start's peak that the data allow, but the intervals leave out."""
    margin = 0.45 * z**2
    for other in peaks[1:]:
        outside = (other.point < ends[:, 0] - 1e-3) | (other.point > ends[:, 1] + 1e-3)
        gap = peaks[0].score - other.score
        if not (gap < margin and outside.any()):
            continue
        values, names = search.coordinates.values(other.point), search.problem.names
        shown = ", ".join(f"{names[i]} = {values[i]:.4g}" for i in np.flatnonzero(outside))
        if gap < -margin:
            yield (
                f"Another peak, at {shown}, fits better at dt = {search.problem.runs.dt!r} but "
                "worse at half that step, so it was passed over: use a smaller dt."
            )
            return
        here, there = search.assured_scores([peaks[0], other])
        if there >= here - margin:
            yield (
                f"Another peak, at {shown}, fits about as well (its log-likelihood differs by "
                f"{abs(gap):.2f}), and the intervals leave it out. Narrow the bounds if it is "
                "implausible."
            )
            return


def about_residuals(search: Search, peak: Peak) -> Iterator[str]:
    """Signs that the errors are not as assumed, which makes the intervals too narrow."""
    from scipy.special import chdtrc

    problem = search.problem
    error_model, y = problem.error_model, problem.y
    if error_model.whole and (missed := np.count_nonzero((y > 0) & (peak.means <= LEAST_COUNT))):
        yield (
            f"The fitted model expects no cases in {missed} rows that have some. Check the history "
            "and t0, or add a small background rate to the flow."
        )
    expected, observed = peak.means.sum(), y.sum()
    # A large overdispersion can absorb any such misfit, and leave the residuals looking well.
    if error_model.whole and observed >= 20 and not 1 / 5 < expected / observed < 5:
        yield (
            f"The fitted model expects {expected:.3g} cases in all, but the data hold "
            f"{observed:.0f}. If its states are shares, give population=; otherwise check "
            "reporting, the history and the bounds."
        )
    squares = (y - peak.means) ** 2 / error_model.variance(peak.means, peak.spread)
    freedom = len(y) - len(peak.point)
    ratio = squares.sum() / max(freedom, 1)
    if not problem.fits_spread and ratio > 1.5 and chdtrc(freedom, squares.sum()) < 1e-4:
        remedy = (
            f"fit {error_model.spread_name}"
            if error_model.spread_name
            else "use the negative binomial"
        )
        yield (
            f"The data's variance around the fit is {ratio:.3g} times what the errors allow, so "
            f"the intervals are too narrow: {remedy}."
        )
    residuals = np.zeros(problem.seen.shape)
    residuals[problem.seen] = np.sign(y - peak.means) * np.sqrt(squares)
    pairs = residuals[..., 1:] * residuals[..., :-1]
    noise = math.sqrt(np.sum(pairs**2))
    exact = problem.fits_spread and not error_model.whole and peak.spread <= 1e-5 * np.abs(y).max()
    if not exact and pairs.sum() > max(0.2 * squares.sum(), 4 * noise):
        yield (
            f"Successive residuals are correlated ({pairs.sum() / squares.sum():.2f}): the model "
            "misses something that lasts, and the intervals are too narrow."
        )


def about_step(search: Search, peak: Peak) -> Iterator[str]:
    """Whether halving dt would move an estimate by a good part of its standard error."""
    problem = search.problem
    means = search.at_half_step(peak.point[None])[0]
    variance = problem.error_model.variance(peak.means, peak.spread)
    shift = math.sqrt(np.sum((means - peak.means) ** 2 / variance))
    if shift > 0.5 and np.abs(means - peak.means).max() > 1e-5 * np.abs(peak.means).max():
        yield (
            f"Halving dt = {problem.runs.dt!r} could move the estimates by up to {shift:.2g} "
            "standard errors: use a smaller dt."
        )
