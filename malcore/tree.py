"""Planning long weights as a tree, so that a step's cost barely depends on their length.

Time is cut into aligned spans of LEAF, 2 LEAF, 4 LEAF... steps. Where the weights that join a
source span to a target span follow one polynomial in the lag, the source is needed only through
ORDER moments and its effect on the target is a polynomial: one small matrix then does the work of
a span squared. Elsewhere both spans are halved, down to leaves, which are joined exactly.

Every weight that a polynomial replaces is checked against its true value. No running sum is
kept, so errors neither build up nor outlive the values that caused them.

Products here go through einsum, whose sums do not depend on the number of BLAS threads.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from malcore.delay import TREE_LEAF as LEAF
from malcore.delay import TREE_ORDER as ORDER

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

RELATIVE_ERROR = 1e-10
"""Each weight is kept to this fraction of itself..."""

FLANK_ERROR = 1e-12
"""...plus this fraction of the largest later weight, though never so much that its sign is lost."""

PARABOLA = ((1.0, -3.0, 2.0), (0.0, 4.0, -4.0), (0.0, -1.0, 2.0))
"""Coefficients of 1, theta, theta**2 in the interpolation from a step's start, middle and end."""

_EVEN, _ODD = 1, 2
_CHECKED_AT_ONCE = 1 << 20


class Couplings(NamedTuple):
    """Matrices [source, target] from the span `offsets` back, for targets of these parities."""

    offsets: Integers
    parities: Integers
    matrices: Floats


class Tree(NamedTuple):
    """The matrices of engine/tree.pxi, each indexed [input, output]."""

    reach: int
    analyse: Floats  # a leaf's values to its moments
    merge: Floats  # two spans' moments to their parent's
    split: Floats  # a parent's polynomial to that of each half
    synthesise: Floats  # a leaf's polynomial to its values
    far: list[Couplings]  # moments to polynomials, a level at a time
    near: Couplings  # values to values


