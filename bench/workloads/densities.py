"""Case C, with delay densities years long, and five noises: dt 0.1, 1,000 days, 256 paths."""

from functools import partial

import numpy as np
from checks import check_reference, check_same_law
from measure import (
    Comparison,
    Outcome,
    Timing,
    best_times,
    compile_note,
    compile_time,
    per_step_note,
)
from ours import seirs, simulate, states
from peers import numba_densities, weights
from peers.problem import CASE_C, NO_NOISE, NOISE

DT, FINE_DT, PATHS, PEER_PATHS = 0.1, 0.01, 256, 16
TIMES = np.linspace(0, 1000, 101)
# Euler's own error on day 730 is 1.3e-6 at dt 0.1, and falls in proportion to dt.
EULER_ERROR_PER_DT = 2e-5


def run() -> Outcome:
    kernels = weights.case_c(DT)
    peer = partial(numba_densities.solve, kernels, dt=DT, times=TIMES, seed=2)
    ours = partial(simulate, seirs("case_c", NOISE), paths=PATHS, seed=1)
    setups = {
        "pymal's weights": compile_time(partial(ours, DT, TIMES[:2], backend="tape")),
        "native": compile_time(partial(ours, DT, TIMES[:2], backend="native")),
        "Numba": compile_time(partial(peer, NOISE, 1)),
    }
    our_calls = {
        "tape": partial(ours, DT, TIMES, backend="tape"),
        "native": partial(ours, DT, TIMES, backend="native"),
        "fine": partial(ours, FINE_DT, TIMES, backend="native"),
    }
    peer_calls = {
        "Numba": partial(peer, NOISE, PEER_PATHS),
        "Numba, history presummed": partial(peer, NOISE, PEER_PATHS, presum_history=True),
    }

    for dt in (DT, FINE_DT):
        quiet = states(simulate(seirs("case_c"), dt, TIMES, method="euler"))
        check_reference(
            f"pymal without noise, dt {dt}", quiet, TIMES, CASE_C, EULER_ERROR_PER_DT * dt
        )
    for presum in (False, True):
        quiet = peer(NO_NOISE, 1, presum_history=presum)[0]
        check_reference("Numba without noise", quiet, TIMES, CASE_C, EULER_ERROR_PER_DT * DT)
    sample = peer(NOISE, PATHS, presum_history=True)
    gap = max(check_same_law(label, states(call()), sample) for label, call in our_calls.items())

    tape, native, fine, *partial_runs = best_times(our_calls | peer_calls, repeats=5)
    numba, presummed = (Timing(name, time * PATHS / PEER_PATHS) for name, time in partial_runs)
    steps = PATHS * TIMES[-1] / DT
    fine_step = Timing(f"native, a step at dt {FINE_DT}", fine.seconds / steps * FINE_DT / DT)
    step = Timing(f"a step at dt {DT}", native.seconds / steps)
    terms = sum(np.count_nonzero(kernel.weights) for kernel in kernels)
    return Outcome(
        [
            Comparison("densities", tape, numba),
            Comparison("densities", native, numba, 20),
            Comparison("densities", native, presummed),
            Comparison("densities", fine_step, step, 2, as_cost=True),
        ],
        [
            f"Means and spreads agree with Numba's within {gap:.1f} standard errors.",
            f"Numba sums {terms:,} weights a step. It is timed on {PEER_PATHS} paths and scaled "
            f"to {PATHS}.",
            "'History presummed' sums only back to the start, which a constant history allows.",
            per_step_note(steps, tape, native, numba, presummed),
            compile_note(setups),
        ],
    )
