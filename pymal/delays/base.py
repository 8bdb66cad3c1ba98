"""What every distribution of a delay offers."""

import math
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymal import limits
from pymal.delays.approximation import NEGLIGIBLE, approximate, crossing
from pymal.delays.cells import Cells
from pymal.delays.panels import NO_PANELS, Panels
from pymal.delays.rules import GAUSS_NODES, Transform, condensed
from pymal.errors import InputError, InputTypeError, LimitError
from pymal.parameters import Component, Convert, Positive, Range, Rate, as_number
from pymal.parameters.fields import Floats

TAIL_MASS = 1e-12
"""The probability that is left out where an infinite tail is cut."""

HEAVY_TAIL_REMEDY = "Cut its tail at a plausible longest delay: pm.delays.Truncated(delay, high)."

VARYING_DELAY_REMEDY = (
    "There are two kinds of time-varying delays. For individuals who wait, write "
    "pm.transition(after=, speed=) and let the speed vary. To look up a past value, write "
    "pm.delayed(u, lag, longest=), which does not conserve individuals if u is a flow."
)


def refuse_time_varying(name: str, value: Any) -> None:
    if callable(value) or isinstance(value, Component):
        raise InputTypeError(
            f"{name} = {value!r} is a forcing or a function, but this takes a number, or a "
            f"distribution such as pm.delays.Gamma(mean=, sd=). {VARYING_DELAY_REMEDY} Declare "
            "such a speed or lag as a float."
        )


