"""The Imperial College model, 1,056 states: ten seasonal years, RK4, dt 0.25, the last state."""

from functools import partial

import numpy as np
from checks import check_relative
from large import AMPLITUDE, imperial_model, imperial_vector
from measure import (
    Budget,
    Comparison,
    Outcome,
    best_times,
    compile_note,
    compile_time,
    per_step_note,
    timed,
)
from ours import simulate
from peers import numba_imperial

DT, DAYS = 0.25, 3650.0


def run() -> Outcome:
    model, history, start = imperial_model(seasonal=True)
    ours = partial(simulate, model, DT, history=history)
    peer = partial(numba_imperial.solve, start, model.K_0, AMPLITUDE, dt=DT)
    _, first_day = timed(partial(ours, np.array([1.0])))
    compiles = {
        "native": compile_time(partial(ours, np.array([1.0]), backend="native")),
        "Numba": compile_time(partial(peer, 1)),
    }
    calls = {name: partial(ours, np.array([DAYS]), backend=name) for name in ("tape", "native")}

    expected = peer(DAYS)
    gap = max(
        check_relative(f"{label} against Numba", imperial_vector(call()), expected, 1e-8)
        for label, call in calls.items()
    )

    tape, native, numba = best_times(calls | {"Numba RK4": partial(peer, DAYS)}, repeats=7)
    return Outcome(
        [Comparison("Imperial", tape, numba, 1), Comparison("Imperial", native, numba, 2)],
        [
            f"Every state agrees with Numba's within {gap:.1e}, relative.",
            per_step_note(DAYS / DT, tape, native, numba),
            compile_note(compiles),
        ],
        [
            Budget("Imperial", "the first day, in a new process", first_day, 0.3),
            Budget("Imperial", "compiling the native kernel", compiles["native"], 3),
        ],
    )
