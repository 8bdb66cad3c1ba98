"""A summary's progress in a file, saved at intervals and on SIGTERM."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymal.ensembles.moments import ENTRIES
from pymal.ensembles.sketch import BRANCH_ERROR, RESULT_POINTS
from pymal.ensembles.tally import Layout, Part, Tally
from pymal.errors import FileFormatError, InputError, InputTypeError
from pymal.results.archive import Path, read_archive, write_archive
from pymal.results.base import Seed
from pymal.simulation.diagnostics import Findings, Incident
from pymal.simulation.restart.identity import Identity, difference
from pymal.simulation.streams import as_seed

# Seconds between saves: short at first, so that even a short job gets somewhere.
SHORTEST_GAP, LONGEST_GAP = 1.0, 60.0
# The most of a job's time that saving may take.
SAVING_SHARE = 0.02


class Checkpoint:
    """One call's file. Nothing is written before `resume` has accepted what was there.

    Attributes
    ----------
    seed, simd
        Those of the work in the file; None if there is none.
    gap
        Seconds from the last save to the next.
    """

    def __init__(self, path: Path) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"checkpoint = {path!r} is not a path: give a file's name.")
        self._path = os.path.expanduser(os.fsdecode(path))
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            raise InputError(f"checkpoint = {self._path!r} is not a file: give a file's name.")
        self.seed: Seed | None = None
        self.simd: str | None = None
        self.gap = SHORTEST_GAP
        self._began = self._saved_at = time.monotonic()
        self._saved_runs = -1
        self._header: dict[str, Any] = {}
        self._stored: Any = None
        if os.path.exists(self._path):
            self._stored = read_archive(self._path, kind="checkpoint")
            with self._reading():
                self.seed, self.simd = as_seed(self._stored["seed"]), str(self._stored["simd"])

    def resume(self, layout: Layout, identity: Identity) -> Tally:
        """The work that the file holds, which must be of this call. Empty if there is no file."""
        self._header["identity"] = dict(identity)
        stored, self._stored = self._stored, None
        if self.simd is None:
            return Tally(layout)
        with self._reading():
            what = difference(identity, stored["identity"])
        if what:
            raise InputError(
                f"checkpoint = {self._path!r} belongs to another run, which differs in {what}. It "
                "was left as it is: repeat that call, or give another path."
            )
        with self._reading():
            tally = _tally(layout, stored)
        self._saved_runs = len(tally.runs)
        return tally

    def start(self, tally: Tally, seed: Seed | None, simd: str) -> None:
        """A new file is written at once, to keep a drawn seed and to show if it cannot be."""
        self._header |= {"seed": seed, "simd": simd}
        self.save(tally)

    def save_if_due(self, tally: Tally) -> None:
        if time.monotonic() >= self._saved_at + self.gap:
            self.save(tally)

    def save(self, tally: Tally) -> None:
        if len(tally.runs) == self._saved_runs:
            return
        start, found = time.monotonic(), tally.findings
        content = {
            "layout": tally.layout._asdict(),
            "negative_runs": found.negative_runs,
            "first_negative": found.negative and found.negative._asdict(),
            "fastest_rate": found.fastest,
            "parts": [part._asdict() for part in tally.parts()],
        }
        write_archive(self._path, self._header | content, kind="checkpoint")
        self._saved_at, self._saved_runs = time.monotonic(), len(tally.runs)
        wanted = min(max((self._saved_at - self._began) / 4, SHORTEST_GAP), LONGEST_GAP)
        # An empty file's time says little about the cost of the next.
        self.gap = max(wanted, (self._saved_at - start) / SAVING_SHARE * bool(tally.runs))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise FileFormatError(
                f"checkpoint = {self._path!r} is damaged ({type(error).__name__}: {error!s:.200}). "
                "It was left as it is: remove it, or give another path, to start again."
            ) from error


def _tally(wanted: Layout, stored: Any) -> Tally:
    layout = Layout(**stored["layout"])
    if not (
        all(type(number) is int for number in layout)
        and layout[:3] == wanted[:3]
        and 0 < layout.leaf <= 1 << 20
        and bool(wanted.width) <= layout.width <= layout.leaf * bool(wanted.width)
        and bool(wanted.points) <= layout.points <= layout.paths * bool(wanted.points)
        and layout.error <= BRANCH_ERROR + 0.5 / RESULT_POINTS
    ):
        raise ValueError(f"{layout} does not suit the call")
    tally = Tally(layout)
    for entry in stored["parts"]:
        part = Part(**entry)
        _check_part(layout, part, tally.runs.stop)
        tally.add([part], Findings())
    first = None if stored["first_negative"] is None else Incident(**stored["first_negative"])
    negative = stored["negative_runs"]
    if negative not in range(bool(first), len(tally.runs) * bool(first) + 1) or (
        first and not (first.run in tally.runs and all(type(n) is int and n >= 0 for n in first))
    ):
        raise ValueError("its count of negative paths is impossible")
    tally.findings = Findings(len(tally.runs), negative, first, None, float(stored["fastest_rate"]))
    return tally


def _check_part(layout: Layout, part: Part, start: int) -> None:
    size, within_row, shape = len(part.runs), start % layout.paths, part.points.shape
    if part.moments is None:
        fits = start < start + size < layout.leaf_around(start).stop
        fits &= len(shape) == 3 and (shape[1], shape[0] * shape[2]) == (size, layout.cells)
    else:
        rows = max(size // layout.paths, 1)
        if size >= layout.paths:
            width, fits = layout.points, not within_row and not size % layout.paths
        else:
            whole = size in [layout.leaf << level for level in range(layout.levels + 1)]
            fits = whole and not within_row % size and within_row + size < layout.paths
            width = layout.width
        fits &= part.moments.shape == (ENTRIES, rows, layout.cells)
        fits &= shape == (rows, layout.cells, width)
    expected = range(start, min(start + size, layout.rows * layout.paths))
    if not (fits and part.runs == expected and part.points.dtype == np.float64):
        raise ValueError(f"its part from run {start} does not fit")


@contextmanager
def sigterm_deferred(notify: Callable[[], None]) -> Iterator[None]:
    """Within the block SIGTERM only calls `notify`. It has its usual effect on leaving.

    Only the main thread can catch a signal, and a handler set from C could not be put back.
    """
    previous = signal.getsignal(signal.SIGTERM)
    if previous is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = False

    def note(number: int, frame: object) -> None:
        nonlocal received
        received = True
        notify()

    signal.signal(signal.SIGTERM, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
        if received:
            signal.raise_signal(signal.SIGTERM)
