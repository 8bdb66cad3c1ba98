"""Case A for 4,096 values of beta: RK4, dt 0.5, 3,650 days, 11 outputs."""

from functools import partial

import numpy as np
from checks import check_close, check_reference
from measure import Comparison, Outcome, best_times, compile_note, compile_time, per_step_note
from ours import seirs, simulate, states
from peers import numba_rk4
from peers.problem import CASE_A, RATES

DT = 0.5
TIMES = np.linspace(0, 3650, 11)
# From below the threshold up to case A itself.
BETAS = np.linspace(0.1, RATES.beta, 4096)


def run() -> Outcome:
    ours = partial(simulate, seirs("case_a"), DT, vary={"beta": BETAS})
    start = np.array([0.0, DT])
    ours(start, backend="tape")
    compiles = {
        "native": compile_time(partial(ours, start, backend="native")),
        "Numba": compile_time(partial(numba_rk4.solve, BETAS[:1], DT, start)),
    }
    calls = {backend: partial(ours, TIMES, backend=backend) for backend in ("tape", "native")}
    peer = partial(numba_rk4.solve, BETAS, DT, TIMES)

    rows = peer()
    check_reference("Numba", rows[-1], TIMES, CASE_A, 1e-8)
    gap = 0.0
    for label, call in calls.items():
        result = states(call())
        check_reference(label, result[-1], TIMES, CASE_A, 1e-7)
        gap = max(gap, check_close(f"{label} against Numba", result, rows, 1e-7))

    tape, native, numba = best_times(calls | {"Numba RK4": peer}, repeats=5)
    return Outcome(
        [Comparison("sweep", tape, numba), Comparison("sweep", native, numba, 2)],
        [
            f"Every row agrees with Numba's within {gap:.1e}.",
            per_step_note(len(BETAS) * TIMES[-1] / DT, tape, native, numba),
            compile_note(compiles),
        ],
    )
