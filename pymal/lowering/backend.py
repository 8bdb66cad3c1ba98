"""Choosing between the tape and the native kernel."""

import threading
from typing import NamedTuple

from malcore.instructions import operations_in
from malcore.kernel import Kernel
from malcore.program import Program, Section
from pymal.caching import kept_by_arguments
from pymal.errors import InputError
from pymal.lowering.program import Lowered

BACKENDS = ("auto", "tape", "native")


class Work(NamedTuple):
    """What one step of a method does: the sections that it runs, and its passes over the states."""

    sections: tuple[int, ...]
    passes: int


class Cost(NamedTuple):
    """Rough seconds for one step of a block: the part that compiling would save, and all of it."""

    tape: float
    step: float


class Kernels:
    """The kernels of one program and lane count.

    ``"auto"`` compiles once the time that the tape has cost, this run included, matches the
    compile time. It then never loses more than a factor of two to the best choice in hindsight,
    and thousands of short runs earn their kernel as one long run does.
    """

    def __init__(self, program: Program, lanes: int) -> None:
        self._tape = Kernel(program, lanes)
        self._native: Kernel | None = None
        self._lock = threading.Lock()
        self._looked_in_cache = False
        self._cannot_compile = False
        self._seconds_lost = 0.0
        hot = program.sections[: Section.SETUP]
        self._compile_seconds = 0.1 + 8e-4 * sum(map(len, {c.tobytes(): c for c in hot}.values()))
        self._costs: dict[Work, Cost] = {}

    def cost(self, work: Work) -> Cost:
        if (cost := self._costs.get(work)) is None:
            cost = self._costs[work] = _cost(self._tape.program, self._tape.lanes, work)
        return cost

    def choose(self, backend: str, tape_seconds: float) -> Kernel:
        """The kernel for runs that would spend `tape_seconds` on the tape."""
        if backend == "tape":
            return self._tape
        if self._native is None:
            with self._lock:
                self._seconds_lost += tape_seconds
                self._native = self._native or self._find_native(insist=backend == "native")
        return self._native or self._tape

    def _find_native(self, *, insist: bool) -> Kernel | None:
        from malcore import native

        due = self._seconds_lost > self._compile_seconds and not self._cannot_compile
        program, lanes = self._tape.program, self._tape.lanes
        if insist or due or not self._looked_in_cache:
            self._looked_in_cache = True
            if cached := native.cached_kernel(program, lanes):
                return cached
        if not (insist or due):
            return None
        try:
            return native.compiled_kernel(program, lanes)
        except native.NativeUnavailable as error:
            self._cannot_compile = True
            if insist:
                raise InputError(
                    f"backend='native' cannot be used: {error}. backend='tape' gives the same "
                    "results without a compiler."
                ) from error
            return None


def _cost(program: Program, lanes: int, work: Work) -> Cost:
    operations = [
        op for section in work.sections for op in operations_in(program.sections[section])
    ]
    calls = sum(op.form in ("scalar", "table") for op in operations)
    elementary = sum(op.form == "elementary" for op in operations)
    tape = (2e-9 if lanes == 1 else 3e-9) * len(operations)
    each_lane = 2e-8 * calls + 1e-9 * (program.states * work.passes + program.noises)
    each_lane += (1e-8 if lanes == 1 else 2e-9) * elementary
    return Cost(tape, 2e-8 + tape + lanes * each_lane)


@kept_by_arguments(2)
def kernels_of(lowered: Lowered, lanes: int) -> Kernels:
    return Kernels(lowered.program, lanes)
