"""The Imperial College model for 32 carrying capacities: ten seasonal years, RK4, dt 0.25."""

from functools import partial

import numpy as np
from checks import check_relative
from large import AMPLITUDE, imperial_model, imperial_vector
from measure import Comparison, Outcome, Timing, best_times, per_step_note
from ours import simulate
from peers import numba_imperial

DT, DAYS, ROWS = 0.25, 3650.0, 32
# Numba's runs are separate and take equally long, so these stand for all.
PEER_ROWS = (0, 9, 22, 31)


def run() -> Outcome:
    model, history, start = imperial_model(seasonal=True)
    capacities = model.K_0 * np.geomspace(1, 4, ROWS)
    ours = partial(simulate, model, DT, np.array([DAYS]), history, vary={"K_0": capacities})
    calls = {backend: partial(ours, backend=backend) for backend in ("tape", "native")}

    def peer() -> list[np.ndarray]:
        return [numba_imperial.solve(start, capacities[i], AMPLITUDE, DAYS, DT) for i in PEER_ROWS]

    expected, gap = np.array(peer()), 0.0
    for label, call in calls.items():
        solution = call()
        rows = np.array([imperial_vector(solution, row) for row in PEER_ROWS])
        gap = max(gap, check_relative(f"{label} against Numba", rows, expected, 1e-8))

    tape, native, some = best_times(calls | {"Numba": peer}, repeats=2)
    numba = Timing(f"{ROWS} Numba runs", some.seconds * ROWS / len(PEER_ROWS))
    return Outcome(
        [
            Comparison("Imperial sweep", tape, numba),
            Comparison("Imperial sweep", native, numba, 2.5),
        ],
        [
            f"Numba is timed on {len(PEER_ROWS)} rows and scaled. They agree within {gap:.1e}.",
            per_step_note(ROWS * DAYS / DT, tape, native, numba),
        ],
    )