def plan_tree(weights: Floats) -> Tree | None:
    """The tree for `weights` [lag, target phase, source phase] from lag LEAF on.

    None if summing them directly is as cheap.
    """
    steps, phases, _ = weights.shape
    terms = np.count_nonzero(weights[LEAF:])
    if terms < 2 * LEAF * phases**2:
        return None
    levels = 1 + max(0, round(math.log2(min(6 * math.sqrt(steps), steps / 4) / LEAF)))
    top = LEAF << (levels - 1)
    # Padded so that index top + lag exists for every lag that two spans can span.
    padded = np.zeros((steps + 4 * top, phases, phases))
    padded[top + LEAF : top + steps] = weights[LEAF:]
    size = np.abs(padded).max(axis=(1, 2))
    flank = FLANK_ERROR * np.maximum.accumulate(size[::-1])[::-1]
    occupied = np.concatenate([[0], np.cumsum(size > 0)])

    offsets = np.arange(steps // top + 2)
    parities = np.full(len(offsets), _EVEN | _ODD)
    far: list[Couplings] = []
    for level in reversed(range(levels)):
        span = LEAF << level
        first = top + (offsets - 1) * span + 1
        filled = occupied[first + 2 * span - 1] - occupied[first]
        offsets, parities, first, filled = (
            a[filled > 0] for a in (offsets, parities, first, filled)
        )
        fitted = filled == 2 * span - 1
        fitted[fitted], coefficients = _fit(padded, flank, first[fitted], span)
        matrices = np.einsum("bk,kji->bji", coefficients, _lag_to_spans())
        far.insert(0, Couplings(offsets[fitted], parities[fitted], matrices))
        offsets, parities = offsets[~fitted], parities[~fitted]
        if level:
            offsets, parities = _halve(offsets)

    side = LEAF * phases
    cost = (2 * ORDER * side + 4 * ORDER**2 + _uses(parities) * side**2) / LEAF
    cost += sum(_uses(c.parities) * ORDER**2 / (LEAF << level) for level, c in enumerate(far))
    # A term of a matrix product takes about half the time of a term of the direct sum.
    if cost > 2 * terms:
        return None
    lags = top + offsets[:, None, None] * LEAF + np.arange(LEAF) - np.arange(LEAF)[:, None]
    near = padded[lags].transpose(0, 1, 4, 2, 3).reshape(-1, side, side)
    while len(far) > 1 and len(far[-1].offsets) == 0:
        far.pop()
    reach = int(np.flatnonzero(size)[-1]) - top
    return Tree(reach, *_transfers(phases), far, Couplings(offsets, parities, near))


def _uses(parities: Integers) -> float:
    """How many of these couplings apply to a target span, on average."""
    return float(np.sum(np.where(parities == _EVEN | _ODD, 1.0, 0.5)))


def _halve(offsets: Integers) -> tuple[Integers, Integers]:
    """The couplings between the halves of spans that lie `offsets` apart."""
    halves: dict[int, int] = {}
    for offset in offsets.tolist():
        for half, parity in ((-1, _EVEN), (0, _EVEN | _ODD), (1, _ODD)):
            if (child := 2 * offset + half) >= 0:
                halves[child] = halves.get(child, 0) | parity
    return np.array(list(halves), dtype=np.int64), np.array(list(halves.values()), dtype=np.int64)


def _fit(
    padded: Floats, flank: Floats, first: Integers, span: int
) -> tuple[NDArray[np.bool_], Floats]:
    """Which runs of lags from `first` follow a polynomial, and the coefficients of those."""
    good = np.zeros(len(first), dtype=bool)
    coefficients = np.zeros((len(first), ORDER))
    if len(first):
        basis, projection = _lag_basis(span, padded.shape[1])
        group = max(1, _CHECKED_AT_ONCE // basis.shape[1])
        for start in range(0, len(first), group):
            chosen = slice(start, start + group)
            lags = first[chosen, None] + np.arange(2 * span - 1)
            true = padded[lags]
            coefficients[chosen] = np.einsum("bn,kn->bk", true.reshape(len(lags), -1), projection)
            error = np.einsum("bk,kn->bn", coefficients[chosen], basis).reshape(true.shape) - true
            size = np.abs(true)
            allowed = RELATIVE_ERROR * size + np.minimum(flank[lags][..., None, None], size / 2)
            good[chosen] = (np.abs(error) <= allowed).all(axis=(1, 2, 3))
    return good, coefficients[good]


def _source_rule(phases: int) -> tuple[Floats, Floats]:
    """Points in a step, and for each stored phase the weights that integrate against its basis."""
    if phases == 1:
        return np.zeros(1), np.ones((1, 1))
    nodes, masses = legendre.leggauss(ORDER // 2 + 1)
    theta = (nodes + 1) / 2
    return theta, np.array([(a + theta * (b + theta * c)) * masses / 2 for a, b, c in PARABOLA])


def _chebyshev(x: Floats) -> Floats:
    return np.asarray(chebyshev.chebvander(x, ORDER - 1), dtype=np.float64)


@cache
def _lag_basis(span: int, phases: int) -> tuple[Floats, Floats]:
    """The weights that each Chebyshev polynomial in the lag gives, and their least-squares dual."""
    theta, rule = _source_rule(phases)
    lags = np.arange(1 - span, span)[:, None, None] + np.arange(phases)[:, None] / 2 - theta
    basis = np.einsum("ltgk,sg->klts", _chebyshev(lags / span), rule).reshape(ORDER, -1)
    inverse = np.linalg.inv(np.einsum("jn,kn->jk", basis, basis))
    dual: Floats = np.einsum("jk,kn->jn", inverse, basis)
    return basis, dual


@cache
def _interpolation() -> tuple[Floats, Floats]:
    """Chebyshev points, and the matrix [coefficient, point] that interpolates values there."""
    points = np.asarray(chebyshev.chebpts1(ORDER), dtype=np.float64)
    return points, np.asarray(np.linalg.inv(_chebyshev(points)), dtype=np.float64)


@cache
def _lag_to_spans() -> Floats:
    """[k, j, i] such that T_k((target - source) / 2) sums T_j(source) T_i(target) times these."""
    points, inverse = _interpolation()
    values = _chebyshev((points - points[:, None]) / 2)
    expanded: Floats = np.einsum("js,it,stk->kji", inverse, inverse, values)
    # Those of total degree above k are rounding error, and the engine skips them.
    k, j, i = np.indices(expanded.shape)
    expanded[i + j > k] = 0.0
    return expanded


@cache
def _transfers(phases: int) -> tuple[Floats, Floats, Floats, Floats]:
    theta, rule = _source_rule(phases)
    steps = np.arange(LEAF)[:, None]
    sources = _chebyshev(2 * (steps + theta) / LEAF - 1)
    analyse = np.einsum("ngk,sg->nsk", sources, rule).reshape(-1, ORDER)
    synthesise = _chebyshev(2 * (steps + np.arange(phases) / 2) / LEAF - 1).reshape(-1, ORDER).T
    points, inverse = _interpolation()
    # [half, coefficient on the half, polynomial of the parent]
    halves = np.stack(
        [np.einsum("cp,pk->ck", inverse, _chebyshev((points + side) / 2)) for side in (-1, 1)]
    )
    return analyse, halves.reshape(-1, ORDER), halves.swapaxes(1, 2), synthesise
