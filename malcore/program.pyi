from collections.abc import Iterable, Mapping
from typing import Final, Self, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from malcore._checks import Owner

__all__ = [
    "ARRAY_OPCODES",
    "INSTRUCTION_WORDS",
    "Bank",
    "Port",
    "Program",
    "Section",
    "channel_of",
    "channel_sum",
    "channel_value",
    "clock",
    "phase_stride",
    "present_weight",
    "variant",
]

INSTRUCTION_WORDS: Final[int]
ARRAY_OPCODES: Final[Mapping[str, int]]

class Bank:
    REGISTERS: Final[int]
    CLOCK: Final[int]
    NOISE: Final[int]
    STATE: Final[int]
    RESULT: Final[int]
    DELAYED: Final[int]
    PRESENT: Final[int]
    CHANNELS: Final[int]

class Section:
    STAGE: Final[int]
    FIRST: Final[int]
    RECORD: Final[int]
    NOISY: Final[int]
    OBSERVE: Final[int]
    OUTPUTS: Final[int]
    AFTER_STEP: Final[int]
    PACE: Final[int]
    STEADY: Final[int]
    TRANSFER: Final[int]
    DRIVERS: Final[int]
    PAST: Final[int]
    SETUP: Final[int]
    JUMPS: Final[int]

class Port:
    SPEED: Final[int]
    MORTALITY: Final[int]
    INFLOW: Final[int]
    RELEASED: Final[int]
    PASSING: Final[int]
    COUNT: Final[int]

def variant(section: int, *, present: bool) -> int: ...
def channel_of(bank: int) -> int: ...
def channel_sum(channel: int) -> tuple[int, int]: ...
def channel_value(channel: int) -> tuple[int, int]: ...
def present_weight(entry: int) -> tuple[int, int]: ...
def clock(*, inside: bool) -> tuple[int, int]: ...
def phase_stride(bank: int) -> int: ...

@final
class Program(Owner):
    @property
    def states(self) -> int: ...
    @property
    def parameters(self) -> int: ...
    @property
    def persistent(self) -> int: ...
    @property
    def registers(self) -> int: ...
    @property
    def noises(self) -> int: ...
    @property
    def channels(self) -> int: ...
    @property
    def outputs(self) -> int: ...
    @property
    def sections(self) -> tuple[NDArray[np.int32], ...]: ...
    @property
    def signs(self) -> int: ...
    @property
    def timed(self) -> int: ...
    @property
    def ports(self) -> range: ...
    @property
    def lasting(self) -> range: ...
    @property
    def widths(self) -> tuple[int, ...]: ...
    @property
    def indices(self) -> NDArray[np.int32]: ...
    @property
    def digest(self) -> str: ...
    def __new__(
        cls,
        sections: Iterable[ArrayLike],
        *,
        states: int,
        parameters: int,
        persistent: int,
        registers: int,
        noises: int,
        channels: int,
        outputs: int,
        widths: Iterable[int] | None = None,
        indices: ArrayLike = (),
        signs: int = 0,
        timed: int = 0,
        drivers: int = 0,
    ) -> Self: ...
