from typing import Final, Self, final

from numpy.typing import ArrayLike

from malcore._checks import Owner
from malcore.tree import Tree

__all__ = ["TREE_LEAF", "TREE_ORDER", "Weights"]

TREE_LEAF: Final[int]
TREE_ORDER: Final[int]

@final
class Weights(Owner):
    @property
    def phases(self) -> int: ...
    @property
    def terms(self) -> float: ...
    @property
    def reach(self) -> int: ...
    @property
    def reaches(self) -> list[int]: ...
    @property
    def has_tree(self) -> bool: ...
    def __new__(
        cls,
        present: ArrayLike,
        taps: ArrayLike,
        values: ArrayLike,
        tree: Tree | None = None,
        owners: ArrayLike | None = None,
    ) -> Self: ...
