"""The waits of each row's timed states, as the core's queues take them."""

import math
from functools import lru_cache

import numpy as np

from malcore.waits import Law, Waits, cells_of
from pymal.delays import Distribution, as_distribution
from pymal.language.system import Timed
from pymal.language.terms import law_groups
from pymal.language.values import describe
from pymal.simulation.rows import Rows
from pymal.simulation.weights import delays_by_row
from pymal.symbolic.calculus import evaluate

# Cohorts a wait. The speed is not known in advance, so this is generous for a model in days.
_COHORTS_AT_UNIT_STEP, _FEWEST_COHORTS, _MOST_COHORTS = 128, 128, 2048
# A law's cohorts are all visited in every step, and a broad one blurs them anyway.
_BROAD_COARSENING, _BROAD_VARIATION = 8, 0.5


def waits_for(timed_states: tuple[Timed, ...], rows: Rows, dt: float) -> Waits:
    resolution = round(min(max(_COHORTS_AT_UNIT_STEP / dt, _FEWEST_COHORTS), _MOST_COHORTS))
    numbers: dict[Distribution, int] = {}
    states = [timed.index + k for timed in timed_states for k in range(timed.size)]
    parts, first = [], 0
    for timed in timed_states:
        for wait, entries in law_groups(timed.wait) or [(timed.wait, list(range(timed.size)))]:
            if wait.size > 1:
                lengths, chosen = np.atleast_2d(evaluate([wait], rows.leaf)[0]), np.array([[-1]])
                for extreme in (lengths.min(), lengths.max()):
                    as_distribution(float(extreme), describe(wait, "wait"))
            else:
                delays = [_simplest(delay) for delay in delays_by_row(wait, rows)]
                lengths = np.array([d if isinstance(d, float) else 0.0 for d in delays])[:, None]
                chosen = np.array(
                    [
                        -1 if isinstance(d, float) else numbers.setdefault(d, len(numbers))
                        for d in delays
                    ]
                )[:, None]
            parts.append((first + np.array(entries), lengths, chosen))
        first += timed.size
    shape = (max(len(lengths) for _, lengths, _ in parts), len(states))
    constants, choices = np.empty(shape), np.empty(shape, np.int64)
    for columns, lengths, chosen in parts:
        constants[:, columns], choices[:, columns] = lengths, chosen
    return Waits(states, constants, choices, [_law(d, resolution) for d in numbers], resolution)


def _simplest(delay: float | Distribution) -> float | Distribution:
    return delay if isinstance(delay, float) or delay.reach > 0 else 0.0


@lru_cache(maxsize=64)
def _law(distribution: Distribution, resolution: int) -> Law:
    lags, masses = distribution.atoms()
    cells = cells_of(distribution._beyond_in_cut, distribution._edges_of_cut(), lags, masses)
    ages, chances = cells[:, 0], cells[:, 1]
    mean = -float(distribution.laplace(0.0, derivative=1, cut=True))
    square = float(distribution.laplace(0.0, derivative=2, cut=True))
    variation = 0.0 if len(lags) else math.sqrt(max(square / mean**2 - 1, 0.0))
    coarsening = max(_BROAD_COARSENING * min(variation / _BROAD_VARIATION, 1.0), 1.0)
    young = max(float(ages[np.argmax(chances < 0.9)]), mean / 64)
    return Law(cells, min(young, float(ages[-1])), coarsening / resolution)
