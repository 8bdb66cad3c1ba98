"""Where waits of a periodic speed, and periodic lags, carry the seasons' jumps and kinks."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.periodic.look_ups import readers
from pymal.analysis.periodic.mesh import Mesh, merged
from pymal.analysis.periodic.pace import Pace
from pymal.analysis.periodic.timed import Look, follows_states, varied_terms
from pymal.delays import Distribution
from pymal.delays.inside import Inside
from pymal.language.values import delay_of, valuation
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.graph import Node

_LAYERS = 0.15 ** np.arange(6)
"""Edges close in on an impulse by these steps, since the flow beside it may be unbounded."""


class Landings(NamedTuple):
    """Times that should be edges, and the timed states whose clock never moves.

    At the `impulses` those of a winter leave, and the edges `around` close in on those.
    """

    kinks: Floats = np.empty(0)
    impulses: Floats = np.empty(0)
    around: Floats = np.empty(0)
    stalled: tuple[int, ...] = ()


def landings(
    drift: Drift, mesh: Mesh, breaks: Floats, speeds: Mapping[Node, Floats] = {}
) -> Landings:
    """For speeds and lags of time alone, and the `speeds` whose values on `mesh` are given."""
    paces = {node: Pace(mesh, speed) for node, speed in speeds.items()}
    first = _carried(drift, mesh, breaks, paces)
    # Each impulse makes a state jump, and so the next generation's inflow.
    jumps = first.impulses
    return _carried(drift, mesh, np.r_[breaks, jumps], paces) if len(jumps) else first


def _carried(drift: Drift, mesh: Mesh, breaks: Floats, paces: dict[Node, Pace]) -> Landings:
    def of_time(node: Node) -> Callable[[Floats], Floats]:
        return lambda times: valuation(drift.model, time=times).rows([node], times.shape)[0]

    found: dict[Node, Landings] = {}
    stalled = []
    for term, role in varied_terms(drift).items():
        assert graph.is_delayed(term)
        if isinstance(role, Look):
            if not follows_states(role.lag):
                found[term] = Landings(_looked_at(of_time(role.lag), mesh.period, breaks))
            continue
        wait = delay_of(drift.model, term.delay)
        if role.speed not in paces:
            if follows_states(role.speed):
                continue
            paces[role.speed] = Pace(mesh, of_time(role.speed)(mesh.times))
        if (pace := paces[role.speed]).still.all():
            stalled.append(role.state)
        elif (pace.speed >= 0).all() and np.isfinite(pace.total):
            earlier = _joined([found[t] for t in role.earlier if t in found], mesh.period)
            law = wait.delay if isinstance(wait, Inside) else wait
            found[term] = _after_wait(pace, law, breaks, earlier)
    return _joined(list(found.values()), mesh.period)._replace(stalled=tuple(sorted(set(stalled))))


def _joined(parts: list[Landings], period: float) -> Landings:
    kinks, impulses, around = (
        merged(np.concatenate([np.empty(0), *(part[k] for part in parts)]), period)
        for k in range(3)
    )
    return Landings(kinks, impulses, around)


def _looked_at(lag: Callable[[Floats], Floats], period: float, breaks: Floats) -> Floats:
    found = latest = readers(lag, period, breaks)
    for _ in range(2):
        if len(found) < 60:
            latest = readers(lag, period, latest)
            found = np.r_[found, latest]
    return found


def _after_wait(pace: Pace, wait: Distribution, breaks: Floats, earlier: Landings) -> Landings:
    lags, masses = wait.atoms()
    fixed = lags[(masses > 0.02) & (lags > 0), None]
    winters = np.unique(pace.marks[:-1][pace.still])
    own = pace.reaching(winters + fixed).ravel()
    layers = pace.mesh.period / 24 * _LAYERS[0 if len(own) < 8 else 2 :]
    around = np.add.outer(own, [*layers, *-layers]).ravel()
    found = Landings(impulses=own, around=around)
    if masses.sum() < 1 - 1e-12:
        # A density must not slip between the points of an element, nor its ends lie in one.
        median, marks = _landmarks(wait)
        few = earlier.impulses if len(earlier.impulses) <= len(marks) else np.empty(0)
        spread = pace.reaching(np.r_[winters, pace.at(few)] + marks[:, None]).ravel()
        if marks.min() < median / 4:
            found = found._replace(kinks=spread)
        else:
            # So narrow a peak is all but an impulse.
            found, fixed = found._replace(impulses=np.r_[own, spread]), np.vstack([fixed, median])
    sources = np.r_[breaks, earlier.kinks], earlier.impulses, earlier.around
    kinks, impulses, around = (pace.exits(times, fixed).ravel() for times in sources)
    return _joined([found, Landings(kinks, impulses, around)], pace.mesh.period)


def _landmarks(wait: Distribution) -> tuple[float, Floats]:
    """The median of the density, and waits from its one end to the other."""
    panels = wait._cut.panels
    lags, masses = (part.ravel() for part in panels.rule())
    order = np.argsort(lags)
    marks = np.interp([1e-10, 1e-3, 0.5, 0.999], masses[order].cumsum() / masses.sum(), lags[order])
    median = float(marks[2])
    return median, np.r_[np.maximum(marks, median / 20), panels.high.max()]
