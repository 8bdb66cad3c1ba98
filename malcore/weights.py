"""From the law of a lag to weights on the stored values of a channel.

A ring of one phase stores each step's start, and is interpolated linearly. One of three stores a
step's start, middle and end, and is interpolated by the parabola through them. Within the step
being taken it has only the start and the present value, and borrows the curvature of the step
before. The weights are the exact integrals of these interpolants against the law. Lags here are
in steps.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from malcore.delay import TREE_LEAF, Weights
from malcore.grid import grid_position
from malcore.tree import PARABOLA, plan_tree

Floats = NDArray[np.float64]

# In place of a source phase: the channel's value at the very time of the look-up.
_PRESENT = -1

# Weights this far below a later one are the foot of a steep flank, and below its rounding error.
_NEGLIGIBLE = 1e-17


def cells_per_step(phases: int) -> int:
    """How finely `build_weights` wants a density: three phases look back from half steps too."""
    return 2 if phases == 3 else 1


def build_weights(
    phases: int, lags: Floats, masses: Floats, cells: Floats, *, direct: bool = False
) -> Weights:
    """The weights for point `masses` at `lags`, plus a density.

    Row j of `cells` holds the density's integrals against 1, x and x**2 over cell j of lags,
    with x going from 0 to 1 across it. `direct` forbids the tree.
    """
    sparse: dict[tuple[int, int, int], float] = defaultdict(float)
    for lag, mass in zip(lags.tolist(), masses.tolist(), strict=True):
        for target in range(phases):
            for back, source, weight in _point_weights(phases, lag, target):
                sparse[target, back, source] += mass * weight
    present = np.array([sparse.pop((target, 0, _PRESENT), 0.0) for target in range(phases)])
    # Without a density, a long lag must not cost an array of its length.
    if len(cells) == 0 and len(sparse) < 1000:
        taps = sorted(key for key, weight in sparse.items() if weight)
        return Weights(present, np.reshape(taps, (-1, 3)), [sparse[key] for key in taps])

    steps = max(len(cells) // cells_per_step(phases), int(lags.max(initial=0.0))) + 3
    weights = np.zeros((steps, phases, phases))
    if len(cells):
        present += (_add_linear_density if phases == 1 else _add_parabolic_density)(weights, cells)
        size = np.abs(weights).max(axis=(1, 2))
        weights[size < _NEGLIGIBLE * np.maximum.accumulate(size[::-1])[::-1]] = 0.0
    for (target, back, source), weight in sparse.items():
        weights[back, target, source] += weight
    tree = None if direct else plan_tree(weights)
    by_target = (weights if tree is None else weights[:TREE_LEAF]).swapaxes(0, 1)
    return Weights(present, np.argwhere(by_target), by_target[by_target != 0], tree)


def lag_weights(phases: int, lags: Floats) -> Weights:
    """The weights of a channel in which each entry has its own constant lag."""
    distinct, which = np.unique(lags, return_inverse=True)
    rows = [
        (number, target, *tap)
        for target in range(phases)
        for number, lag in enumerate(distinct.tolist())
        for tap in sorted(_point_weights(phases, lag, target))
        if tap[-1]
    ]
    table = np.array(rows)
    (numbers, targets, _, sources), values = table[:, :-1].astype(np.int64).T, table[:, -1]
    now = sources == _PRESENT
    present = np.zeros((len(distinct), phases))
    present[numbers[now], targets[now]] = values[now]
    # Each (target, entry) takes the run of rows that its lag has for that target.
    runs = (targets * len(distinct) + numbers)[~now]
    wanted = (np.arange(phases)[:, None] * len(distinct) + which).ravel()
    firsts = np.searchsorted(runs, wanted)
    counts = np.searchsorted(runs, wanted, side="right") - firsts
    chosen = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    taps = table[~now][chosen]
    owners = np.repeat(np.tile(np.arange(len(lags)), phases), counts)
    return Weights(present[which], taps[:, 1:-1], taps[:, -1], owners=owners)


def _point_weights(phases: int, lag: float, target: int) -> Iterator[tuple[int, int, float]]:
    """(steps back, source phase, weight) for one lag, seen from one phase of a step."""
    lag = grid_position(lag, 0.0, 0.5) / 2
    if 1.0 - lag == 1.0:
        yield 0, _PRESENT, 1.0
        return
    if phases == 1:
        whole = math.floor(lag)
        yield whole, 0 if whole else _PRESENT, 1.0 - (lag - whole)
        yield whole + 1, 0, lag - whole
        return
    position = target / 2 - lag
    step = math.floor(position)
    theta = position - step
    if theta == 0 and target > 0:
        # On a grid point the channel may jump. A step's end takes the value from before it, and
        # its middle the mean of both sides.
        yield 1 - step, 2, target / 2
        yield -step, 0, 1.0 - target / 2
    elif step < 0:
        for source, (a, b, c) in enumerate(PARABOLA):
            yield -step, source, a + theta * (b + theta * c)
    else:
        yield from _current_step_weights(target, 1.0, theta, theta * theta)


def _current_step_weights(
    target: int, mass: float, first: float, second: float
) -> Iterator[tuple[int, int, float]]:
    """Weights for a mass in the current step, whose position there has these two moments."""
    now = target / 2
    yield 0, _PRESENT, first / now
    yield 0, 0, mass - first / now
    bend = 2.0 * (second - now * first)
    yield from ((1, 0, bend), (1, 1, -2.0 * bend), (1, 2, bend))


def _add_linear_density(weights: Floats, cells: Floats) -> Floats:
    """Add the density's weights, and return those of the present value."""
    nearer = cells[:, 0] - cells[:, 1]
    weights[1 : len(cells), 0, 0] += nearer[1:]
    weights[1 : len(cells) + 1, 0, 0] += cells[:, 1]
    return nearer[:1]


def _add_parabolic_density(weights: Floats, cells: Floats) -> Floats:
    present = np.zeros(3)
    mass, first, second = cells.T
    for half in (0, 1):
        # A cell that covers this half of a step does so backwards: theta = end - x / 2.
        end = (half + 1) / 2
        moments = (mass, end * mass - first / 2, end * end * mass - end * first + second / 4)
        for target in range(3):
            # Cell j covers this half of the step that lies (j - skew) / 2 steps back.
            skew = target - 1 - half
            for source, coefficients in enumerate(PARABOLA):
                terms = zip(coefficients, moments, strict=True)
                past = sum(c * moment[skew + 2 :: 2] for c, moment in terms)
                weights[1 : 1 + np.size(past), target, source] += past
            if 0 <= skew < len(cells):
                current = _current_step_weights(target, *(moment[skew] for moment in moments))
                for back, source, weight in current:
                    if source == _PRESENT:
                        present[target] += weight
                    else:
                        weights[back, target, source] += weight
    return present
