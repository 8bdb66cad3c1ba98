"""The statistics of an ensemble."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from numpy.typing import ArrayLike

from pymal.ensembles.moments import MAXIMUM, MEAN, MINIMUM, SPREAD, pooled
from pymal.ensembles.sketch import Layer, compacted, quantiles_of
from pymal.errors import InputError, InputTypeError, unknown_name
from pymal.language.axes import Axes
from pymal.parameters.fields import Floats, as_numbers
from pymal.plots.trajectories import BAND_QUANTILES, as_names, plot_trajectories
from pymal.results.base import Labelled, Result, Seed
from pymal.results.dimensions import label_series, named_axes, run_axes
from pymal.simulation.mpi import joined_levels
from pymal.simulation.restart.identity import difference


class _ByName(dict[str, Floats]):
    def __missing__(self, name: str) -> Floats:
        raise unknown_name("state or output", name, self, "Summary")


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary(Result):
    """Statistics over paths, read by name: ``summary.mean["I"]``.

    Each is a float64 array shaped ``([sets,] [group,] time)``, a bracketed axis being there only
    if ``vary`` or an array state asked for it.

    Attributes
    ----------
    t
        The output times.
    states
        The names that are states; the others are outputs.
    vary
        The columns that were varied; empty if none.
    paths
        The path numbers, as one range or, after merging, perhaps several.
    negative_paths
        How many runs had a state below zero at some step.
    quantiles
        Those that exports hold. `quantile` gives any.
    moments, sketches, identity
        What the statistics are read from, and what `merge` compares.
    """

    t: Floats
    states: tuple[str, ...]
    vary: Mapping[str, Any]
    paths: tuple[range, ...]
    negative_paths: int
    quantiles: tuple[float, ...]
    time_unit: str
    moments: Mapping[str, Floats]
    sketches: Mapping[str, tuple[Mapping[str, Any], ...]]
    identity: Mapping[str, str]

    @property
    def seed(self) -> Seed | None:
        """The seed that was given or drawn. Passing it again repeats the run."""
        return self.provenance.seed

    @property
    def count(self) -> int:
        """The number of paths, in each row of ``vary``."""
        return sum(map(len, self.paths))

    @property
    def mean(self) -> Mapping[str, Floats]:
        """The mean of each state and output."""
        return self._entry(MEAN)

    @property
    def std(self) -> Mapping[str, Floats]:
        """The sample standard deviation (``ddof=1``), which is NaN for a single path."""
        return self._entry(SPREAD, self.count)

    @property
    def stderr(self) -> Mapping[str, Floats]:
        """The standard error of the mean: `std` over the square root of `count`."""
        return self._entry(SPREAD, 1)

    @property
    def min(self) -> Mapping[str, Floats]:
        """The least value on any path."""
        return self._entry(MINIMUM)

    @property
    def max(self) -> Mapping[str, Floats]:
        """The greatest value on any path."""
        return self._entry(MAXIMUM)

    def _entry(self, entry: int, numerator: int | None = None) -> Mapping[str, Floats]:
        factor = 1.0 if numerator is None else math.sqrt(numerator / (self.count - 1 or math.nan))
        return _ByName({name: factor * moments[entry] for name, moments in self.moments.items()})

    def quantile(self, name: str, q: ArrayLike) -> Floats:
        """Quantiles over the paths, always within 0.5% in rank.

        The value for q = 0.9 lies between the paths' true 0.895 and 0.905 quantiles, whatever
        their distribution. Up to 500 paths, and at 0 and 1, it is that of ``numpy.quantile``.

        Parameters
        ----------
        name
            A state or output.
        q
            From 0 to 1: a number, or a list, which adds a first axis.
        """
        moments, levels = _ByName(self.moments)[name], as_probabilities("q", q)
        if not self.sketches:
            raise InputError(
                "This summary was made with quantiles=(), so it has none: repeat the run without."
            )
        found = quantiles_of(self._layers(name), moments[MINIMUM], moments[MAXIMUM], levels.ravel())
        return found.reshape(*levels.shape, *moments.shape[1:])

    def _layers(self, name: str) -> list[Layer]:
        return [Layer(**layer) for layer in self.sketches[name]]

    def merge(self, *others: "Summary") -> "Summary":
        """The summary of this one's paths and those of `others` together.

        Parameters
        ----------
        *others
            Summaries of the same call, with the same seed, but of other ``paths=range(...)``.

        Raises
        ------
        ValueError
            If two share a path, or differ in anything else.
        """
        for other in others:
            if not isinstance(other, Summary):
                raise InputTypeError(
                    f"merge was given a {type(other).__name__}: give summaries, as in "
                    "first.merge(*rest)."
                )
            if what := difference(self.identity, other.identity):
                raise InputError(
                    f"These summaries differ in {what}, so they are not parts of one ensemble: "
                    "give every job the same arguments and seed, and its own paths=range(...)."
                )
        parts = sorted([self, *others], key=lambda part: part.paths[0].start)
        axes = _common_axes(parts)
        paths = _united([numbers for part in parts for numbers in part.paths])
        layers = {
            name: compacted([layer for part in parts for layer in part._layers(name)])
            for name in self.sketches
        }
        simd = joined_levels(*(part.provenance.simd for part in parts))
        return replace(
            self,
            provenance=replace(self.provenance, simd=simd, axes=axes),
            paths=paths,
            negative_paths=sum(part.negative_paths for part in parts),
            quantiles=tuple(dict.fromkeys(q for part in parts for q in part.quantiles)),
            moments={n: pooled([(p.count, p.moments[n]) for p in parts]) for n in self.moments},
            sketches={name: tuple(one._asdict() for one in kept) for name, kept in layers.items()},
        )

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {array.shape[1:]}" for name, array in self.moments.items())
        return (
            f"<Summary of {self.count:,} paths of {self.provenance.model}, t from {self.t.min():g} "
            f"to {self.t.max():g}: {shapes}>"
        )

    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw each state's median with 50% and 90% bands; without quantiles, its mean.

        Parameters
        ----------
        names
            The states and outputs to draw; by default the states.
        ax
            Matplotlib axes to draw on: one for all, or one a name. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        curves = {}
        for name in as_names(names, self.states):
            bands = self.quantile(name, BAND_QUANTILES) if self.sketches else self.mean[name][None]
            curves[name] = bands if self.vary else bands[:, None]
        groups = {n: named_axes(self.provenance.axes, n, c.shape[2:-1]) for n, c in curves.items()}
        return plot_trajectories(self.t, curves, self.vary, self.time_unit, ax, groups)

    def _labelled(self) -> Labelled:
        series: dict[str, Floats] = {}
        origins: dict[str, str] = {}
        statistics = {"mean": self.mean, "std": self.std, "stderr": self.stderr}
        for name in self.moments:
            own = {f"{name}_{label}": values[name] for label, values in statistics.items()}
            if self.quantiles:
                labels = (f"{name}_q{100 * q:.10g}" for q in self.quantiles)
                own |= dict(zip(labels, self.quantile(name, self.quantiles), strict=True))
            series |= own
            origins |= dict.fromkeys(own, name)
        axes = self.provenance.axes
        return label_series(self.t, series, self.vary, run_axes(self.vary), axes, origins)


def _common_axes(parts: list[Summary]) -> Axes | None:
    """A part without named axes, as from before the model had them, takes those of the others."""
    named = [part.provenance.axes for part in parts if part.provenance.axes]
    for other in named[1:]:
        if other.names != named[0].names or other.relabelled(named[0]):
            raise InputError(
                "These summaries differ in the names or labels of their axes, so their groups may "
                "not be the same: give every job a model with the same sizes()."
            )
    return named[0] if named else None


def as_probabilities(name: str, value: Any) -> Floats:
    levels = as_numbers(name, value)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"{name} = {value!r} is not between 0 and 1: give 0.95 for 95%.")
    return levels


def ascending(numbers: range) -> range:
    return numbers if numbers.step > 0 else numbers[::-1]


def _united(ranges: list[range]) -> tuple[range, ...]:
    united: list[range] = []
    for numbers in sorted(ranges, key=lambda numbers: numbers.start):
        last = united[-1] if united else None
        if last and last.step == numbers.step and last[-1] + last.step == numbers.start:
            united[-1] = range(last.start, numbers.stop, last.step)
        else:
            united.append(numbers)
    for a, b in combinations(united, 2):
        if (shared := _first_shared(a, b)) is not None:
            raise InputError(
                f"These summaries overlap: path {shared} is in both {a} and {b}, and would count "
                "twice. Merge each job once, and give each its own paths=range(...)."
            )
    return tuple(united)


def _first_shared(a: range, b: range) -> int | None:
    """For ascending ranges, of which `b` starts no earlier."""
    divisor = math.gcd(a.step, b.step)
    if b.start > a[-1] or (a.start - b.start) % divisor:
        return None
    period = a.step // divisor
    steps = (a.start - b.start) // divisor * pow(b.step // divisor, -1, period) % period
    first = b.start + steps * b.step
    return first if first in a and first in b else None
