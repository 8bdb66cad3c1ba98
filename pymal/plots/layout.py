"""Where a diagram's boxes, arrows and labels go. Points are complex numbers, in inches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import groupby, product
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Points: TypeAlias = NDArray[np.complex128]
Link: TypeAlias = tuple[str, str]

_MOST_COLUMNS = 9
_ROW = 1.25
_BETWEEN_PARTS = 0.4
_STUB = 0.42
_ALONG = np.linspace(0, 1, 121)
# What each fault costs an arrow or a label, in inches of detour.
_HIDDEN, _CROWDED = 100.0, 0.5


class Box(NamedTuple):
    """An upright rectangle. `size` is its width + 1j height."""

    centre: complex
    size: complex

    def holds(self, points: Points, margin: float) -> NDArray[np.bool_]:
        away, reach = points - self.centre, self.size / 2 + margin * (1 + 1j)
        return (np.abs(away.real) < reach.real) & (np.abs(away.imag) < reach.imag)

    def points(self) -> Points:
        """A mesh over it."""
        across, up = np.linspace(-0.5, 0.5, 13), np.linspace(-0.5, 0.5, 3)[:, None]
        mesh: Points = self.centre + across * self.size.real + 1j * up * self.size.imag
        return mesh.ravel()


def parts(names: Sequence[str], links: Iterable[Link]) -> list[list[str]]:
    """The sets of names that links join, such as people and mosquitoes, in the given order."""
    first = {name: index for index, name in enumerate(names)}
    for link in links:
        low, high = sorted(first[name] for name in link)
        first = {name: low if index == high else index for name, index in first.items()}
    return [list(part) for _, part in groupby(sorted(names, key=first.__getitem__), first.get)]


def _feeders(names: Sequence[str], links: Sequence[Link]) -> dict[str, list[str]]:
    """For each name, those that lead to it, leaving out the links that close a cycle."""
    onward = {name: [b for b in names if (name, b) in links] for name in names}
    feeders: dict[str, list[str]] = {name: [] for name in names}
    seen = set()
    for root in names:
        path = [] if root in seen else [root]
        while path:
            seen.add(here := path[-1])
            if not onward[here]:
                path.pop()
            elif (there := onward[here].pop(0)) not in path:
                feeders[there].append(here)
                if there not in seen:
                    path.append(there)
    return feeders


def cells(names: Sequence[str], links: Sequence[Link]) -> dict[str, complex]:
    """A column + 1j row for each name of one part, so that most links go one column onwards."""
    feeders = _feeders(names, links)
    column: dict[str, int] = {}
    for name in TopologicalSorter(feeders).static_order():
        column[name] = max((column[feeder] + 1 for feeder in feeders[name]), default=0)
    row: dict[str, float] = {}
    for index in range(max(column.values()) + 1):
        members = [name for name in names if column[name] == index]
        wish = {name: np.mean([row[f] for f in feeders[name]] or [0]) for name in members}
        top = np.mean(list(wish.values())) - (len(members) - 1) / 2
        members.sort(key=wish.__getitem__)
        row |= {name: float(top + k) for k, name in enumerate(members)}
    return _folded({name: complex(column[name], row[name] - min(row.values())) for name in names})


def _folded(grid: Mapping[str, complex]) -> dict[str, complex]:
    """A long part winds to and fro, and ends on the side where it began, so that it can close."""
    columns = max(cell.real for cell in grid.values()) + 1
    height = max(cell.imag for cell in grid.values()) + 1
    bands = 1 if columns <= _MOST_COLUMNS else 2 * np.ceil(columns / (2 * _MOST_COLUMNS))
    width = np.ceil(columns / bands)
    folded = {}
    for name, cell in grid.items():
        band, column = divmod(cell.real, width)
        folded[name] = complex(
            width - 1 - column if band % 2 else column, cell.imag + band * height
        )
    return folded


class Sheet:
    """One part of a diagram. Each arrow and label takes the clearest place that is left."""

    def __init__(self, grid: Mapping[str, complex], size: complex, gap: float) -> None:
        self.boxes = {
            name: Box(complex(cell.real * (size.real + gap), -cell.imag * _ROW), size)
            for name, cell in grid.items()
        }
        self._lines: Points = np.empty(0, complex)
        self._labels: list[Box] = []

    def arrow(self, source: str | None, target: str | None) -> Points:
        """The points of a new arrow. None is outside."""
        if source is None:
            assert target is not None
            options = [(cost, line[::-1]) for cost, line in self._stubs(target, (-1, 1j, -1j, 1))]
        elif target is None:
            options = list(self._stubs(source, (-1j, 1j, 1, -1)))
        else:
            options = list(self._loops(source) if source == target else self._arcs(source, target))
        best, chosen = np.inf, options[0][1]
        for cost, line in sorted(options, key=lambda option: option[0]):
            if cost < best and (total := cost + self._clashes(line, (source, target))) < best:
                best, chosen = total, line
        self._lines = np.append(self._lines, chosen)
        return chosen

    def label(self, line: Points, size: complex) -> complex:
        """The centre of a new label beside an arrow."""
        options = []
        for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.95, 0.05):
            at = int(share * (len(line) - 1))
            heading = line[at + 1] - line[at]
            normal = 1j * heading / abs(heading)
            clear = (abs(normal.real) * size.real + abs(normal.imag) * size.imag) / 2 + 0.06
            for side in (normal, -normal):
                box = Box(line[at] + clear * side, size)
                cost = abs(share - 0.5) - 0.02 * (2 * side.imag + side.real)
                cost += _HIDDEN * self._covered(box.points(), ())
                cost += _CROWDED * box.holds(self._lines, 0.04).sum()
                # A label near another arrow could be read as that arrow's.
                cost += 0.02 * (box.holds(self._lines, 0.16).sum() - box.holds(line, 0.16).sum())
                options.append((cost, box))
        self._labels.append(min(options, key=lambda option: option[0])[1])
        return self._labels[-1].centre

    def corners(self) -> tuple[complex, complex]:
        """The lower left and upper right of all that is on the sheet, with a margin."""
        boxes = [*self.boxes.values(), *self._labels]
        points = np.concatenate([self._lines, *(box.points() for box in boxes)])
        margin = _BETWEEN_PARTS / 2 * (1 + 1j)
        low = complex(points.real.min(), points.imag.min())
        return low - margin, complex(points.real.max(), points.imag.max()) + margin

    def _covered(self, points: Points, own: Sequence[str | None]) -> int:
        others = [box for name, box in self.boxes.items() if name not in own]
        return sum(bool(box.holds(points, 0.07).any()) for box in (*others, *self._labels))

    def _clashes(self, line: Points, own: Sequence[str | None]) -> float:
        """A crossing costs a little, and running along another arrow a lot."""
        distances = np.abs(line[:, None] - self._lines[::2]).min(axis=1, initial=np.inf)
        beside = np.abs(np.gradient(line))[distances < 0.11].sum()
        return float(_HIDDEN * self._covered(line, own) + 20 * _CROWDED * beside)

    def _curve(self, source: str, target: str, pulls: tuple[complex, complex]) -> Points:
        """A Bezier curve between two boxes, less what lies inside them."""
        start, end = self.boxes[source], self.boxes[target]
        u, v = _ALONG, 1 - _ALONG
        line = v**2 * (1 + 2 * u) * start.centre + u**2 * (1 + 2 * v) * end.centre
        line = line + 3 * u * v * (v * pulls[0] + u * pulls[1])
        outside: Points = line[~(start.holds(line, 0.03) | end.holds(line, 0.03))]
        return outside

    def _arcs(self, source: str, target: str) -> Iterator[tuple[float, Points]]:
        span = self.boxes[target].centre - self.boxes[source].centre
        normal = 1j * span / abs(span)
        for bend in (0, *np.outer([0.3, 0.55, 0.85, 1.15, 1.5, 1.9, 2.4, 3], [1, -1]).flat):
            for lead in (0.3, 0.08):
                pulls = (bend * normal + lead * span, bend * normal - lead * span)
                # Deaths go below, so arcs prefer to go above.
                cost = abs(bend) - 0.5 * bend * normal.imag - 0.1 * lead
                yield cost, self._curve(source, target, pulls)
        # As a last resort, wind between the boxes.
        for first, second in product(np.linspace(-3, 3, 13), repeat=2):
            pulls = (first * normal + 0.3 * span, second * normal - 0.3 * span)
            yield _HIDDEN / 2 + abs(first) + abs(second), self._curve(source, target, pulls)

    def _loops(self, name: str) -> Iterator[tuple[float, Points]]:
        size = self.boxes[name].size
        for rank, side in enumerate((1j, -1j, -1, 1)):
            for reach in (0.55, 0.85):
                out = side * (reach + 0.67 * (size.imag if side.imag else size.real))
                pulls = (out + 1j * side * reach, out - 1j * side * reach)
                yield 0.1 * rank + reach, self._curve(name, name, pulls)

    def _stubs(self, name: str, sides: Sequence[complex]) -> Iterator[tuple[float, Points]]:
        centre, size = self.boxes[name]
        for rank, side in enumerate(sides):
            for slant in (0, 1, -1) if side.imag else (0,):
                heading = side + 0.6 * slant
                edge = complex((side.real + 0.7 * slant) * size.real, side.imag * size.imag) / 2
                line = centre + edge + heading / abs(heading) * np.linspace(0.03, _STUB, 21)
                yield 0.1 * rank + 0.15 * abs(slant), line
