"""Case A with five noises: Euler-Maruyama, dt 0.1, 1,000 days, 4,096 paths, 101 outputs."""

from functools import partial

import numpy as np
from checks import check_close, check_same_law
from measure import Comparison, Outcome, best_times, compile_note, compile_time, per_step_note
from ours import seirs, simulate, states
from peers import numba_ensemble
from peers.problem import NO_NOISE, NOISE

DT, PATHS = 0.1, 4096
TIMES = np.linspace(0, 1000, 101)


def run() -> Outcome:
    ours = partial(simulate, seirs("case_a", NOISE), DT, seed=1)
    peer = partial(numba_ensemble.solve, NOISE, dt=DT, times=TIMES, seed=2)
    ours(TIMES[:2], paths=PATHS, backend="tape")
    compiles = {
        "native": compile_time(partial(ours, TIMES[:2], paths=PATHS, backend="native")),
        "Numba": compile_time(partial(peer, 1)),
    }
    full = partial(ours, TIMES, paths=PATHS)
    our_calls = {
        "tape": partial(full, backend="tape"),
        "native": partial(full, backend="native"),
        "tape, 2 threads": partial(full, backend="tape", workers=2),
        "native, 2 threads": partial(full, backend="native", workers=2),
    }
    peer_calls = {
        "Numba": partial(peer, PATHS),
        "Numba, own ziggurat": partial(peer, PATHS, own_normals=True),
    }

    quiet = states(simulate(seirs("case_a"), DT, TIMES, method="euler"))
    check_close("without noise", quiet, numba_ensemble.solve(NO_NOISE, 1, DT, TIMES, 0)[0], 1e-10)
    samples = [call() for call in peer_calls.values()]
    gap = 0.0
    for label, call in our_calls.items():
        result = states(call())
        gap = max(gap, *(check_same_law(label, result, sample) for sample in samples))

    alone = {label: our_calls[label] for label in ("tape", "native")}
    tape, native, numba, tuned = best_times(alone | peer_calls, repeats=5)
    # Both cores are seldom undisturbed at once, so this takes more tries.
    tape_1, native_1, tape_2, native_2 = best_times(our_calls, repeats=30)
    return Outcome(
        [
            Comparison("ensemble", tape, numba, 1.3),
            Comparison("ensemble", native, numba, 2.5),
            Comparison("ensemble", native, tuned),
            Comparison("ensemble", tape_2, tape_1, 1.8),
            Comparison("ensemble", native_2, native_1, 1.8),
        ],
        [
            f"Means and spreads agree with Numba's within {gap:.1f} standard errors.",
            "Numba draws NumPy's SFC64 normals; 'own ziggurat' writes that generator out by hand.",
            per_step_note(PATHS * TIMES[-1] / DT, tape, native, numba, tuned),
            compile_note(compiles),
        ],
    )
