import os
from typing import Self, final

from malcore._checks import Owner
from malcore.program import Program

__all__ = ["Kernel"]

@final
class Kernel(Owner):
    @property
    def program(self) -> Program: ...
    @property
    def lanes(self) -> int: ...
    @property
    def native(self) -> bool: ...
    def __new__(
        cls, program: Program, lanes: int, library: str | os.PathLike[str] | None = None
    ) -> Self: ...
