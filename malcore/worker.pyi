from typing import Any, Final, Self, final

import numpy as np
from numpy.typing import NDArray

from malcore.plan import Plan

__all__ = ["FIRST_SIGN_STATE", "INCIDENT_COLUMNS", "Worker", "failed", "stray_lag", "survey"]

FIRST_SIGN_STATE: Final[int]
INCIDENT_COLUMNS: Final[int]

@final
class Worker:
    @property
    def plan(self) -> Plan: ...
    @property
    def halted(self) -> bool: ...
    @property
    def progress(self) -> float: ...
    def __new__(cls, plan: Plan) -> Self: ...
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

def survey(
    first: int, incidents: NDArray[np.int64], fastest: NDArray[np.float64]
) -> tuple[int, tuple[int, int, int] | None, tuple[int, int, int] | None, float]: ...
def stray_lag(
    first: int, incidents: NDArray[np.int64]
) -> tuple[int, float, float, float] | None: ...
def failed(incidents: NDArray[np.int64]) -> NDArray[np.bool_]: ...
