from collections.abc import Iterable, Mapping, Sequence
from typing import Final, NamedTuple, Self, final

from numpy.typing import ArrayLike

from malcore._checks import Owner
from malcore.delay import Weights
from malcore.kernel import Kernel
from malcore.waits import Waits

__all__ = [
    "COHORT_COLUMNS",
    "METHODS",
    "STREAM_KEY_WORDS",
    "STREAM_STATE_WORDS",
    "TIMED_COLUMNS",
    "ChannelSettings",
    "Method",
    "Plan",
]

COHORT_COLUMNS: Final[int]
TIMED_COLUMNS: Final[int]
METHODS: Final[Mapping[str, Method]]
STREAM_KEY_WORDS: Final[int]
STREAM_STATE_WORDS: Final[int]

class Method(NamedTuple):
    phases: int
    takes_noise: bool

class ChannelSettings(NamedTuple):
    depth: int
    hazard: int
    rescaled: bool
    hazards: int = 1
    inner: tuple[int, ...] = ...

@final
class Plan(Owner):
    @property
    def kernel(self) -> Kernel: ...
    @property
    def runs(self) -> int: ...
    @property
    def kept(self) -> int: ...
    @property
    def snapshot_size(self) -> int: ...
    @property
    def windows(self) -> tuple[int, ...]: ...
    @property
    def capacities(self) -> tuple[int, ...]: ...
    @property
    def worker_bytes(self) -> int: ...
    def __new__(
        cls,
        kernel: Kernel,
        method: str,
        t0: float,
        dt: float,
        first_step: int,
        last_step: int,
        times: ArrayLike,
        kept: ArrayLike,
        rows: int,
        paths: range,
        parameters: ArrayLike,
        initial: ArrayLike,
        past: ArrayLike,
        sampled_states: ArrayLike,
        samples: ArrayLike,
        tables: Iterable[ArrayLike],
        weights: Iterable[Weights],
        weights_index: ArrayLike,
        channels: Iterable[ChannelSettings],
        stream_noise: ArrayLike,
        stream_keys: ArrayLike,
        substeps: int,
        nonnegative: ArrayLike,
        on_negative: str,
        stop_on_failure: bool,
        jump_steps: Iterable[int],
        until: int,
        rescaling: tuple[Sequence[int], int, int] | None,
        snapshot_step: int,
        varied: tuple[ArrayLike, ArrayLike] | None = None,
        waits: Waits | None = None,
    ) -> Self: ...
