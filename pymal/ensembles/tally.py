"""The statistics of consecutive runs, combined in an order that the call alone decides.

A row's paths are cut into leaves of a fixed size, and the leaves are joined in pairs, as in a
binary counter. Threads, ranks and checkpoints only decide who works out which branch, so none of
them changes a bit of the result.
"""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from pymal.ensembles import sketch
from pymal.ensembles.moments import ENTRIES, moments_of, pooled
from pymal.parameters.fields import Floats
from pymal.simulation.diagnostics import Findings

# A leaf with fewer values than this costs more in Python than in arithmetic.
_LEAF_VALUES = 1 << 19
# Up to this many, a longer leaf is worth its memory: it saves sorting the branches.
_LONG_LEAF_VALUES = 1 << 22


class Layout(NamedTuple):
    """How the runs are cut up and joined.

    Attributes
    ----------
    rows, paths, cells
        Rows of ``vary``, paths a row, and values a path.
    leaf
        Paths a leaf.
    width, points
        Points that a branch keeps, and that a finished row does; 0 if no quantiles are wanted.
    """

    rows: int
    paths: int
    cells: int
    leaf: int
    width: int
    points: int

    @classmethod
    def of(cls, rows: int, paths: int, cells: int, *, quantiles: bool) -> "Layout":
        least = min(_LEAF_VALUES // cells, 1 << 15) // 64 * 64
        if not quantiles:
            return cls(rows, paths, cells, max(least, 64), 0, 0)
        width = max(least // 4 // 64 * 64, 512)
        while True:
            leaf = width * min(max(_LONG_LEAF_VALUES // (cells * width), 1), 4)
            layout = cls(rows, paths, cells, leaf, width, min(paths, sketch.RESULT_POINTS))
            if layout.branch_error <= sketch.BRANCH_ERROR:
                return layout
            width += 64

    @property
    def levels(self) -> int:
        return max((self.paths // self.leaf).bit_length() - 1, 0)

    @property
    def branch_error(self) -> float:
        """From thinning the leaves, and from halvings, of which each pair errs to both sides."""
        return ((self.leaf > self.width) + (self.levels + 1) // 2) / (2 * self.width)

    @property
    def error(self) -> float:
        """That of a finished row's points, as a `sketch.Layer`."""
        if self.points in (0, self.paths):
            return 0.0
        return self.branch_error * (self.paths > self.leaf) + 0.5 / self.points

    def leaf_around(self, run: int) -> range:
        row = run - run % self.paths
        start = run - (run - row) % self.leaf
        return range(start, min(start + self.leaf, row + self.paths))


class Part(NamedTuple):
    """Some runs: finished rows, a branch of one row, or less than a leaf.

    `moments` is (5, rows, cells) and `points` (rows, cells, points). Less than a leaf has no
    moments, and its points are all its values, as (variables, runs, times).
    """

    runs: range
    moments: Floats | None
    points: Floats


def part_of(layout: Layout, runs: range, values: Floats) -> Part:
    """From the (variables, runs, times) values of whole rows, or of runs within one leaf."""
    if len(runs) < len(layout.leaf_around(runs.start)):
        return Part(runs, None, values)
    rows, times = max(len(runs) // layout.paths, 1), values.shape[2]
    paths = len(runs) // rows
    size = min(paths, layout.points if paths == layout.paths else layout.width)
    series = values.reshape(-1, paths, times)
    moments, points = np.empty((ENTRIES, len(series), times)), np.empty((len(series), times, size))
    for which, when in product(
        sketch.blocks(len(series), times * paths), sketch.blocks(times, paths)
    ):
        ordered = series[which, :, when].transpose(0, 2, 1).copy()
        ordered.sort()
        points[which, when] = sketch.thinned([sketch.Layer(paths, 0.0, ordered)], size)
        moments[:, which, when] = moments_of(ordered)
    shape = (len(values), rows, times)
    return Part(
        runs,
        moments.reshape(ENTRIES, *shape).swapaxes(1, 2).reshape(ENTRIES, rows, layout.cells),
        points.reshape(*shape, size).swapaxes(0, 1).reshape(rows, layout.cells, size),
    )


def push(layout: Layout, parts: list[Part], part: Part) -> None:
    """Append the part that comes next, and join whatever it completes."""
    parts.append(part)
    stop = part.runs.stop
    leaf = layout.leaf_around(stop - 1)
    if part.moments is None and stop == leaf.stop and (pieces := _take_from(parts, leaf.start)):
        values = np.concatenate([piece.points for piece in pieces], axis=1)
        parts.append(part_of(layout, leaf, values))
    while len(parts) > 1 and _are_siblings(layout, *parts[-2:]):
        b, a = parts.pop(), parts.pop()
        level = (len(a.runs) // layout.leaf).bit_length()
        points = sketch.halved(a.points[0], b.points[0], level)[None]
        parts.append(Part(range(a.runs.start, stop), _moments([a, b]), points))
    unfinished = len(part.runs) < layout.paths and layout.paths > layout.leaf
    row = range(stop - layout.paths, stop)
    if unfinished and stop % layout.paths == 0 and (branches := _take_from(parts, row.start)):
        layers = [sketch.Layer(len(branch.runs), 0.0, branch.points) for branch in branches]
        parts.append(Part(row, _moments(branches), sketch.thinned(layers, layout.points)))


def _take_from(parts: list[Part], start: int) -> list[Part]:
    """Remove the parts from the one that begins at the run `start`, if there is one."""
    taken = [part for part in parts if part.runs.start >= start]
    if taken[0].runs.start != start:
        return []
    del parts[-len(taken) :]
    return taken


def _are_siblings(layout: Layout, a: Part, b: Part) -> bool:
    size, within_row = len(a.runs), a.runs.start % layout.paths
    return (
        len(b.runs) == size >= layout.leaf
        and within_row % (2 * size) == 0
        and within_row + 2 * size <= layout.paths
    )


def _moments(parts: list[Part]) -> Floats:
    return pooled([(len(part.runs), part.moments) for part in parts if part.moments is not None])


class Tally:
    """All that is known of the consecutive runs `runs`.

    Attributes
    ----------
    moments, points
        Of every row, as in `Part`. Only finished rows are filled in, or take up memory.
    """

    def __init__(self, layout: Layout, start: int = 0) -> None:
        self.layout, self.runs, self.findings = layout, range(start, start), Findings()
        self.moments = np.empty((ENTRIES, layout.rows, layout.cells))
        self.points = np.empty((layout.rows, layout.cells, layout.points))
        self._open: list[Part] = []

    def add(self, parts: Iterable[Part], findings: Findings) -> None:
        paths = self.layout.paths
        for part in parts:
            push(self.layout, self._open, part)
            if len(self._open[-1].runs) >= paths:
                runs, moments, points = self._open.pop()
                rows = slice(runs.start // paths, runs.stop // paths)
                self.moments[:, rows], self.points[rows] = moments, points
            self.runs = range(self.runs.start, part.runs.stop)
        self.findings = self.findings.merged(findings)

    def parts(self) -> list[Part]:
        """What another tally needs to `add`."""
        paths = self.layout.paths
        first, stop = -(-self.runs.start // paths), self.runs.stop // paths
        parts = list(self._open)
        if first < stop:
            runs, rows = range(first * paths, stop * paths), slice(first, stop)
            parts.append(Part(runs, self.moments[:, rows], self.points[rows]))
        return sorted(parts, key=lambda part: part.runs.start)
