"""The times at which infection ended, and the probability that it has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.analysis.stochastic.estimate import as_level, plain, row_coordinates
from pymal.errors import InputError, warn
from pymal.parameters.fields import Floats, as_numbers
from pymal.plots.extinction import plot_extinction
from pymal.results.base import Labelled, Result, Seed
from pymal.results.dimensions import run_axes

_PLOTTED_TIMES = 600


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ExtinctionTimes(Result):
    """When infection ended on each path. Arrays are shaped ``([sets,] [paths])``.

    Attributes
    ----------
    times
        The first step of the quiet spell that lasted; ``inf`` for a censored path.
    earliest
        The same, but for a censored path the earliest that its time can be: the start of a spell
        that the end of the run cut short, or else the step after the last. With `censored`, it
        is what survival analysis takes.
    lag
        How long a spell had to last; one a row with ``vary``.
    t_span
        The start and end of the run.
    vary
        The columns that were varied; empty if none.
    paths
        The path numbers, or None.
    negative_paths
        How many runs had a state below zero before they ended.
    """

    times: Floats
    earliest: Floats
    lag: Any
    t_span: tuple[float, float]
    vary: Mapping[str, Any]
    paths: range | None
    negative_paths: int
    time_unit: str

    @property
    def censored(self) -> Any:
        """Whether each path was still without an end when the run stopped."""
        return np.isinf(self.times)

    @property
    def seed(self) -> Seed | None:
        """The seed that was given or drawn. Passing it again repeats the run."""
        return self.provenance.seed

    def probability(self, t: ArrayLike) -> Any:
        """The share of paths on which infection ended at or before `t`.

        Within `lag` of the end of the run some paths may be undecided. They do not count, and a
        warning says so.

        Parameters
        ----------
        t
            A time, or an array of them, up to the end of the run.

        Returns
        -------
        float or ndarray
            Shaped ``([sets,] *t.shape)``.
        """
        ended, possible = self._count(self.times, t), self._count(self.earliest, t)
        if undecided := int((possible - ended).max(initial=0)):
            warn(
                f"{undecided:,} of {self._each:,} paths were below the level by that time, but the "
                "run stopped before they had stayed there for the lag, so this probability may be "
                f"too low. Ask for t up to {self.t_span[1] - np.max(self.lag):.6g}, or run longer."
            )
        return plain(ended / self._each)

    def interval(self, t: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the exact (Clopper-Pearson) interval of `probability`.

        Undecided paths count as ended in the upper one. Without noise there is no sampling error.

        Parameters
        ----------
        t
            A time, or an array of them, up to the end of the run.
        level
            The least probability that the interval covers the true value.
        """
        from scipy.special import betaincinv

        tail, n = (1 - as_level(level)) / 2, self._each
        ended, possible = self._count(self.times, t), self._count(self.earliest, t)
        if self.provenance.method != "euler-maruyama":
            return plain(ended / n), plain(possible / n)

        def lower(count: Floats) -> Floats:
            return np.where(count > 0, betaincinv(np.maximum(count, 1), n - count + 1, tail), 0.0)

        return plain(lower(ended)), plain(1 - lower(n - possible))

    def quantile(self, q: ArrayLike) -> Any:
        """The time by which infection has ended on a share `q` of the paths.

        Returns
        -------
        float or ndarray
            Shaped ``([sets,] *q.shape)``; ``inf`` where too many paths are censored.
        """
        shares = as_numbers("q", q)
        if ((shares < 0) | (shares > 1)).any():
            raise InputError(f"q = {q!r} is not between 0 and 1: give 0.5 for the median.")
        rank = np.maximum(np.ceil(shares * self._each - 1e-9).astype(np.intp) - 1, 0)
        found = np.sort(self.times.reshape(-1, self._each))[:, rank]
        return plain(found if self.vary else found[0])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the probability of extinction against time, with its 95% interval.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        t = np.linspace(*self.t_span, _PLOTTED_TIMES)
        curves = np.array([self._count(self.times, t) / self._each, *self.interval(t)])
        return plot_extinction(t, curves.reshape(3, -1, len(t)), self.vary, self.time_unit, ax)

    def __repr__(self) -> str:
        ended = f"{np.count_nonzero(~self.censored):,} of {self.times.size:,} paths ended"
        if self.vary:
            detail = f" in {len(self.times):,} rows"
        else:
            median = self.quantile(0.5)
            detail = f", median {median:.6g}" if median < np.inf else ", median not reached"
        return f"<ExtinctionTimes of {self.provenance.model}: {ended}{detail}>"

    @property
    def _each(self) -> int:
        return len(self.paths) if self.paths else 1

    def _count(self, times: Floats, t: ArrayLike) -> Floats:
        asked = as_numbers("t", t)
        if (asked > self.t_span[1]).any():
            raise InputError(
                f"t = {float(asked.max())!r} is after the run's end at {self.t_span[1]!r}: ask for "
                "an earlier time, or run longer."
            )
        # A step's time can be a rounding error above the time that the caller has in mind.
        nudged = asked + 1e-14 * np.abs(self.t_span).max()
        rows = np.sort(times.reshape(-1, self._each))
        counts = np.array([np.searchsorted(row, nudged, side="right") for row in rows], dtype=float)
        return counts if self.vary else counts[0]

    def _labelled(self) -> Labelled:
        axes = run_axes(self.vary, self.paths)
        arrays = {"times": self.times, "censored": self.censored, "earliest": self.earliest}
        numbers = {"path": (("path",), np.array(self.paths))} if self.paths else {}
        return Labelled(
            {name: (axes, array) for name, array in arrays.items()},
            row_coordinates(self.vary, self.provenance.axes) | numbers,
        )
