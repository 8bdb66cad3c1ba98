"""Finding the endemic equilibria that grow out of the disease-free state."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymal.analysis.drift import Drift, Point
from pymal.analysis.factors import Factors, determinant_sign, solve, typical
from pymal.analysis.linear import Mask, rightmost_eigenvalue
from pymal.analysis.matrices import Sparse, among, bordered, plus_diagonal
from pymal.analysis.steady.conservation import conserved
from pymal.analysis.steady.solving import Balance, isolated, newton, relax, settled
from pymal.analysis.steady.uninfected import Uninfected
from pymal.errors import AnalysisError
from pymal.parameters.fields import Floats

_NEUTRAL = 1e-13
"""Growth below this share of the fastest rate is rounding error."""


def balance_near(drift: Drift, state: Floats) -> Balance:
    """The equations of all states, with any conserved totals as they are at `state`."""
    laws = conserved(drift, state)
    everything = np.ones(drift.size, dtype=bool)
    if not len(laws.rows):
        return Balance(drift, everything)
    return Balance(drift, everything, laws, laws.totals(drift.at(state)))


class Invasion:
    """Infection in the `absent` states, entering an equilibrium that is free of it."""

    def __init__(self, drift: Drift, state: Floats, absent: Mask) -> None:
        self.drift, self.state = drift, state
        linear = drift.linearised(state, outbreak=True)
        self._jacobian = linear.jacobian(drift.survival)
        self.linear = linear
        self._undelayed = linear.matrix.diagonal()[: drift.size]
        self._gross = drift.gross(state)
        self._own, self._own_gross = self._jacobian.diagonal(), self._gross.diagonal()
        if linear.sparse:
            matrix = among(linear.without_differences().jacobian(drift.survival), absent)
        else:
            matrix = among(self._jacobian, absent)
        growth = rightmost_eigenvalue(matrix)
        fastest = self._own_gross[absent].max()
        self.grows = bool(growth > _NEUTRAL * fastest)
        self._absent, self._growth, self._fastest = absent, growth, fastest

    @cached_property
    def shape(self) -> Floats:
        """Close to the dominant eigenvector, but positive in every state."""
        return self._shape(1e-6 * (max(abs(self._growth), self._fastest) or 1.0))

    def evened(self) -> "Invasion":
        """The same with infection in every patch, not mostly in the one where it grows fastest."""
        even = copy(self)
        even.shape = self._shape(max(abs(self._growth), self._fastest) or 1.0)
        return even

    def _shape(self, margin: float) -> Floats:
        matrix = among(self._jacobian, self._absent)
        uneven = np.linspace(1, 2, len(matrix))  # equal amounts can be another eigenvector
        found = solve(plus_diagonal(-matrix, self._growth + margin), uneven, uneven)
        sizes = uneven if found is None else np.abs(found)
        shape = np.zeros(self.drift.size)
        shape[self._absent] = np.maximum(sizes / sizes.max(), 1e-12)
        return shape

    def seeded(self, size: float) -> Floats:
        return self.state + size * self.shape

    def scale(self) -> float | None:
        """The amount of infection at which the equations stop being linear, if they ever do."""
        low, high = -30.0, 30.0
        while high - low > 1:
            middle = (low + high) / 2
            if self._bent(self.drift.at(self.seeded(10**middle))):
                high = middle
            else:
                low = middle
        return None if high == 30 else float(10**low)

    def _bent(self, point: Point) -> bool:
        gross, jacobian, shape = self._own_gross, point.jacobian, self.shape
        with np.errstate(all="ignore"):
            # Those who return after a delay cancel the loss of the susceptible in the Jacobian.
            undelayed = np.abs(point.linear.matrix.diagonal()[: len(gross)] - self._undelayed)
            own = np.maximum(np.abs(jacobian.diagonal() - self._own), undelayed) <= 0.3 * gross
            if isinstance(jacobian, Sparse):
                change = np.abs(jacobian @ shape - self._jacobian @ shape)
            else:
                change = np.abs(jacobian - np.asarray(self._jacobian)) @ shape
            passed_on = change <= 0.3 * (self._gross @ shape)
        return not (own[gross > 0].all() and passed_on[shape > 0].all())


def endemic_state(found: Uninfected) -> Floats | None:
    """The endemic equilibrium that the model would settle on if its delays did not upset it."""
    drift = found.drift
    drift.require_infected()
    if found.imported:
        return _from_imports(drift, found.state)
    invasion = Invasion(drift, found.state, drift.infected)
    first = invasion.evened() if drift.sparse and invasion.grows else invasion
    if (scale := first.scale()) is None:
        return None
    balance = balance_near(drift, found.state)
    if first is not invasion:
        state = settled(balance, first.seeded(0.3 * scale))
        if state is not None and lasts(balance, state, found.state):
            return state
        scale = invasion.scale() or scale
    for start in _starts(balance, invasion, scale):
        state = newton(balance, start, positive=drift.infected, floor=1e-13 * scale)
        if state is not None and lasts(balance, state, found.state):
            return state
    if invasion.grows:
        return _followed(balance, invasion.seeded(1e-3 * scale), scale)
    return _from_above(balance, invasion.evened()) if drift.sparse else None


def _from_above(balance: Balance, invasion: Invasion) -> Floats | None:
    """Where unlike patches settle after a large outbreak in all: no one level suits them all."""
    infected, scale = balance.drift.infected, invasion.scale()
    for size in scale * np.geomspace(2, 2_000, 4) if scale else ():
        state = settled(balance, invasion.seeded(size), 1e-3 * (scale or 0.0))
        if state is not None and lasts(balance, state, invasion.state):
            # That may have been enough for only some of them.
            higher = settled(balance, invasion.seeded(2 * state[infected].max()))
            if higher is None or higher[infected].sum() < 1.001 * state[infected].sum():
                return state
            return higher if lasts(balance, higher, invasion.state) else state
    return None


def lasts(balance: Balance, state: Floats, uninfected: Floats) -> bool:
    """Whether an equilibrium attracts, and what it lacks can grow neither there nor alone."""
    drift = balance.drift
    if not (isolated(balance, state) and _attracts(balance, state)):
        return False
    absent = drift.infected & (state == 0)
    return not (absent.any() and any(Invasion(drift, x, absent).grows for x in (state, uninfected)))


def _from_imports(drift: Drift, state: Floats) -> Floats | None:
    """Follow the infection that arrives in `state`, from what the first moments bring."""
    arriving = np.where(drift.infected, np.maximum(drift.at(state).rates, 0.0), 0.0)
    fastest = drift.gross(state).diagonal()[drift.infected].max()
    first = arriving / (fastest if 0 < fastest < np.inf else 1.0)
    balance, start = balance_near(drift, state), state + 1e-3 * first
    if drift.sparse and (end := settled(balance, start)) is not None and lasts(balance, end, end):
        return end
    return _followed(balance, start, float(first.max()))


def slightest_infection(found: Uninfected) -> Floats | None:
    """Close to R0 = 1, the equilibrium that branches off the disease-free one, stable or not."""
    drift = found.drift
    invasion = Invasion(drift, found.state, drift.infected)
    if not (scale := invasion.scale()):
        return None
    balance, start = balance_near(drift, found.state), invasion.seeded(1e-3 * scale)
    state = newton(balance, start, positive=drift.infected, floor=1e-12 * scale)
    near = state is not None and state[drift.infected].max() < scale and isolated(balance, state)
    return state if near else None


def _starts(balance: Balance, invasion: Invasion, scale: float) -> Iterator[Floats]:
    """States near equilibria, from the least infection up: far ones can have shares above 1."""
    if invasion.grows:
        yield invasion.seeded(0.03 * scale)
    yield from _ascent(balance, invasion.seeded(1e-3 * scale), 1.5, 28.0)


def _ascent(balance: Balance, state: Floats, stride: float, span: float) -> Iterator[Floats]:
    """Hold infection at rising levels, up to exp(`span`) times, by removing it as fast as it takes.

    An equilibrium lies where that rate of removal falls through 0, and two may lie near a peak of
    it. Such stretches are climbed again with a shorter `stride`.
    """
    levels: list[float] = []
    states: list[Floats] = []
    rates: list[float] = []
    rise = 0.0
    while not levels or levels[-1] < span:
        held = _held(balance, state, rise)
        if held is None:
            if (rise := rise / 2) < stride / 64:
                break
            continue
        levels.append(levels[-1] + rise if levels else 0.0)
        states.append(state := held[0])
        rates.append(held[1])
        rise = min(2 * rise, stride) or stride
        crossed = len(rates) > 1 and rates[-2] > 0 >= rates[-1]
        peaked = len(rates) > 2 and 0 >= rates[-2] > (1 - 1e-6) * max(rates[-3], rates[-1])
        if crossed or peaked:
            back = -2 if crossed else -3
            if stride > 0.1:
                yield from _ascent(balance, states[back], stride / 6, levels[-1] - levels[back])
            yield state
    if rates and rates[-1] > 0:
        yield state


def _held(balance: Balance, start: Floats, rise: float) -> tuple[Floats, float] | None:
    """Roughly, the state with exp(`rise`) times the infection, and the removal that holds it."""
    infected, state = balance.drift.infected, start
    removed = infected & balance.dynamic
    for _ in range(6):
        residual = balance.residual(state)
        if residual is None:
            return None
        growth = np.divide(residual.values, state, out=np.zeros(len(state)), where=removed)
        mean = np.divide(1 / infected.sum(), state, out=np.zeros(len(state)), where=infected)
        matrix = bordered(plus_diagonal(residual.jacobian, -growth), -state * removed, mean)
        short = rise - np.log(state[infected] / start[infected]).mean()
        sizes = np.r_[state, np.abs(matrix.diagonal()).max()]
        found = solve(matrix, np.r_[-residual.values, short], sizes)
        if found is None:
            return None
        logs = found[:-1][infected] / state[infected]
        if np.abs(logs).max() > 12:
            return None
        new = state + found[:-1]
        new[infected] = state[infected] * np.exp(logs)
        still = np.abs(logs).max() < 0.01 and (np.abs(found[:-1]) <= 0.03 * np.abs(new)).all()
        state = np.where(balance.drift.nonnegative & (new < 0), state / 10, new)
        if still:
            return state, float(found[-1])
    return None


def _attracts(balance: Balance, state: Floats) -> bool:
    """False for a saddle, such as the lower equilibrium of a backward bifurcation."""
    # The characteristic determinant at 0, without the roots of conserved totals.
    residual = balance.residual(state)
    if residual is None or not determinant_sign(-residual.jacobian, balance.sizes(state)) > 0:
        return False
    jacobian = residual.jacobian
    return not (isinstance(jacobian, Sparse) and _holds_saddles(balance, state, jacobian))


def _holds_saddles(balance: Balance, state: Floats, jacobian: Sparse) -> bool:
    """Whether a real root is seen to be positive: an even number leave the determinant's sign.

    A patch at a saddle gains infection if some is removed, by about the inverse of that root.
    """
    rates = balance.dynamic & ~balance.drift.timed
    removed = state * (balance.drift.infected & rates)
    sizes = typical(balance.sizes(state))
    moved = solve(jacobian, removed, sizes)
    if moved is None or not (gaining := (moved > 0) & (removed > 1e-9 * removed.max())).any():
        return False
    shift = 2 * float(np.median(state[gaining] / moved[gaining]))
    try:
        factors = Factors(plus_diagonal(-jacobian, shift * rates), sizes)
    except np.linalg.LinAlgError:
        return True
    # Implicit steps of 1 / shift, under which only what is unstable can keep growing.
    path = [moved * gaining / sizes]
    for _ in range(30):
        path = [*path[-8:], factors.solve(shift * rates * sizes * path[-1]) / sizes]
        if np.abs(path[-1]).max() > 1e100:
            return True
    # Every second step, as a root above the shift changes sign at each. An oscillation turns.
    lengths = np.linalg.norm(path, axis=1)
    return bool(
        lengths[-1] > 10 * lengths[0] and path[-1] @ path[0] > 0.9 * lengths[-1] * lengths[0]
    )


def _finished(balance: Balance, state: Floats, scale: float) -> Floats | None:
    """The equilibrium that Newton's method reaches once the states that dwindle are dropped."""
    drift = balance.drift
    for share in (0.0, 1e-9):
        kept = drift.infected & (state > share * state[drift.infected].max())
        if kept.any():
            partial = replace(balance, free=kept | ~drift.infected)
            root = newton(partial, state * partial.free, positive=kept, floor=1e-15 * scale)
            at_rest = root is not None and drift.at(root).imbalance.max() < 1e-12
            if root is not None and at_rest and _attracts(balance, root):
                return root
    return None


