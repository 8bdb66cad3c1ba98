"""The periodic R0 of the Imperial College model with a seasonal capacity: one first call."""

from functools import partial

import numpy as np
from checks import check_close
from large import AMPLITUDE, imperial_model
from measure import Budget, Outcome, timed
from peers import imperial, numba_imperial

import pymal as pm


def yearly_growth(state: np.ndarray, capacity: float, r0: float) -> float:
    """The factor by which a trace of infection grows in Numba, with all bites divided by `r0`."""
    start = state.copy()
    start[:-6] *= 1e-40
    start[: imperial.BITES.size] = np.outer(imperial.SHARES, imperial.WEIGHTS).ravel()
    start[-5:-3] *= 1e-40
    before, after = (
        numba_imperial.solve(start, capacity, AMPLITUDE, 365 * years, 0.25, biting=1 / r0)[-4]
        for years in (12, 13)
    )
    return after / before


def run() -> Outcome:
    model, _, state = imperial_model(seasonal=True)
    r0, seconds = timed(partial(pm.r0, model))
    gap = check_close("growth at the threshold", yearly_growth(state, model.K_0, r0), 1.0, 1e-5)
    note = (
        f"R0 is {r0:.6f}. With bites divided by it, Numba's infection changes {gap:.0e} per year."
    )
    return Outcome([], [note], [Budget("Imperial", "periodic R0", seconds, 30)])
