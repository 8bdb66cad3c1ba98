import os
from collections.abc import Iterable, Sequence
from typing import Any, Final, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from malcore.tree import Tree

TREE_LEAF: Final[int]
TREE_ORDER: Final[int]

def simd_level() -> str: ...
def simd_levels() -> tuple[str, ...]: ...
def ascending(times: NDArray[np.float64]) -> bool: ...
def survey(
    first: int, incidents: NDArray[np.int64], fastest: NDArray[np.float64]
) -> tuple[int, tuple[int, int, int] | None, tuple[int, int, int] | None, float]: ...
def grid_position(t: float, t0: float, dt: float) -> float: ...

class Bank:
    REGISTERS: Final[int]
    CLOCK: Final[int]
    NOISE: Final[int]
    STATE: Final[int]
    RESULT: Final[int]
    DELAYED: Final[int]
    OWN: Final[int]
    CHANNELS: Final[int]

class Section:
    STAGE: Final[int]
    FIRST: Final[int]
    RECORD: Final[int]
    EULER: Final[int]
    OBSERVE: Final[int]
    OUTPUTS: Final[int]
    AFTER_STEP: Final[int]
    SETUP: Final[int]
    JUMPS: Final[int]

@final
class Program:
    states: int
    parameters: int
    persistent: int
    registers: int
    noises: int
    channels: int
    outputs: int
    sections: tuple[NDArray[np.int32], ...]
    digest: str
    def __init__(
        self,
        sections: Iterable[ArrayLike],
        *,
        states: int,
        parameters: int,
        persistent: int,
        registers: int,
        noises: int,
        channels: int,
        outputs: int,
    ) -> None: ...

@final
class Kernel:
    program: Program
    lanes: int
    native: bool
    def __init__(
        self, program: Program, lanes: int, library: str | os.PathLike[str] | None = None
    ) -> None: ...

@final
class Filter:
    phases: int
    terms: float
    reach: int
    has_tree: bool
    def __init__(
        self, own: ArrayLike, taps: ArrayLike, weights: ArrayLike, tree: Tree | None = None
    ) -> None: ...

@final
class Plan:
    kernel: Kernel
    runs: int
    kept: int
    snapshot_size: int
    windows: tuple[int, ...]
    worker_bytes: int
    def __init__(
        self,
        kernel: Kernel,
        *,
        phases: int,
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
        filters: Iterable[Filter],
        filter_index: ArrayLike,
        channels: ArrayLike,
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
    ) -> None: ...

@final
class Worker:
    plan: Plan
    halted: bool
    progress: float
    def __init__(self, plan: Plan) -> None: ...
    def assign(
        self,
        first: int,
        values: NDArray[Any],
        incidents: NDArray[Any],
        fastest: NDArray[Any],
        snapshots: NDArray[Any] | None = None,
        restored: NDArray[Any] | None = None,
    ) -> None: ...
    def work(self, steps: int) -> bool: ...

@final
class Stepper:
    states: tuple[str, ...]
    runs: int
    seed: Any
    def __init__(self, plan: Plan, states: Iterable[str], seed: Any) -> None: ...