def _followed(balance: Balance, state: Floats, scale: float) -> Floats | None:
    """Follow an outbreak to its end, in which some strains or patches may hold no infection."""
    drift = balance.drift
    for _ in range(40):
        state, resting = relax(balance, state, steps=25)
        state[drift.infected & (state < 1e-30 * scale)] = 0.0
        if not resting and (root := _finished(balance, state, scale)) is not None:
            state, resting = root, True
        if not resting:
            continue
        absent = drift.infected & (state == 0)
        if absent.any() and (invasion := Invasion(drift, state, absent)).grows:
            state = invasion.seeded(1e-3 * scale)
        elif not state[drift.infected].any():
            # The outbreak has burnt out, and nothing brings back the susceptible.
            return None
        elif isolated(balance, state):
            return newton(balance, state)
        else:
            raise AnalysisError(
                f"The endemic equilibria of {drift.title} are not isolated, so that where it "
                "settles depends on where it starts. Simulate it instead."
            )
    point = drift.at(state)
    raise AnalysisError(
        f"Infection grows in {drift.title}, but no endemic equilibrium was found: "
        f"{drift.names([np.argmax(point.imbalance)])} does not settle. A running total has no "
        "equilibrium and belongs in outputs or pm.flow. Otherwise give pm.equilibria a guess."
    )
