"""Normals faster than NumPy's: SFC64 kept in registers, and a ziggurat with no branch on the sign.

This goes further than modellers usually do, and shows how much a scalar loop has left to gain.
"""

import math

import numpy as np
from numpy.random import SFC64, Generator

from peers.numba_common import ONE, compiled

_LAYERS = 256
_TAIL_START = 3.6541528853610088


def _layer_edges() -> np.ndarray:
    """Half-widths of the ziggurat's layers of equal area, widest first, then 0."""
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    edges = [area / height, _TAIL_START]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)
_SCALES = _EDGES / 2.0**52


def seeded(seed: int) -> tuple[Generator, np.ndarray]:
    """A generator, and the state of a second, independent one for `fill`."""
    first, second = np.random.SeedSequence(seed).spawn(2)
    return Generator(SFC64(first)), SFC64(second).state["state"]["state"]


@compiled
def _outside_core(rng: Generator, x: float, layer: int) -> float:
    """Finish the 1.5% of draws that fall in a wedge or the tail."""
    if layer == 0:
        while True:
            excess = rng.standard_exponential() / _TAIL_START
            if 2 * rng.standard_exponential() > excess * excess:
                return math.copysign(_TAIL_START + excess, x)
    low, high = _HEIGHTS[layer], _HEIGHTS[layer + ONE]
    if low + rng.random() * (high - low) < math.exp(-x * x / 2):
        return x
    return rng.standard_normal()


@compiled
def fill(rng: Generator, words: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with standard normals, advancing the SFC64 state in ``words``."""
    a, b, c, count = words[0], words[1], words[2], words[3]
    for n in range(len(out)):
        bits = a + b + count
        rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
        a, b, c = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits
        count += ONE
        layer = bits & np.uint64(_LAYERS - 1)
        x = (np.int64(bits) >> 11) * _SCALES[layer]
        out[n] = x if abs(x) < _EDGES[layer + ONE] else _outside_core(rng, x, layer)
    words[0], words[1], words[2], words[3] = a, b, c, count
