"""One warm run of case A: 3,650 days, daily output, error below 1e-8 on every day."""

from functools import partial

import accuracy
from accuracy import BETA, TIMES, cheapest
from checks import check_close
from measure import (
    Comparison,
    Outcome,
    Timing,
    best_times,
    compile_note,
    compile_time,
    per_step_note,
    timed,
)
from ours import seirs, simulate, states
from peers import ddeint_run, jitcdde_run, numba_rk4


def run() -> Outcome:
    ours = partial(simulate, seirs("case_a"), times=TIMES)
    ours(0.5, backend="tape")
    solver, jitcdde_compile = timed(jitcdde_run.build)
    compiles = {
        "native": compile_time(partial(ours, 0.5, backend="native")),
        "Numba": compile_time(partial(numba_rk4.solve, BETA, 0.5, TIMES)),
        "JiTCDDE": jitcdde_compile,
    }
    adaptive = partial(jitcdde_run.solve_adaptive, solver, times=TIMES)
    fixed = partial(jitcdde_run.solve_fixed, solver, times=TIMES)
    rk4 = partial(numba_rk4.solve, BETA, times=TIMES)

    calls, notes = {}, []
    for label, solve, read, knob, settings in (
        ("default back end", ours, states, "dt", accuracy.RK4_STEPS),
        ("tape", partial(ours, backend="tape"), states, "dt", accuracy.RK4_STEPS),
        ("Numba RK4", rk4, lambda rows: rows[0], "dt", accuracy.RK4_STEPS),
        ("JiTCDDE, adaptive", adaptive, lambda rows: rows, "atol", accuracy.JITCDDE_TOLERANCES),
        ("JiTCDDE, fixed step", fixed, lambda rows: rows, "dt", accuracy.JITCDDE_STEPS),
    ):
        setting, error = cheapest(label, lambda x, solve=solve, read=read: read(solve(x)), settings)
        calls[label] = partial(solve, setting)
        notes.append(f"{label}: {knob} {setting:.3g}, error {error:.1e}.")
    rough, ddeint_seconds = timed(partial(ddeint_run.solve, 1.0, TIMES))
    ddeint_error = check_close("ddeint", rough, accuracy.exact(), 0.1)

    default, tape, numba, *jitcdde_forms = best_times(calls, repeats=20, batch=20)
    jitcdde = min(jitcdde_forms, key=lambda timing: timing.seconds)
    ddeint = Timing(f"ddeint (error {ddeint_error:.0e})", ddeint_seconds)
    return Outcome(
        [
            Comparison("one run", default, jitcdde, 30),
            Comparison("one run", default, numba, 3, as_cost=True),
            Comparison("one run", default, ddeint),
            Comparison("one run", tape, jitcdde),
        ],
        [
            *notes,
            "The faster form of JiTCDDE is shown. ddeint runs once, at dt 1, and misses 1e-8.",
            "The default back end finds the native kernel in the cache; 'tape' needs no compiler.",
            per_step_note(TIMES[-1] / calls[numba.label].args[-1], numba),
            compile_note(compiles),
        ],
    )
