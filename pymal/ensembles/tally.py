"""The statistics of consecutive runs, combined along a tree that the call alone decides.

A row's paths are cut into leaves of a fixed size, and the leaves are joined in pairs, as in a
binary counter. Threads, ranks and checkpoints only decide who works out which branch, so none of
them changes a bit of the result.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymal.ensembles import sketch
from pymal.ensembles.moments import ENTRIES, moments_of, pooled
from pymal.parameters.fields import Floats
from pymal.simulation.incidents import Findings

# A leaf with fewer values than this costs more in Python than in arithmetic.
_LEAF_VALUES = 1 << 19


class Layout(NamedTuple):
    """The shape of the tree.

    Attributes
    ----------
    rows, paths, cells
        Rows of ``vary``, paths a row, and values a path.
    leaf
        Paths a leaf, which is also the points that any branch keeps.
    points
        Points that a finished row keeps; 0 if no quantiles are wanted.
    """

    rows: int
    paths: int
    cells: int
    leaf: int
    points: int

    @classmethod
    def of(cls, rows: int, paths: int, cells: int, *, quantiles: bool) -> "Layout":
        leaf = max(min(_LEAF_VALUES // cells, 1 << 15) // 64 * 64, 512 if quantiles else 64)
        layout = cls(rows, paths, cells, leaf, min(paths, sketch.RESULT_POINTS) * quantiles)
        while quantiles and sketch.halving_error(layout.levels, layout.leaf) > sketch.HALVING_ERROR:
            layout = layout._replace(leaf=layout.leaf + 64)
        return layout

    @property
    def levels(self) -> int:
        return max((self.paths // self.leaf).bit_length() - 1, 0)

    @property
    def error(self) -> float:
        """That of a finished row's points, as a `sketch.Layer`."""
        if self.points in (0, self.paths):
            return 0.0
        return sketch.halving_error(self.levels, self.leaf) + 0.5 / self.points

    def leaf_around(self, run: int) -> range:
        row = run - run % self.paths
        start = run - (run - row) % self.leaf
        return range(start, min(start + self.leaf, row + self.paths))


class Part(NamedTuple):
    """Some runs: finished rows, a branch of one row, or less than a leaf.

    `moments` is (5, rows, cells) and `points` (rows, cells, points). Less than a leaf has no
    moments, and its points are all its values, in the order of the paths.
    """

    runs: range
    moments: Floats | None
    points: Floats


def part_of(layout: Layout, runs: range, values: Floats) -> Part:
    """From the (variables, runs, times) values of whole rows, or of runs within one leaf."""
    rows = max(len(runs) // layout.paths, 1)
    by_cell = values.reshape(len(values), rows, -1, values.shape[2]).transpose(1, 0, 3, 2)
    points = by_cell.copy().reshape(rows, layout.cells, -1)
    if len(runs) < len(layout.leaf_around(runs.start)):
        return Part(runs, None, points)
    return _condensed(layout, runs, points)


def _condensed(layout: Layout, runs: range, points: Floats) -> Part:
    flat = points.reshape(-1, points.shape[-1])
    moments = np.empty((ENTRIES, len(flat)))
    for block in sketch.blocks(*flat.shape):
        flat[block].sort()
        moments[:, block] = moments_of(flat[block])
    if not layout.points or (len(runs) >= layout.paths > layout.points):
        points = sketch.thinned([sketch.Layer(len(runs), 0.0, points)], layout.points)
    return Part(runs, moments.reshape(ENTRIES, *points.shape[:2]), points)


def push(layout: Layout, parts: list[Part], part: Part) -> None:
    """Append the part that comes next, and join whatever it completes."""
    parts.append(part)
    stop = part.runs.stop
    leaf = layout.leaf_around(stop - 1)
    if part.moments is None and stop == leaf.stop and (pieces := _take_from(parts, leaf.start)):
        points = np.concatenate([piece.points for piece in pieces], axis=-1)
        parts.append(_condensed(layout, leaf, points))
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
        finished = Part(
            range(first * paths, stop * paths), self.moments[:, first:stop], self.points[first:stop]
        )
        return sorted(self._open + [finished] * (first < stop), key=lambda part: part.runs.start)
