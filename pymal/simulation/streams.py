"""Seeds, path numbers, and the key of each noise's random streams.

A stream depends on (seed, noise name, path number) and nothing else. The tests pin its bits.
"""

import hashlib
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.errors import InputError, InputTypeError
from pymal.results.base import Seed
from pymal.simulation.resources import as_count

_LAST_PATH = 2**63 - 1
_NO_KEYS = np.empty((0, 4), dtype=np.uint64)


def as_seed(seed: Any) -> Seed | None:
    """A seed that can be kept and used again. A generator gives a new one each time."""
    if seed is None or isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        return int.from_bytes(seed.bytes(16), "little")
    if isinstance(seed, str) and seed.isdecimal():
        return int(seed)  # as an export's attrs hold a large one
    try:
        number = operator.index(seed)
    except TypeError:
        raise InputTypeError(
            f"seed = {seed!r}: give an int, or a SeedSequence or Generator of numpy.random."
        ) from None
    if number < 0:
        raise InputError(f"seed = {seed!r} is negative: give an int of at least 0.")
    return number


def fresh_seed() -> int:
    return operator.index(np.random.SeedSequence().entropy)  # type: ignore[arg-type]


def as_paths(paths: Any) -> range | None:
    if paths is None:
        return None
    numbers = paths if isinstance(paths, range) else range(as_count("paths", paths))
    if (
        not numbers
        or min(numbers[0], numbers[-1]) < 0
        or max(numbers[0], numbers[-1]) >= _LAST_PATH
    ):
        raise InputError(
            f"paths = {paths!r}: give a count, or a range of at least one path number, with none "
            "negative or above 2**63 - 2."
        )
    return numbers


def stream_keys(seed: Seed | None, names: Collection[str]) -> NDArray[np.uint64]:
    if not names:
        return _NO_KEYS
    sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    secret = sequence.generate_state(8).astype("<u4").tobytes()
    keys = (
        hashlib.blake2b(name.encode(errors="surrogatepass"), key=secret, digest_size=32).digest()
        for name in names
    )
    return np.frombuffer(b"".join(keys), dtype="<u8").reshape(-1, 4)
