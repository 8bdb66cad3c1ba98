"""Case A with noise by Euler-Maruyama in Numba, one path at a time.

NumPy's normals are drawn where they are used: filling a buffer first is slower, and so is float32.
"""

import numpy as np
from numpy.random import Generator

from peers import ziggurat
from peers.numba_common import ZERO, compiled, euler_maruyama_step, following, per_step
from peers.problem import HISTORY, RATES, SURVIVALS, Noise, Rates, lags, whole_steps


def solve(
    noise: Noise, paths: int, dt: float, times: np.ndarray, seed: int, *, own_normals: bool = False
) -> np.ndarray:
    """The states at ``times``, evenly spaced from 0, shaped (path, time, state).

    ``own_normals`` replaces NumPy's ``standard_normal`` by the one in peers/ziggurat.py.
    """
    out = np.empty((paths, len(times), 4))
    rng, words = ziggurat.seeded(seed)
    rates, noise = per_step(RATES, noise, dt)
    stride = whole_steps(times[1], dt)
    _paths(rng, words if own_normals else None, rates, noise, lags(dt), stride, out)
    return out


@compiled
def _paths(
    rng: Generator,
    words: np.ndarray | None,
    rates: Rates,
    noise: Noise,
    lag: tuple[int, int, int],
    steps_per_output: int,
    out: np.ndarray,
) -> None:
    p1, p2, p3 = SURVIVALS
    n1, n2, n3 = lag
    past_G, past_c, past_I = np.empty(n1), np.empty(n2), np.empty(n3)
    drawn = np.empty((steps_per_output, 5))
    G0 = p1 * HISTORY[2] / (1.0 + HISTORY[2])
    for path in range(out.shape[0]):
        past_G[:], past_c[:], past_I[:] = G0, p2 * HISTORY[0] * G0, p3 * HISTORY[2]
        i = j = k = ZERO
        y = HISTORY
        out[path, 0, 0], out[path, 0, 1], out[path, 0, 2], out[path, 0, 3] = y
        for n in range(1, out.shape[1]):
            # Numba settles the tests of `words` when it compiles.
            if words is not None:
                ziggurat.fill(rng, words, drawn.ravel())
            for s in range(steps_per_output):
                if words is not None:
                    z = drawn[s, 0], drawn[s, 1], drawn[s, 2], drawn[s, 3], drawn[s, 4]
                else:
                    z = (
                        rng.standard_normal(),
                        rng.standard_normal(),
                        rng.standard_normal(),
                        rng.standard_normal(),
                        rng.standard_normal(),
                    )
                S, I = y[0], y[2]
                c, D2c, D3I = S * past_G[i], past_c[j], past_I[k]
                past_G[i], past_c[j], past_I[k] = p1 * I / (1.0 + I), p2 * c, p3 * I
                i, j, k = following(i, n1), following(j, n2), following(k, n3)
                y = euler_maruyama_step(y, c, D2c, D3I, rates, noise, z)
            out[path, n, 0], out[path, n, 1], out[path, n, 2], out[path, n, 3] = y
