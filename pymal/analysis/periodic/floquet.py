"""R0 and the Floquet exponent of a periodic model, on ever finer meshes until they agree."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.generations import generations, nobody_to_infect
from pymal.analysis.linear import Mask
from pymal.analysis.marks import require_marks
from pymal.analysis.periodic import renewal
from pymal.analysis.periodic.baseline import (
    constant_state,
    driven,
    first_guess,
    periodic_states,
    stirred,
)
from pymal.analysis.periodic.cyclic import Cyclic, Sampled
from pymal.analysis.periodic.excerpts import driving, varying
from pymal.analysis.periodic.inverses import inverse, require_room_to_factorise
from pymal.analysis.periodic.lags import Varying
from pymal.analysis.periodic.mesh import Mesh
from pymal.analysis.periodic.perron import dominant
from pymal.analysis.periodic.season import LEVELS, Season
from pymal.analysis.periodic.timed import Seasonal, Wait, follows_states, seasonal, varied_terms
from pymal.analysis.periodic.varied import Varied, on_mesh
from pymal.analysis.progress import advance
from pymal.analysis.steady.uninfected import require_closed
from pymal.delays.inside import Inside
from pymal.errors import AnalysisError, LimitError, warn
from pymal.parameters.fields import Floats

_NEGLIGIBLE = 1e-30
"""An R0 per generation that is given as 0."""


class Estimate(NamedTuple):
    """A value, with the coarsest mesh that gave it accurately and the equations on the finest."""

    value: float
    level: int
    system: Cyclic


Quantity = Callable[[Cyclic, float | None], float | None]
"""Computes a value from the equations of an outbreak and a guess. None if it is not resolved."""


class Periodic:
    """A small outbreak in a periodic model.

    One that is `like` another, of slightly other parameters, has its meshes and starts from it.
    """

    def __init__(
        self,
        drift: Drift,
        named: Mapping[str, Any] | None,
        period: float | None,
        like: "Periodic | None" = None,
    ) -> None:
        drift.require_infected()
        traced, drift = drift, seasonal(drift)
        self.season: Season = Season(drift, period, like.season if like else None)
        if stalled := self.season.landings.stalled:
            drift = Seasonal(traced, stalled)
        self.drift, self.given = drift, named is not None
        times = self.season.mesh(0).times
        constant = constant_state(drift, named, times)
        self._constant = constant is not None
        sample = times[:: len(times) // 24 + 1]
        self._start = first_guess(traced, named, sample) if constant is None else constant
        self._last: tuple[Mesh, Floats] | None = None
        self._hints: dict[int, renewal.Hint] = defaultdict(renewal.Hint)
        if like:
            self._hints.update({block: copy(hint) for block, hint in like._hints.items()})
        self._moving = np.zeros(drift.size, dtype=bool)
        roles = varied_terms(drift).values() if like is None else ()
        late = any(follows_states(r.speed if isinstance(r, Wait) else r.lag) for r in roles)
        if roles and not late:
            self.season.resolve(self._responses)
        if not self._constant:
            self._follow(driven(drift, self._start, sample, self.given), like)
        if late:
            self.season.resolve(self._responses)
            mesh = self.season.mesh(0)
            self.season.follow(mesh, Varied(drift, mesh).speeds(self._states(mesh)))
            self.season.resolve(self._responses)

    def _responses(self, mesh: Mesh) -> Floats:
        """Of the terms whose speed or lag varies, with the states as far as they are known."""
        return Varied(self.drift, mesh).responses(self._states(mesh))

    def _follow(self, moving: Mask, like: "Periodic | None") -> None:
        """Solve for the `moving` states, and refine the meshes where they change abruptly."""
        drift, free = self.drift, ~self.drift.infected
        self._moving, self._last = moving, None
        self._driving = driving(drift, moving)
        if like is None:
            self.season.resolve(self._coefficients)
            self.season.resolve(lambda mesh: self._states(mesh)[moving])
        if (moving != free).any():
            mesh = self.season.mesh(0)
            if (stirred(Sampled(varying(drift, moving), mesh), self._states(mesh)) & ~moving).any():
                self._follow(free, like)

    def _coefficients(self, mesh: Mesh) -> Floats:
        """Of the equations without infection, at the first guess: steep where those turn stiff."""
        equations = on_mesh(self._driving, mesh)
        states = np.repeat(self._start[:, None], mesh.size, axis=1)
        return equations.cyclic(equations.derivatives(states)).among(self._moving).values

    def _states(self, mesh: Mesh) -> Floats:
        states = np.repeat(self._start[:, None], mesh.size, axis=1)
        if (moving := self._moving).any():
            if self._last:
                states[moving] = self._last[0].interpolate(self._last[1][moving], mesh.times)
            states = periodic_states(on_mesh(self._driving, mesh), states, moving, self.given)
        self._last = mesh, states
        return states

    def disease_free(self, level: int) -> tuple[Sampled, Floats]:
        """The equations on one mesh, and their solution without infection at its times."""
        mesh = self.season.mesh(level)
        return on_mesh(self.drift, mesh), self._states(mesh)

    def outbreak(self, level: int) -> Cyclic:
        """The equations of the infected states, linearised at the disease-free solution."""
        advance(f"mesh {level + 1}")
        drift, (equations, states) = self.drift, self.disease_free(level)
        equations.settle(states)
        if (part := varying(drift, self._moving)) is drift:
            system = equations.cyclic(drift.from_above(equations.values, states, outbreak=True))
        else:
            found = part.from_above(Sampled(part, equations.mesh).values, states, outbreak=True)
            system = equations.completed(part, found, self._constants)
        require_closed(drift, system.links)
        return system.among(drift.infected)

    @cached_property
    def _constants(self) -> Floats:
        """The derivatives at one time, which for most rates are those at any."""
        assert self._last
        mesh, states = self._last
        frozen = self.drift.frozen(mesh.times[0])
        return frozen.from_above(frozen.values, states[:, 0], outbreak=True)

    def r0(self) -> tuple[Estimate, Any]:
        """R0 per generation, and who can infect whom."""
        require_marks(self.drift)
        found = self._refined(self.reproduction, "R0", 0.0)
        known = (self.given and self._constant) or self.season.landings.stalled
        if found.value == 0 and not known and self._last:
            empty = ~self.drift.infected & ~self._last[1].any(axis=1)
            if empty.any():
                raise nobody_to_infect(self.drift, empty)
        if not all(block.cooperative for block in found.system.blocks()):
            warn(
                f"In {self.drift.title} a delayed term or another state lowers the rate of an "
                "infected state, so R0 may not tell whether infection grows. Check that with "
                "pm.lyapunov_exponent, and that a stage's outflow is its inflow, delayed."
            )
        return found, generations(self.drift, found.system.averaged()).links

    def growth(self) -> Estimate:
        """The Floquet exponent."""
        return self._refined(self.exponent, "The extinction rate", 1 / self.season.period)

    def reproduction(self, system: Cyclic, guess: float | None) -> float | None:
        """The number by which new infections must be divided for a periodic solution to exist."""
        start = guess or generations(self.drift, system.averaged()).radius
        if not start:
            return 0.0
        blocks = [block for block in system.marked_once().blocks() if block.marked.any()]
        return _largest(
            [_block_r0(b, start, self._hints[k]) for k, b in enumerate(blocks)] or [0.0]
        )

    def exponent(self, system: Cyclic, guess: float | None) -> float | None:
        blocks = _without_hopeless_waits(system).blocks()
        if not all(block.cooperative for block in blocks):
            raise AnalysisError(
                f"In {self.drift.title} some infected states lower each other's rates, and the "
                "Floquet exponent is found only where they do not. Use pm.lyapunov_exponent."
            )
        start = guess or 0.0
        found = [_block_exponent(b, start, self._hints[k]) for k, b in enumerate(blocks)]
        if isinstance(self.drift, Seasonal) and self.drift.traced.system.timed:
            # A timed state that leads nowhere still empties no faster than its wait's tail.
            found += [t.edge for t in system.transits if isinstance(t.delay, Inside)]
        return _largest(found)

    def _refined(self, quantity: Quantity, name: str, floor: float) -> Estimate:
        goal = 1e-7 if len(self.season.breaks) else 1e-9
        best, error, value = None, np.inf, None
        for level in range(LEVELS):
            before = value
            try:
                system = self.outbreak(level)
                value = quantity(system, before)
            except LimitError:
                if best is None:
                    raise
                break
            if value is not None and before is not None:
                best = Estimate(value, level - 1, system)
                error = abs(value - before) / (abs(value) + floor) if value != before else 0.0
                if error <= goal:
                    break
        if best is None or error > 1e-3:
            raise AnalysisError(
                f"{name} of the periodic {self.drift.title} did not converge as the mesh was "
                "refined: its rates are too fast or too rough for its period, or its infected "
                "states do not stay positive. Simulate it instead."
            )
        if error > 1e-6:
            warn(f"{name} of {self.drift.title} has a relative error of about {error:.1g}.")
        return best


def _largest(values: list[float | None]) -> float | None:
    return None if None in values else max(value for value in values if value is not None)


def _block_r0(block: Cyclic, start: float, hint: renewal.Hint) -> float | None:
    if (found := renewal.attempt(renewal.reproduction, block, start, hint)) is not None:
        return found
    require_room_to_factorise(block)
    plain = block.undelayed(~block.marked) - block.delays(0.0)
    new = block.coefficients(block.marked)
    if any(isinstance(transit, Varying) for transit in block.transits):
        # With a winter, the averaged model can be out by many powers of ten.
        start = _rough_radius(block, plain, new)
        if not _NEGLIGIBLE < start < np.inf:
            return 0.0 if start <= _NEGLIGIBLE else None
    found = dominant(
        block, lambda value: (plain + value * new, new), -1 / start, 0.1 / start, negative=True
    )
    return -1 / found if found is not None and found < 0 else None


def _rough_radius(block: Cyclic, plain: Any, new: Any) -> float:
    """The mean growth over some generations, of which the first are left to settle."""
    solve, vector, logs = inverse(block, plain), np.ones(block.unknowns), []
    for _ in range(24):
        vector = solve(new @ vector)
        if not (size := np.abs(vector).max()):
            return 0.0
        vector /= size
        logs.append(np.log(size))
    return float(np.exp(np.mean(logs[12:])))


def _without_hopeless_waits(system: Cyclic) -> Cyclic:
    """Without the waits that take so many years that next to nobody survives them."""
    own = np.zeros(system.size)
    diagonal = (system.rows == system.columns) & (system.rows < system.size)
    np.add.at(own, system.rows[diagonal], system.values[diagonal] @ system.mesh.weights)
    # The exponent is at least that of any one state, and the waits count for less above that.
    least = min(own[~system.timed].max(initial=-np.inf), 0.0)
    hopeless = [
        system.size + k
        for k, wait in enumerate(system.transits)
        if isinstance(wait, Varying)
        and wait.mortality + least > 0
        and wait.transform(least) < _NEGLIGIBLE**2 * np.exp(-wait.mortality * system.mesh.period)
    ]
    if not hopeless:
        return system
    return replace(system, values=system.values * ~np.isin(system.columns, hopeless)[:, None])


def _block_exponent(block: Cyclic, start: float, hint: renewal.Hint) -> float | None:
    if block.width == 1 and block.timed[0]:
        return -np.inf
    if block.width == 1:
        return float(block.values.sum(axis=0) @ block.mesh.weights)
    if (found := renewal.attempt(renewal.exponent, block, start, hint)) is not None:
        return found
    require_room_to_factorise(block)
    fixed = block.undelayed(np.ones_like(block.marked))

    def pencil(z: float) -> tuple[Any, Any]:
        return fixed + z * block.on_states - block.delays(z), block.on_states - block.delays(z, 1)

    longest = max((transit.delay.reach for transit in block.transits), default=0.0)
    stride = 10 / longest if longest else np.inf
    return dominant(block, pencil, start, 1 / block.mesh.period, stride=stride)
