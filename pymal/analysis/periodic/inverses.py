"""Solving the sparse linear equations of a periodic model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymal.analysis.periodic.cyclic import Cyclic
from pymal.analysis.periodic.mesh import require_room
from pymal.errors import LimitError
from pymal.limits import MAX_PERIODIC_ENTRIES
from pymal.parameters.fields import Floats

_CROWD = 12
"""An equation with more variables than this makes the LU of a large system fill in."""


def require_room_to_factorise(system: Cyclic) -> None:
    """The factors hold at least some ten blocks for each variable and element."""
    require_room(10 * system.width * system.mesh.size * system.mesh.order)


def factorised(matrix: Any) -> Any:
    """A sparse LU that keeps to the diagonal if it can, so that small values keep their digits."""
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), diag_pivot_thresh=0.01)


def inverse(system: Cyclic, matrix: Any) -> Callable[[Floats], Floats]:
    """A function that solves with `matrix`, which is laid out as those of `system` are.

    Where many groups mix, the mixing is left out of the LU and brought in by iteration.
    """
    crowded = system.links.sum(axis=1) > _CROWD
    if system.width <= 2 * _CROWD or not crowded.any():
        solve: Callable[[Floats], Floats] = factorised(matrix).solve
        return solve
    n, times = system.size, system.mesh.size
    crowded = np.r_[crowded[:n], np.zeros(len(system.transits), dtype=bool), crowded[n:]]
    mixing = matrix.tocoo(copy=True)
    mixing.data *= crowded[mixing.row // times] & (mixing.row // times != mixing.col // times)
    mixing = mixing.tocsr()
    mixing.eliminate_zeros()
    within = factorised(matrix - mixing).solve
    return lambda right: _gmres(lambda vector: vector + within(mixing @ vector), within(right))


def _gmres(apply: Callable[[Floats], Floats], right: Floats) -> Floats:
    """GMRES for an operator of size about 1.

    Unlike SciPy's it stops on the backward error, as it must when the matrix is all but singular.
    """
    most = min(400, MAX_PERIODIC_ENTRIES // len(right))
    size = np.linalg.norm(right)
    if not size:
        return right
    basis, hessenberg = np.empty((most + 1, len(right))), np.zeros((most + 1, most))
    basis[0] = right / size
    for k in range(1, most + 1):
        vector = apply(basis[k - 1])
        for _ in range(2):
            parts = basis[:k] @ vector
            hessenberg[:k, k - 1] += parts
            vector -= parts @ basis[:k]
        hessenberg[k, k - 1] = length = np.linalg.norm(vector)
        basis[k] = vector / (length or 1.0)
        if k % 4 == 0 or length < 1e-14:
            rotation, triangle = np.linalg.qr(hessenberg[: k + 1, :k], mode="complete")
            weights = np.linalg.solve(triangle[:k] + 1e-300 * np.eye(k), rotation[0, :k])
            if not abs(rotation[0, k]) > 1e-13 * np.linalg.norm(weights):
                found: Floats = size * weights @ basis[:k]
                return found
    raise LimitError(
        "The periodic equations of so many mixing groups could not be solved within the limit of "
        f"{most} iterations. Use fewer groups."
    )
