"""Telling apart arrays that are too long to print."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


def digest(*arrays: ArrayLike) -> str:
    """A short text that depends on every number in `arrays`, and is the same on any machine."""
    data = b"".join(np.asarray(array, dtype="<f8").tobytes() for array in arrays)
    return hashlib.sha256(data).hexdigest()[:12]
