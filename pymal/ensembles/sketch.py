"""Quantiles from a few of the paths' values, with a bound on the error in rank.

A layer stands for some paths by sorted values of equal weight. Its error bounds the gap between
its distribution function and theirs, whatever the values are. Layers side by side have at most
the weighted mean of their errors, and thinning them to m points adds at most 1 / (2 m).

The 0.5% that `Summary.quantile` promises is spent so: 0.2% on the branches within a call, 0.1% on
thinning its result, up to 0.14% on merging results, and the rest on interpolation.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymal.ensembles.moments import quietly
from pymal.parameters.fields import Floats

BRANCH_ERROR = 0.002
RESULT_POINTS = 500
_MERGED_ERROR = 0.0044
# Values worked on at once: few enough to stay in cache.
_BLOCK_VALUES = 1 << 17


class Layer(NamedTuple):
    """`points` is sorted along its last axis. Its other axes are the same in all layers."""

    paths: int
    error: float
    points: Floats


def blocks(cells: int, width: int) -> Iterator[slice]:
    step = max(1, _BLOCK_VALUES // width)
    return (slice(start, start + step) for start in range(0, cells, step))


def halved(a: Floats, b: Floats, level: int) -> Floats:
    """Every other one of the points of two (cells, points) arrays of equal weight.

    It errs by at most 1 / (2 points), and to one side only, which changes from level to level.
    """
    result = np.empty_like(a)
    for block in blocks(len(a), 2 * a.shape[1]) if a.size else ():
        both = np.concatenate([a[block], b[block]], axis=1)
        both.sort()
        result[block] = both[:, level % 2 :: 2]
    return result


def thinned(layers: Sequence[Layer], size: int) -> Floats:
    """`size` points of equal weight that stand for all of `layers`."""
    paths, first = sum(layer.paths for layer in layers), layers[0].points
    targets = (np.arange(size) + 0.5) / max(size, 1)
    if len(layers) == 1 or not size:
        taken: Floats = first.take((targets * first.shape[-1]).astype(np.intp), axis=-1)
        return taken
    result = np.empty((math.prod(first.shape[:-1]), size))
    for block, values, weights in _interleaved(layers):
        result[block] = values.reshape(-1)[_search(weights.cumsum(axis=1) / paths, targets)]
    return result.reshape(*first.shape[:-1], size)


def compacted(layers: Sequence[Layer]) -> list[Layer]:
    """Fewer layers for the same paths.

    Only layers of like weight are joined, so a path is thinned only a few times in any order of
    merging, and each time spends an eighth of the error that is left.
    """
    kept: list[Layer] = []
    waiting = sorted(layers, key=lambda layer: layer.paths)
    while waiting:
        alike = sum(_magnitude(layer) <= _magnitude(waiting[0]) for layer in waiting)
        group, waiting = waiting[:alike], waiting[alike:]
        paths = sum(layer.paths for layer in group)
        error = sum(layer.paths * layer.error for layer in group) / paths
        size = math.ceil(4 / max(_MERGED_ERROR - error, 1e-9))
        if sum(layer.points.shape[-1] for layer in group) >= 2 * size:
            joined = Layer(paths, error + 0.5 / size, thinned(group, size))
        elif len(group) > 1 and not error:
            points = np.concatenate([layer.points for layer in group], axis=-1)
            joined = Layer(paths, 0.0, np.sort(points))
        else:
            kept += group
            continue
        waiting = sorted([joined, *waiting], key=lambda layer: layer.paths)
    return kept


def _magnitude(layer: Layer) -> int:
    return layer.paths.bit_length() // 2


@quietly()
def quantiles_of(layers: Sequence[Layer], low: Floats, high: Floats, q: Floats) -> Floats:
    """Shaped ``(len(q), *low.shape)``. With every path kept, this is ``numpy.quantile``."""
    paths = sum(layer.paths for layer in layers)
    result = np.empty((low.size, len(q)))
    for block, inner, weights in _interleaved(layers):
        middles = (weights.cumsum(axis=1) - weights / 2 - 0.5) / max(paths - 1, 1)
        positions = np.pad(middles.clip(0, 1), [(0, 0), (1, 1)], constant_values=(0, 1))
        values = np.column_stack([low.reshape(-1)[block], inner, high.reshape(-1)[block]])
        after = _search(positions, q)
        before = after - (after % positions.shape[1] > 0)
        a, b = values.reshape(-1)[before], values.reshape(-1)[after]
        start, end = positions.reshape(-1)[before], positions.reshape(-1)[after]
        share = np.where(end > start, (q - start) / (end - start), 1).clip(0, 1)
        mixed = np.clip(a * (1 - share) + b * share, a, b)
        result[block] = np.where(share == 1, b, np.where(share == 0, a, mixed))
    result[np.isnan(high).reshape(-1)] = np.nan
    return result.T.reshape(len(q), *low.shape)


def _interleaved(layers: Sequence[Layer]) -> Iterator[tuple[slice, Floats, Floats]]:
    """A block of cells at a time: all the points in order, and the paths that each stands for."""
    sizes = [layer.points.shape[-1] for layer in layers]
    weights = np.repeat([layer.paths / n for layer, n in zip(layers, sizes, strict=True)], sizes)
    flat = [layer.points.reshape(-1, n) for layer, n in zip(layers, sizes, strict=True)]
    for block in blocks(len(flat[0]), len(weights)):
        values = np.concatenate([points[block] for points in flat], axis=1)
        order = values.argsort(kind="stable")
        yield block, np.take_along_axis(values, order, axis=1), weights[order]


def _search(rising: Floats, targets: Floats) -> Any:
    """The flat index of each row's first entry that reaches each target."""
    found = np.array([row.searchsorted(targets) for row in rising])
    width = rising.shape[1]
    return np.minimum(found, width - 1) + width * np.arange(len(rising))[:, None]
