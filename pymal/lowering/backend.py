"""Choosing between the tape and the native kernel."""

import math
import threading
from typing import NamedTuple

from malcore.instructions import Instruction, decode
from malcore.kernel import Kernel
from malcore.program import Program, Section
from malcore.targets import BLOCK_LANES
from pymal.caching import kept_by_arguments
from pymal.errors import InputError
from pymal.lowering.program import Lowered

BACKENDS = ("auto", "tape", "native")

# Seconds for one entry of a looped instruction, or one term of a sum, in one run and in a block.
_ENTRY_SECONDS = {
    "vector": (2e-10, 3e-9),
    "elementary": (2e-9, 6e-8),
    "scalar": (2e-8, 6e-7),
    "table": (2e-8, 6e-7),
    "take": (5e-10, 2e-9),
    "sum": (2e-10, 2e-9),
    "matmul": (1e-10, 2e-9),
    "sparse_product": (1e-9, 3e-9),
}
_LOOP_SECONDS = 5e-9
# A block that outgrows each of these many bytes of cache is slower by the factor.
_CACHES = {48 << 10: 1.6, 1 << 20: 2.5}
_COPIES_OF_A_STATE = 9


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
    tape = rest = 0.0
    for section in set(work.sections):
        times = work.sections.count(section)
        for instruction in decode(program.sections[section]):
            saved, remaining = _instruction_cost(instruction, program, lanes)
            tape += times * saved
            rest += times * remaining
    each = 3e-10 if program.states > BLOCK_LANES else 1e-9
    rest += lanes * (each * program.states * work.passes + 1e-9 * program.noises)
    return Cost(tape, 2e-8 + tape + rest)


def _instruction_cost(
    instruction: Instruction, program: Program, lanes: int
) -> tuple[float, float]:
    """The seconds that compiling would save, and those that would remain."""
    form, size = instruction.form, instruction.size
    if instruction.name == "look_up":
        return 0.0, 1e-8 + 5e-9 * size * lanes
    if form == "combining":
        terms = size * instruction.terms
        if instruction.name == "sparse_product":
            terms = instruction.extents(program.indices)[0]
        return 0.0, _LOOP_SECONDS + terms * _ENTRY_SECONDS[instruction.name][lanes > 1]
    if size > 1:
        seconds = size * _ENTRY_SECONDS[form][lanes > 1]
        return (
            (_LOOP_SECONDS + 0.6 * seconds, 0.4 * seconds) if form == "vector" else (0.0, seconds)
        )
    each_lane = {"vector": 0.0, "elementary": 1e-8 if lanes == 1 else 2e-9}.get(form, 2e-8)
    return 2e-9 if lanes == 1 else 3e-9, lanes * each_lane


def prefers_blocks(lowered: Lowered, work: Work, runs: int) -> bool:
    """For looped code, which one run can vectorise across its groups, and within the cache."""
    program = lowered.program
    used = 8 * BLOCK_LANES * (program.registers + _COPIES_OF_A_STATE * program.states)
    slower = math.prod(factor for size, factor in _CACHES.items() if used > size)
    block, single = (kernels_of(lowered, lanes).cost(work).step for lanes in (BLOCK_LANES, 1))
    return slower * block * math.ceil(runs / BLOCK_LANES) < single * runs


@kept_by_arguments(2)
def kernels_of(lowered: Lowered, lanes: int) -> Kernels:
    return Kernels(lowered.program, lanes)
