import numpy as np
from numpy.typing import NDArray

__all__ = ["ascending", "grid_position"]

def ascending(times: NDArray[np.float64]) -> bool: ...
def grid_position(t: float, t0: float, dt: float) -> float: ...
