"""The value of a parameter at which R0 is 1."""

from collections.abc import Callable, Iterator
from itertools import pairwise, zip_longest

from pymal.analysis.arguments import as_grid
from pymal.analysis.progress import advance, showing
from pymal.analysis.r0 import r0
from pymal.analysis.steady.solving import find_zero
from pymal.analysis.varied import Varied
from pymal.errors import AnalysisError
from pymal.language.model import Model


def threshold(
    model: Model,
    parameter: str,
    interval: tuple[float, float] | None = None,
    *,
    period: float | None = None,
    progress: bool = False,
) -> float:
    """The value of a parameter at which R0 = 1.

    Parameters
    ----------
    model
        As for `r0`.
    parameter
        A dotted name such as ``"T2.mean"``, or an entry such as ``"gamma[1]"``. A delay that is a
        distribution is stretched as a whole, and its mean is returned.
    interval
        ``(low, high)`` to search. By default the search moves outward from the present value, on
        its side of 0, and returns the first crossing that it meets.
    period
        As for `r0`.
    progress
        Whether to show a count of the steps taken.

    Raises
    ------
    AnalysisError
        If R0 does not cross 1.
    """
    with showing(progress, "threshold"):
        varied = Varied(model, parameter)
        seen: dict[float, float] = {}

        def excess(value: float) -> float:
            if value not in seen:
                advance(f"{parameter} = {value:.6g}")
                with varied.turned(value) as changed:
                    seen[value] = r0(changed, period=period)
            return seen[value] - 1

        brackets: Iterator[tuple[float, float] | None]
        if interval is None:
            if abs(excess(varied.value)) < 1e-15:
                return varied.value
            sides = zip_longest(_steps(varied, excess, True), _steps(varied, excess, False))
            brackets = (bracket for pair in sides for bracket in pair)
        else:
            grid = as_grid(interval, 33)
            brackets = iter([(grid[0], grid[-1]), *pairwise(grid)])
        for bracket in brackets:
            if bracket and excess(bracket[0]) * excess(bracket[1]) <= 0:
                value = find_zero(excess, *bracket)
                if abs(excess(value)) > 1e-6:
                    raise AnalysisError(f"R0 jumps over 1 at {parameter} = {value:.10g}.")
                return value
        raise AnalysisError(
            f"R0 does not cross 1 for {parameter} from {min(seen):.6g} to {max(seen):.6g}: it "
            f"stays between {min(seen.values()):.6g} and {max(seen.values()):.6g}. Try another "
            "parameter."
        )


def _steps(
    varied: Varied, excess: Callable[[float], float], upward: bool
) -> Iterator[tuple[float, float]]:
    """Adjoining intervals out to the last value that the model takes."""

    def allowed(value: float) -> bool:
        try:
            excess(value)
        except ValueError:
            return False
        return True

    last = varied.value
    for value in varied.outward(upward):
        if allowed(value):
            yield last, value
            last = value
            continue
        for _ in range(30 if last else 0):
            middle = (last + value) / 2
            if allowed(middle):
                yield last, middle
                last = middle
            else:
                value = middle
        return