def _single_number(name: str, value: Any) -> float:
    if not hasattr(value, "cdf"):
        refuse_time_varying(name, value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", None):
        raise InputTypeError(
            f"{name} = {value!r} is not a single number: give a list with one distribution a group."
        )
    return as_number(name, value)


PositiveNumber: TypeAlias = Annotated[Positive, Convert(_single_number)]
Lag: TypeAlias = Annotated[Rate, Convert(_single_number)]


class Measure(NamedTuple):
    """Point masses and a density."""

    lags: Floats = np.empty(0)
    masses: Floats = np.empty(0)
    panels: Panels = NO_PANELS

    @property
    def total(self) -> float:
        return float(self.masses.sum() + self.panels.masses.sum())

    def weighted(self, weight: float) -> "Measure":
        return Measure(self.lags, self.masses * weight, self.panels.weighted(weight))


class Distribution(Component):
    """The law of a delay T. Base of the helpers; not meant to be subclassed by users.

    Simulations use the *cut* distribution: T conditioned on ``T <= reach``.
    """

    _opaque = True

    @cached_property
    def reach(self) -> float:
        """The longest lag. An infinite tail is cut where `TAIL_MASS` remains."""
        with np.errstate(all="ignore"):
            return self._reach()

    @property
    def expectation(self) -> float:
        """E[T]."""
        return float(-self.laplace(0.0, derivative=1))

    @property
    def abscissa(self) -> float:
        """E[exp(-z T)] converges for Re z above this: -inf if T is bounded, 0 for a heavy tail."""
        return -math.inf

    def cdf(self, t: ArrayLike) -> Any:
        """The probability that T <= t, for a number or an array."""
        lags = np.asarray(t, dtype=np.float64)
        with np.errstate(all="ignore"):
            inside = np.clip(self._cdf(np.clip(lags, 0, 1e300).ravel()), 0, 1).reshape(lags.shape)
        return np.where(np.isnan(lags), np.nan, inside * (lags >= 0))[()]

    def scaled(self, factor: float) -> "Distribution":
        """The law of ``factor * T``, as for a change of time unit."""
        return self._scaled(_positive("factor", factor))

    def atoms(self) -> tuple[Floats, Floats]:
        """The lags and masses of the cut distribution's point masses, in order of lag."""
        return self._cut.lags.copy(), self._cut.masses.copy()

    def _edges_of_cut(self) -> Floats:
        """Lags between which the cut distribution is smooth, from its shortest to its longest."""
        lags, _, panels = self._cut
        return np.unique(np.concatenate([lags, panels.low, panels.high]))

    def _beyond_in_cut(self, t: Floats) -> Floats:
        """P(T > t) for the cut distribution."""
        with np.errstate(all="ignore"):
            lost = self._sf(np.array([self.reach]))[0]
            return np.asarray(np.clip((self._sf(t) - lost) / (1 - lost), 0, 1))

    def cell_moments(self, width: float, mortality: float) -> Floats:
        """Moments of the cut distribution's density f, times survival, over cells of one width.

        Returns
        -------
        ndarray of shape (ceil(reach / width), 3)
            Entry (j, k) is the integral of f(s) exp(-mortality s) (s / width - j)**k from
            j width to (j + 1) width. There are no rows if there is no density.
        """
        width, panels = _positive("width", width), self._cut.panels
        if not len(panels.low):
            return np.zeros((0, 3))
        self._check_count(self.reach / width, limits.MAX_CELLS, width)
        with np.errstate(under="ignore"):
            cells = Cells(panels, width, math.ceil(self.reach / width))
            return cells.moments(as_number("mortality", mortality))

    def laplace(self, z: ArrayLike, *, derivative: int = 0, cut: bool = False) -> Any:
        """E[(-T)**derivative exp(-z T)]: the Laplace transform or one of its derivatives.

        Parameters
        ----------
        z
            A real or complex number, or an array. For a mortality, the result is the probability
            of surviving the delay.
        derivative
            0, 1 or 2.
        cut
            Whether to take the cut distribution, whose transform exists for every z. Otherwise
            the result is infinite left of `abscissa`.
        """
        if derivative not in (0, 1, 2):
            raise InputError(f"derivative = {derivative!r} is not available: give 0, 1 or 2.")
        points = np.asarray(z)
        if points.dtype.kind not in "biufc":
            raise InputTypeError(f"z = {z!r} is not numeric: give real or complex numbers.")
        points = points.astype(complex if points.dtype.kind == "c" else float, copy=False)
        with np.errstate(all="ignore"):
            if cut:
                value = self._cut_transform(points, derivative)
            else:
                value = self._transform(points, derivative)
                diverges = points.real < self.abscissa
                if diverges.any() if points.ndim else diverges:
                    value = np.where(diverges, np.inf, value)[()]
        return -value if derivative == 1 else value

    def quadrature(self, resolution: float | None = None) -> tuple[Floats, Floats]:
        """Lags and positive masses with E[g(T)] = sum(masses * g(lags)) on the cut distribution.

        It is accurate to about 1e-13 if g is smooth over lags `resolution` apart. By default g
        must be smooth over a fifth of the lag itself, as powers and decaying exponentials are.
        """
        panels = self._cut.panels
        with np.errstate(under="ignore"):
            if resolution is None:
                lags, masses = (array.reshape(-1, 1) for array in panels.rule())
                shortest = 1e-4 * np.vdot(lags, masses)
                cells = np.floor(2 * np.log2(np.maximum(lags[:, 0], shortest))).astype(np.intp)
            else:
                width = _positive("resolution", resolution)
                count = (panels.high - panels.low).sum() / width
                self._check_count(count, limits.MAX_CELLS // GAUSS_NODES**2, width)
                lags, masses, cells = Cells(panels, width).rule()
            lags, masses = condensed(lags, masses, cells)
        lags = np.concatenate([np.minimum(lags, self.reach), self._cut.lags])
        order = np.argsort(lags, kind="stable")
        return lags[order], np.concatenate([masses, self._cut.masses])[order]

    # What a subclass supplies. All of it describes the uncut law, for lags that are not negative.

    def _cdf(self, t: Floats) -> Floats:
        raise NotImplementedError

    def _sf(self, t: Floats) -> Floats:
        return 1 - self._cdf(t)

    def _up_to(self, high: float) -> Measure:
        """The part of the law at or below `high`, which may be infinite."""
        raise NotImplementedError

    @property
    def _end(self) -> float:
        """The upper end of the support."""
        return math.inf

    def _reach(self) -> float:
        return self._end if self._end < math.inf else crossing(self._sf, TAIL_MASS)

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        """E[T**power exp(-z T)]."""
        return self._whole_transform(z, power)

    def _scaled(self, factor: float) -> "Distribution":
        return Scaled(self, factor)

    def _has_mean(self) -> bool:
        return True

    @cached_property
    def _cut(self) -> Measure:
        with np.errstate(all="ignore"):
            measure = self._up_to(self.reach)
            return measure.weighted(1 / measure.total)

    @cached_property
    def _whole(self) -> Measure:
        with np.errstate(all="ignore"):
            return self._up_to(self._end)

    @cached_property
    def _cut_transform(self) -> Transform:
        return Transform(*self._cut)

    @cached_property
    def _whole_transform(self) -> Transform:
        if self._end <= self.reach:
            return self._cut_transform
        return Transform(*self._whole.weighted(1 / self._whole.total))

    def _check_count(self, count: float, limit: int, width: float) -> None:
        if count > limit:
            raise LimitError(
                f"{self!r} reaches {self.reach:.4g}, which is {count:.3g} intervals of {width:g}; "
                f"the limit is {limit:,}. {HEAVY_TAIL_REMEDY}"
            )


class Density(Distribution):
    """A law with a density and no point masses."""

    @property
    def _start(self) -> float:
        """The lower end of the support."""
        return 0.0

    def _pdf(self, t: Floats) -> Floats:
        raise NotImplementedError

    def _landmarks(self) -> Floats:
        """Lags across the bulk of the law, and any at which its density is not smooth."""
        raise NotImplementedError

    def _mass_between(self, low: Floats, high: Floats) -> Floats:
        ends = np.concatenate([low, high])
        below, above = self._cdf(ends).reshape(2, -1), self._sf(ends).reshape(2, -1)
        return np.asarray(np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1]))

    def _edges(self, high: float) -> tuple[Floats, float]:
        """First edges for panels up to `high`, and a typical lag."""
        marks = self._landmarks()
        # A singular density has quantiles so near zero that it overflows there.
        marks = marks[np.isfinite(marks) & (marks > max(self._start, 1e-100))]
        last = marks.max() if len(marks) else np.nextafter(max(self._start, 1e-100), np.inf)
        tail = last + (last - self._start) * (2.0 ** np.arange(1, 200) - 1)
        high = min(high, self._end)
        if high == math.inf:
            high = next((t for t in tail if not self._pdf(np.array([t]))[0] > NEGLIGIBLE), tail[-1])
        edges: Floats = np.concatenate([[self._start], marks, tail])
        return np.unique(np.append(edges[edges < high], high)), min(
            float(np.median(np.append(marks, last))), high
        )

    def _up_to(self, high: float) -> Measure:
        return Measure(panels=approximate(self._pdf, self._mass_between, *self._edges(high)))


