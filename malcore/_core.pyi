from collections.abc import Iterable
from typing import Any, Self, final

from malcore.plan import Plan

__all__ = ["Stepper"]

@final
class Stepper:
    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def runs(self) -> int: ...
    @property
    def seed(self) -> Any: ...
    def __new__(cls, plan: Plan, states: Iterable[str], seed: Any) -> Self: ...
