"""Ross-Macdonald with parasites that ripen with the weather: the problem, and SciPy's answer.

Incubating and infectious mosquitoes die at one rate. So if Y is the share in either state, X the
integral of the speed and M that of the death rate, the infectious share is Y(s) exp(M(s) - M(t)),
where X(s) = X(t) - 1. Results hold I_h, E_m and I_m along their last axis.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

YEAR = 365.0
M, B, C, R = 8.0, 0.5, 0.15, 0.01
# No mosquito is infected at the start.
FIRST_PREVALENCE = 0.1
TIMES = YEAR * np.arange(11)
# 64 mean temperatures by 64 seasonal swings, in degrees.
MEANS, SWINGS = (grid.ravel() for grid in np.mgrid[20:28:64j, 0:4:64j])
# No parasite ripens in fewer days.
_SHORTEST = 9.0


def traits(celsius: float) -> tuple[float, float, float]:
    """The biting rate, the death rate and the speed, between 14.7 and 34.4 degrees."""
    return (
        0.000203 * celsius * (celsius - 11.7) * np.sqrt(42.3 - celsius),
        -np.log((0.0367 - 0.000828 * celsius) * celsius + 0.522),
        0.000111 * celsius * (celsius - 14.7) * np.sqrt(34.4 - celsius),
    )


def by_scipy(mean: float, swing: float, times: np.ndarray) -> np.ndarray:
    """One row by the method of steps, with a root search for each time of infection."""
    pieces, reached = [], []

    def infectious(ripened: float, died: float) -> float:
        if ripened <= 1:
            return 0.0
        piece = pieces[np.searchsorted(reached, ripened - 1)]
        entry = brentq(lambda s: piece(s)[2] - (ripened - 1), piece.t_min - 0.1, piece.t_max + 0.1)
        _, infected, _, died_then = piece(entry)
        return infected * np.exp(died_then - died)

    def slopes(t: float, y: np.ndarray) -> list[float]:
        a, mu, speed = traits(mean + swing * np.cos(2 * np.pi * t / YEAR))
        people = M * a * B * infectious(y[2], y[3]) * (1 - y[0]) - R * y[0]
        return [people, a * C * y[0] * (1 - y[1]) - mu * y[1], speed, mu]

    y = [FIRST_PREVALENCE, 0.0, 0.0, 0.0]
    for start in np.arange(0, times[-1] + 1, _SHORTEST):
        span = (start, start + _SHORTEST)
        run = solve_ivp(slopes, span, y, "DOP853", rtol=1e-11, atol=1e-13, dense_output=True)
        y = run.y[:, -1]
        pieces.append(run.sol)
        reached.append(y[2])
    people, infected, ripened, died = np.transpose([pieces[int(t // _SHORTEST)](t) for t in times])
    ripe = np.array(list(map(infectious, ripened, died)))
    return np.stack([people, infected - ripe, ripe], axis=-1)