class Constant(Distribution, kw_only=False):
    """A delay that is always `value`. A plain number means the same."""

    value: Lag

    @property
    def expectation(self) -> float:
        return self.value

    @property
    def _end(self) -> float:
        return self.value

    def _cdf(self, t: Floats) -> Floats:
        return (t >= self.value).astype(np.float64)

    def _up_to(self, high: float) -> Measure:
        return Measure(np.array([self.value]), np.ones(1)) if self.value <= high else Measure()

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        return self.value**power * np.exp(-self.value * z)

    def _scaled(self, factor: float) -> Distribution:
        return Constant(self.value * factor)


class Scaled(Distribution, kw_only=False):
    """The law of `factor` times `delay`, where that has no helper of its own."""

    delay: Annotated[Distribution, Convert(lambda name, value: value)]
    factor: PositiveNumber

    @property
    def expectation(self) -> float:
        return self.factor * self.delay.expectation

    @property
    def abscissa(self) -> float:
        return self.delay.abscissa / self.factor

    @property
    def _end(self) -> float:
        return self.factor * self.delay._end

    def _reach(self) -> float:
        return self.factor * self.delay.reach

    def _unscaled(self, t: Any) -> Any:
        """The greatest lag that scales to at most `t`, so that no point mass is rounded away."""
        lag = np.nextafter(t / self.factor, np.inf)
        for _ in range(2):
            lag = np.where(lag * self.factor > t, np.nextafter(lag, 0), lag)
        return lag

    def _cdf(self, t: Floats) -> Floats:
        return self.delay._cdf(self._unscaled(t))

    def _sf(self, t: Floats) -> Floats:
        return self.delay._sf(self._unscaled(t))

    def _up_to(self, high: float) -> Measure:
        lags, masses, panels = self.delay._up_to(float(self._unscaled(high)))
        return Measure(lags * self.factor, masses, panels.stretched(self.factor))

    def _transform(self, z: NDArray[Any], power: int) -> Any:
        return self.factor**power * self.delay._transform(np.asarray(z * self.factor), power)

    def _scaled(self, factor: float) -> Distribution:
        return Scaled(self.delay, self.factor * factor)

    def _has_mean(self) -> bool:
        return self.delay._has_mean()


def _positive(name: str, value: float) -> float:
    number = as_number(name, value)
    Range(0.0, open_low=True).check(name, number)
    return number
