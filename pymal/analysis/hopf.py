"""The first Hopf point in a range of one parameter."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from pymal.analysis.arguments import as_grid
from pymal.analysis.crossings import Hopf, Locate, Station, carried, crossings, holding, station
from pymal.analysis.drift import Drift, as_state, drift_for
from pymal.analysis.progress import showing
from pymal.analysis.steady.continuation import Totals
from pymal.analysis.steady.invasion import endemic_state
from pymal.analysis.steady.uninfected import uninfected_at_rest
from pymal.analysis.varied import Varied
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.parameters.fields import Floats


def hopf(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    at: Mapping[str, Any] | None = None,
    *,
    points: int = 17,
    progress: bool = False,
) -> Hopf:
    """The lowest value in `interval` at which a pair of roots crosses the imaginary axis.

    Parameters
    ----------
    model
        Any model that does not depend on time. Noise is left out.
    parameter
        A name, as for `threshold`.
    interval
        ``(low, high)``.
    at
        A state near the equilibrium to follow. Conserved totals keep the values that it gives them
        in `model`. By default the endemic state is followed, wherever in the interval it exists.
    points
        The number of evenly spaced values at which unstable roots are counted. A pair that crosses
        and returns between two of them is missed.
    progress
        Whether to show a count of the steps taken.

    Raises
    ------
    AnalysisError
        If no pair crosses.
    """
    with showing(progress, "hopf"):
        varied = Varied(model, parameter)
        values = as_grid(interval, points)
        low, high = values[0], values[-1]
        guess = None if at is None else as_state(model, at, "at")
        if guess is None and not model.infected:
            raise AnalysisError(
                f"{type(model).__name__} has no infected states, and so no endemic state to "
                "follow: pass at= a state near the equilibrium."
            )

        def endemic(value: float, near: Floats) -> tuple[Drift, Floats] | None:
            with varied.turned(value) as changed:
                free = uninfected_at_rest(changed, imports=True)
                state = endemic_state(free)
            return None if state is None else (free.drift, state)

        locate: Locate = endemic
        near = np.empty(0)
        if guess is not None:
            given = drift_for(model, guess)
            given.require_constant()
            near = given.flat(guess, "at")
            locate = holding(varied, given.system, Totals(given, near))
            near = carried(locate, near, varied.value, low)
        counts = set()
        for first, second in pairwise(_stations(locate, values, near)):
            if first and second:
                counts |= {first.spectrum.unstable, second.spectrum.unstable}
                for point in crossings(varied, locate, first, second):
                    return point
        if not counts:
            kind = "endemic state" if guess is None else "equilibrium near `at`"
            raise AnalysisError(f"There is no {kind} for {parameter} from {low:g} to {high:g}.")
        verdict = (
            "stable" if counts == {0} else "unstable" if 0 not in counts else "not oscillatory"
        )
        raise AnalysisError(
            f"No pair of roots crosses the imaginary axis for {parameter} from {low:g} to "
            f"{high:g}: the equilibrium is {verdict} at the {points} values tried. Widen the "
            "interval, or raise points."
        )


def _stations(locate: Locate, values: list[float], near: Floats) -> Iterator[Station | None]:
    """One for each value, and one close to each place where the equilibrium begins or ends."""
    last: tuple[float, bool] | None = None
    for value in values:
        found = locate(value, near)
        near = found[1] if found else near
        if last and last[1] != bool(found):
            inside, outside = (value, last[0]) if found else (last[0], value)
            edge = None
            for _ in range(8):
                middle = (inside + outside) / 2
                if there := locate(middle, near):
                    inside, edge = middle, there
                else:
                    outside = middle
            if edge:
                yield station(inside, *edge)
        yield station(value, *found) if found else None
        last = value, bool(found)
