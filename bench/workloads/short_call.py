"""The fixed cost of a warm call, as a fit pays it: ten RK4 steps of case A, 11 outputs."""

from functools import partial
from itertools import count

import numpy as np
from accuracy import BETA
from checks import check_close
from measure import Comparison, Outcome, best_times
from ours import seirs, simulate, states
from peers import numba_rk4

DT = 0.5
TIMES = np.arange(11) * DT


def run() -> Outcome:
    model = seirs("case_a")
    peer = partial(numba_rk4.solve, BETA, DT, TIMES)
    nudges = count(1)

    def with_new_beta() -> object:
        return simulate(model.replace(beta=BETA[0] + 1e-12 * next(nudges)), DT, TIMES)

    calls = {"same model": partial(simulate, model, DT, TIMES), "new beta each call": with_new_beta}
    for label, call in calls.items():
        check_close(label, states(call()), peer()[0], 1e-9)

    *ours, numba = best_times(calls | {"Numba RK4": peer}, repeats=9, batch=200)
    return Outcome([Comparison("short call", timing, numba, as_cost=True) for timing in ours], [])
