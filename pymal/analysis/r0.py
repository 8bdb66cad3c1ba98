"""The basic reproduction number, and the value of a parameter at which it is 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import Any, Literal

import numpy as np

from pymal.analysis.arguments import as_grid, as_per, as_period
from pymal.analysis.generations import by_arrivals, cycle_length, spectral_radius, steady_matrix
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.steady.solving import find_zero
from pymal.analysis.steady.uninfected import bind, uninfected
from pymal.analysis.varied import Varied
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.parameters.fields import Floats
from pymal.results.base import Labelled, Provenance, Result


@dataclass(frozen=True, eq=False, kw_only=True)
class NextGenerationMatrix(Result):
    """Who infects whom. ``np.asarray`` gives the matrix.

    Attributes
    ----------
    matrix
        Entry (i, j) is the number of new infections in state i that one in state j causes.
    states
        The infected states, one label a row and column.
    """

    matrix: Floats
    states: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.matrix, dtype=dtype)

    def _labelled(self) -> Labelled:
        labels = np.array(self.states)
        return Labelled(
            {"infections": (("state", "source"), self.matrix)},
            {"state": (("state",), labels), "source": (("source",), labels)},
        )

    def __repr__(self) -> str:
        shown = ", ".join(self.states[:8]) + (", ..." if len(self.states) > 8 else "")
        return f"NextGenerationMatrix of {shown}\n{np.array2string(self.matrix, precision=6)}"


def next_generation_matrix(model: Model) -> NextGenerationMatrix:
    """F V^-1 at the disease-free state, over the `infected` states in the order of `states`.

    F holds the terms marked `pymal.infection` and -V the others. Each delayed term enters with
    its probability of survival.
    """
    drift, named = bind(model)
    if drift.varies:
        raise AnalysisError(
            f"{drift.title} depends on time, so it has a next-generation operator and no matrix. "
            "pm.r0 gives that operator's spectral radius if the model is periodic."
        )
    return NextGenerationMatrix(
        provenance=Provenance.of(model),
        matrix=by_arrivals(drift, steady_matrix(uninfected(drift, named))),
        states=tuple(drift.system.labels[i] for i in np.flatnonzero(drift.infected)),
    )


def r0(
    model: Model,
    per: Literal["generation", "cycle"] = "generation",
    *,
    period: float | None = None,
) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    For a periodic model it is that of the next-generation operator. Noise is left out.

    Parameters
    ----------
    model
        It must list its `infected` states and mark new infections with `pymal.infection`.
    per
        ``"generation"`` counts each marked infection as a step. ``"cycle"`` goes from person to
        person: the square of that for a host and a vector. It is refused where infection returns
        by routes of different lengths.
    period
        Needed only if equations use ``t`` in a way whose period is not found. It is found for
        forcings, and for ``np.sin``, ``np.cos`` and ``%`` of a multiple of ``t``.
    """
    as_per(per)
    drift, named = bind(model)
    period = as_period(period)
    if drift.varies:
        (value, _, _), links = Periodic(drift, named, period).r0()
    else:
        matrix = steady_matrix(uninfected(drift, named))
        value, links = spectral_radius(matrix), matrix != 0
    return value if per == "generation" else value ** cycle_length(drift, links)


def threshold(
    model: Model,
    parameter: str,
    interval: tuple[float, float] | None = None,
    *,
    period: float | None = None,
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

    Raises
    ------
    AnalysisError
        If R0 does not cross 1.
    """
    varied = Varied(model, parameter)
    seen: dict[float, float] = {}

    def excess(value: float) -> float:
        if value not in seen:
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
        f"R0 does not cross 1 for {parameter} from {min(seen):.6g} to {max(seen):.6g}: it stays "
        f"between {min(seen.values()):.6g} and {max(seen.values()):.6g}. Try another parameter."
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
