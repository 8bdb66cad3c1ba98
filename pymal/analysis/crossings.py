"""Following an equilibrium to where a pair of its roots crosses the imaginary axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.linear import Linear
from pymal.analysis.motion import in_motion
from pymal.analysis.roots.bordered import Bordered
from pymal.analysis.roots.counting import logarithm
from pymal.analysis.roots.covering import MOST_UNSTABLE
from pymal.analysis.roots.search import deciding_roots
from pymal.analysis.stability import Spectrum, nearest_bound, spectrum
from pymal.analysis.steady.continuation import Totals
from pymal.analysis.steady.solving import equilibrium_near, find_zero
from pymal.analysis.varied import Varied
from pymal.errors import warn
from pymal.language.system import System
from pymal.parameters.fields import Floats
from pymal.results.base import Provenance, Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Hopf(Result):
    """A value of a parameter at which oscillations set in or die away.

    Attributes
    ----------
    parameter, value
        Its name and that value.
    frequency
        The angular frequency of the oscillation. `period` is 2 pi over it.
    state
        The equilibrium there.
    destabilising
        Whether the pair of roots moves to the right as the parameter rises.
    """

    parameter: str
    value: float
    frequency: float
    state: dict[str, Any]
    destabilising: bool

    @property
    def period(self) -> float:
        return 2 * np.pi / self.frequency

    def __repr__(self) -> str:
        return (
            f"Hopf({self.parameter} = {self.value:.10g}, frequency {self.frequency:.8g}, "
            f"period {self.period:.6g})"
        )


class Station(NamedTuple):
    """An equilibrium at one value of a parameter, with the roots that decide its stability."""

    value: float
    drift: Drift
    state: Floats
    spectrum: Spectrum


def station(value: float, drift: Drift, state: Floats) -> Station:
    found = spectrum(
        drift, state, lambda linear, known: deciding_roots(linear, nearest_bound(linear), known)
    )
    return Station(value, drift, state, found)


Locate = Callable[[float, Floats], tuple[Drift, Floats] | None]
"""Gives the equilibrium at a value of the parameter, from one nearby."""


def holding(varied: Varied, system: System, totals: Totals) -> Locate:
    def locate(value: float, near: Floats) -> tuple[Drift, Floats] | None:
        drift = Drift(varied.at(value), system)
        state = equilibrium_near(totals.balance(drift), near)
        return None if state is None else (drift, state)

    return locate


def carried(locate: Locate, near: Floats, start: float, end: float) -> Floats:
    """A guess that belongs to the value `start`, brought in steps close to the value `end`."""
    for value in np.linspace(start, end, 9)[:-1].tolist() if start != end else ():
        near = found[1] if (found := locate(value, near)) else near
    return near


def crossings(
    varied: Varied, locate: Locate, first: Station, second: Station, depth: int = 0
) -> Iterator[Hopf]:
    """The Hopf points between two stations, in order, by halving until one pair is left."""
    change = second.spectrum.unstable - first.spectrum.unstable
    listed = [end.spectrum.bound < 0 for end in (first, second)]
    if not any(listed):
        if not depth:
            warn(
                f"Where over {MOST_UNSTABLE} roots of a large model are unstable, further Hopf "
                f"points in {varied.name} are not looked for."
            )
        return
    if abs(change) < 2:
        return
    if ((abs(change) == 2 and all(listed)) or depth >= 30) and (
        point := _tracked(varied, locate, first, second)
    ):
        yield point
        return
    value = (first.value + second.value) / 2
    found = locate(value, (first.state + second.state) / 2) if depth < 30 else None
    if found:
        middle = station(value, *found)
        yield from crossings(varied, locate, first, middle, depth + 1)
        yield from crossings(varied, locate, middle, second, depth + 1)


class _LostError(Exception):
    """The root being followed could not be told from its neighbours."""


def _tracked(varied: Varied, locate: Locate, first: Station, second: Station) -> Hopf | None:
    """Follow the least unstable pair at one station to where it is neutral."""
    calm, lively = sorted([first, second], key=lambda end: end.spectrum.unstable)
    root = lively.spectrum.deciding[lively.spectrum.unstable - 1]
    if root.imag == 0:
        return None
    seen = {lively.value: (complex(root.real, abs(root.imag)), lively.drift, lively.state)}

    def real_part(value: float) -> float:
        if value not in seen:
            guess, _, near = seen[min(seen, key=lambda other: abs(other - value))]
            found = locate(value, near)
            if found is None:
                raise _LostError
            motion = in_motion(*found)
            seen[value] = _root_near(motion.drift.linearised(motion.state), guess), *found
        return seen[value][0].real

    try:
        if real_part(calm.value) > calm.spectrum.rounding:
            return None
        neutral = real_part(calm.value) >= 0
        value = calm.value if neutral else find_zero(real_part, first.value, second.value)
        real_part(value)
    except _LostError:
        return None
    crossing, drift, state = seen[value]
    if abs(crossing.real) > 1e-9 * crossing.imag:
        return None
    return Hopf(
        provenance=Provenance.of(varied.model),
        parameter=varied.name,
        value=value,
        frequency=crossing.imag,
        state=drift.system.named(state),
        destabilising=lively.value > calm.value,
    )


def _root_near(linear: Linear, guess: complex) -> complex:
    """By the secant method on det / det', which converges fast to multiple roots too."""
    if linear.sparse:
        if (root := Bordered(linear).refined(guess, 0.3 * guess.imag)) is None:
            raise _LostError
        return root

    def ratio(z: complex) -> complex:
        if abs(z - guess) > 0.3 * guess.imag or z.real <= linear.edge:
            raise _LostError
        slope = complex(logarithm(linear, np.array([z]))[1][0])
        return 1 / slope if slope and np.isfinite(slope) else 0.0

    z, before = guess, ratio(guess)
    step = -before
    for _ in range(30):
        z += step
        if abs(step) < 1e-13 * abs(z):
            return z
        now = ratio(z)
        step, before = (step * now / (before - now) if now != before else 0.0), now
    raise _LostError
