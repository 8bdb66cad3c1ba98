"""Delays as they were observed."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pymal.delays.base import Distribution, Measure
from pymal.delays.panels import Panels
from pymal.errors import InputError
from pymal.fingerprint import digest
from pymal.parameters import Data, Range, as_numbers
from pymal.parameters.fields import Floats


class Empirical(Distribution):
    """Observed delays: a point mass at each sample, or the density of a histogram.

    Parameters
    ----------
    samples
        The observed delays. Or the pair (counts, edges) that ``np.histogram`` returns, which is
        passed to `from_histogram`.
    weights
        The relative weight of each sample, such as its number of cases. Equal by default.
    """

    # Samples and their weights, or the edges of bins and one weight fewer.
    lags: Data
    weights: Data

    def __init__(self, samples: Any, weights: ArrayLike | None = None) -> None:
        if weights is None and isinstance(samples, tuple) and [*map(np.ndim, samples)] == [1, 1]:
            lags, masses = _bins(samples[0], samples[1], density=None)
        else:
            lags = _column("samples", samples)
            masses = np.ones_like(lags) if weights is None else _column("weights", weights)
            if len(masses) != len(lags):
                raise InputError(
                    f"Empirical got {len(lags)} samples and {len(masses)} weights: give one weight "
                    "a sample. For a histogram, use Empirical.from_histogram(counts, edges)."
                )
        super().__init__(lags=lags, weights=masses)

    @classmethod
    def from_histogram(
        cls, counts: ArrayLike, edges: ArrayLike, *, density: bool | None = None
    ) -> Self:
        """A density that is constant within each bin.

        Parameters
        ----------
        counts
            The number or share of delays in each bin.
        edges
            The increasing edges of the bins: one more than `counts`.
        density
            Whether `counts` are heights of a density instead. It matters only for unequal bins.
            By default they are taken as heights if they enclose an area of 1.
        """
        histogram = object.__new__(cls)
        lags, weights = _bins(counts, edges, density)
        Distribution.__init__(histogram, lags=lags, weights=weights)
        return histogram

    def validate(self) -> None:
        lags, weights = _column("lags", self.lags), _column("weights", self.weights)
        if len(lags) - len(weights) not in (0, 1):
            raise InputError(f"Empirical has {len(lags)} lags for {len(weights)} weights.")
        if not weights.any():
            raise InputError("Empirical has only zero weights or counts: give a positive one.")
        if self._binned and (np.diff(lags) <= 0).any():
            raise InputError(f"edges = {lags} do not increase: give each bin a positive width.")

    def __repr__(self) -> str:
        kind = "bins" if self._binned else "samples"
        return (
            f"Empirical(<{len(self.weights)} {kind} from {self.lags.min():g} to "
            f"{self.lags.max():g}, digest {digest(self.lags, self.weights)}>)"
        )

    @property
    def _binned(self) -> bool:
        return len(self.lags) > len(self.weights)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Sorted lags, and the probability of each or of the bin after it."""
        shares = self.weights / self.weights.sum()
        if self._binned:
            return self.lags, shares
        lags, owner = np.unique(self.lags[shares > 0], return_inverse=True)
        weights = np.bincount(owner, self.weights[shares > 0])
        return lags, weights / weights.sum()

    @cached_property
    def _end(self) -> float:
        lags, masses = self._table
        return float(lags[np.flatnonzero(masses)[-1] + self._binned])

    def _cdf(self, t: Floats) -> Floats:
        lags, masses = self._table
        below = np.append(0, masses.cumsum())
        below /= below[-1]
        if self._binned:
            return np.asarray(np.interp(t, lags, below))
        return below[np.searchsorted(lags, t, side="right")]

    def _up_to(self, high: float) -> Measure:
        lags, masses = self._table
        if not self._binned:
            return Measure(lags[lags <= high], masses[lags <= high])
        ends = np.minimum(lags[1:], high)
        kept = (ends - lags[:-1]) / np.diff(lags)
        return Measure(panels=Panels.flat(lags[:-1], ends, masses * kept))

    def _scaled(self, factor: float) -> Distribution:
        return self.replace(lags=self.lags * factor)


def _column(name: str, values: Any) -> Floats:
    numbers = as_numbers(name, values)
    if numbers.ndim != 1 or not numbers.size:
        raise InputError(f"{name} has shape {numbers.shape}: give a list of at least one number.")
    Range(0.0).check(name, numbers)
    return numbers


def _bins(counts: ArrayLike, edges: ArrayLike, density: bool | None) -> tuple[Floats, Floats]:
    heights, lags = _column("counts", counts), _column("edges", edges)
    if len(lags) != len(heights) + 1:
        raise InputError(
            f"The histogram has {len(heights)} counts and {len(lags)} edges: give the counts "
            "first, then one edge more. For samples, call Empirical(samples, weights)."
        )
    areas = heights * np.abs(np.diff(lags))
    if density is None:
        density = abs(areas.sum() - 1) < 1e-6
        if density and abs(heights.sum() - 1) < 1e-6 and not np.allclose(areas, heights):
            raise InputError(
                "The histogram's counts could be shares or heights of a density, and its bins are "
                "unequal: say which, with Empirical.from_histogram(counts, edges, density=...)."
            )
    return lags, areas if density else heights
