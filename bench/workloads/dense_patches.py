"""Ross-Macdonald in 300 patches that all mix: one year, RK4, dt 0.25, one product a stage."""

from functools import partial

import numpy as np
from checks import check_close
from large import Patches, simulate_patches
from measure import Budget, Comparison, Outcome, best_times, compile_note, compile_time, timed
from peers import numpy_patches

DT, DAYS, PATCHES = 0.25, 365.0, 300
PRODUCTS = 4 * round(DAYS / DT)


def run() -> Outcome:
    mixing, m, x = numpy_patches.landscape(PATCHES, dense=True)
    ours = partial(simulate_patches, Patches(mixing=mixing, m=m), x, dt=DT)
    first, first_call = timed(partial(ours, DAYS))
    compiles = {"native": compile_time(partial(ours, DT, backend="native"))}
    calls = {backend: partial(ours, DAYS, backend=backend) for backend in ("tape", "native")}

    def products() -> None:
        out = np.empty(PATCHES)
        for _ in range(PRODUCTS):
            np.dot(mixing, m, out)

    expected = numpy_patches.solve(mixing, m, x, DAYS, DT)
    results = {"first call": first} | {label: call() for label, call in calls.items()}
    gap = max(check_close(label, result, expected, 1e-9) for label, result in results.items())

    tape, native, numpy = best_times(calls | {"its products in NumPy": products}, repeats=7)
    return Outcome(
        [Comparison("dense patches", timing, numpy, 2, as_cost=True) for timing in (tape, native)],
        [
            f"It agrees with RK4 in NumPy within {gap:.1e}. A year takes {PRODUCTS:,} products.",
            compile_note(compiles),
        ],
        [Budget("dense patches", "the first call, in a new process", first_call, 1)],
    )
