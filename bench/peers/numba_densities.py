"""Case C with noise by Euler-Maruyama in Numba, one path at a time, with direct sums.

Each ring is stored twice over, newest first, so that a sum is one contiguous dot product.
"""

import numpy as np
from numpy.random import SFC64, Generator

from peers.numba_common import State, compiled, euler_maruyama_step, inlined, per_step
from peers.problem import HISTORY, RATES, Noise, Rates, whole_steps
from peers.weights import Kernel

# From here on BLAS, with its unrolled loads, repays the cost of the call.
_BLAS_LENGTH = 2000


def solve(
    kernels: tuple[Kernel, ...],
    noise: Noise,
    paths: int,
    dt: float,
    times: np.ndarray,
    seed: int,
    *,
    presum_history: bool = False,
) -> np.ndarray:
    """The states at ``times``, evenly spaced from 0, shaped (path, time, state).

    ``presum_history`` takes the part of each sum that lies before the start from a table. That
    saves most in a run no longer than the delays, and needs a constant history.
    """
    out = np.empty((paths, len(times), 4))
    rng, stride = Generator(SFC64(seed)), whole_steps(times[1], dt)
    _paths(rng, *per_step(RATES, noise, dt), *kernels, HISTORY, stride, presum_history, out)
    return out


@inlined
def _push(ring: np.ndarray, head: int, value: float) -> int:
    size = len(ring) // 2
    head = (head if head else size) - 1
    ring[head] = ring[head + size] = value
    return head


@compiled
def _convolve(kernel: Kernel, ring: np.ndarray, head: int, reach: int, older: float) -> float:
    """The weighted sum, where all but the newest ``reach`` values equal ``older``."""
    weights = kernel.weights
    total = older * kernel.beyond[min(reach, len(weights))]
    for span in range(len(kernel.spans)):
        first, stop = kernel.spans[span, 0], min(kernel.spans[span, 1], reach)
        if stop - first >= _BLAS_LENGTH:
            total += np.dot(weights[first:stop], ring[head + first : head + stop])
        else:
            for n in range(np.uint64(first), np.uint64(stop)):
                total += weights[n] * ring[np.uint64(head) + n]
    return total


@compiled
def _paths(
    rng: Generator,
    rates: Rates,
    noise: Noise,
    T1: Kernel,
    T2: Kernel,
    T3: Kernel,
    history: State,
    steps_per_output: int,
    presum_history: bool,
    out: np.ndarray,
) -> None:
    n1, n2, n3 = len(T1.weights), len(T2.weights), len(T3.weights)
    past_G, past_c, past_I = np.empty(2 * n1), np.empty(2 * n2), np.empty(2 * n3)
    I0 = history[2]
    G0 = I0 / (1.0 + I0)
    c0 = history[0] * G0 * T1.beyond[0]
    for path in range(out.shape[0]):
        past_G[:], past_c[:], past_I[:] = G0, c0, I0
        i = j = k = 0
        reach = 0 if presum_history else max(n1, n2, n3)
        y = history
        out[path, 0, 0], out[path, 0, 1], out[path, 0, 2], out[path, 0, 3] = y
        for n in range(1, out.shape[1]):
            for _ in range(steps_per_output):
                S, I = y[0], y[2]
                reach += 1
                i, k = _push(past_G, i, I / (1.0 + I)), _push(past_I, k, I)
                c = S * _convolve(T1, past_G, i, reach, G0)
                j = _push(past_c, j, c)
                D2c, D3I = _convolve(T2, past_c, j, reach, c0), _convolve(T3, past_I, k, reach, I0)
                z = (
                    rng.standard_normal(),
                    rng.standard_normal(),
                    rng.standard_normal(),
                    rng.standard_normal(),
                    rng.standard_normal(),
                )
                y = euler_maruyama_step(y, c, D2c, D3I, rates, noise, z)
            out[path, n, 0], out[path, n, 1], out[path, n, 2], out[path, n, 3] = y
