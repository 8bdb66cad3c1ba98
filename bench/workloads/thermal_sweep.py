"""ThermalRossMacdonald in 4,096 climates: ten years, 11 outputs, each at its cheapest step."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from checks import WrongResultError, check_close
from measure import Comparison, Outcome, best_times, duration
from ours import simulate
from peers import numba_thermal, thermal
from peers.thermal import MEANS, SWINGS, TIMES, YEAR

import pymal as pm

# The largest error in any share of any row, from the second year's end on. Before that, the
# corner at which the first parasites ripen would hold the peer to order 2.
SETTLED = np.s_[..., 2:, :]
TOLERANCES = (1e-4, 1e-6)
# Steps in a year, each about 9% more than the last.
STEPS = np.round(41 * 2 ** (np.arange(64) / 8))
CHECKED_ROWS = (0, 63, 2080, 4032, 4095)
# A step must pass on these rows before it is tried on all.
PILOT = np.s_[::21]

MODEL = pm.models.ThermalRossMacdonald.preset("seasonal")
HISTORY = MODEL.preset_history("seasonal")


def ours(backend: str, dt: float, rows: slice = np.s_[:]) -> np.ndarray:
    vary = {"temperature.mean": MEANS[rows], "temperature.amplitude": (SWINGS / MEANS)[rows]}
    solution = simulate(MODEL, dt, TIMES, HISTORY, vary=vary, backend=backend)
    return np.stack([solution[name] for name in ("I_h", "E_m", "I_m")], axis=-1)[SETTLED]


def peer(dt: float, rows: slice = np.s_[:]) -> np.ndarray:
    return numba_thermal.solve(MEANS[rows], SWINGS[rows], dt, TIMES)[SETTLED]


def reference() -> np.ndarray:
    """All rows from Numba at a fine step, once it agrees with SciPy on the corners and middle."""
    fine = peer(1 / 4)
    for row in CHECKED_ROWS:
        expected = thermal.by_scipy(MEANS[row], SWINGS[row], TIMES)[SETTLED]
        check_close(f"Numba against SciPy, row {row}", fine[row], expected, min(TOLERANCES) / 100)
    return fine


def cheapest(solve: Callable[..., np.ndarray], exact: np.ndarray, tolerance: float) -> float:
    for dt in YEAR / STEPS:
        try:
            for rows in (PILOT, np.s_[:]):
                check_close("a trial", solve(dt, rows), exact[rows], tolerance)
        except (WrongResultError, pm.InputError, pm.SimulationError):
            continue
        return dt
    raise WrongResultError(f"{solve}: no step brings the error below {tolerance:g}")


def run() -> Outcome:
    # The search starts from steps that are too long. pymal still pays for its check.
    warnings.simplefilter("ignore", pm.StepSizeWarning)
    exact, comparisons, notes = reference(), [], []
    for tolerance in TOLERANCES:
        dt = cheapest(partial(ours, "native"), exact, tolerance)
        peer_dt = cheapest(peer, exact, tolerance)
        calls = {backend: partial(ours, backend, dt) for backend in ("tape", "native")}
        calls["Numba RK4"] = partial(peer, peer_dt)
        errors = [check_close(label, call(), exact, tolerance) for label, call in calls.items()]
        tape, native, numba = best_times(calls, repeats=3)
        name = f"thermal sweep, error {tolerance:.0e}"
        comparisons += [Comparison(name, tape, numba), Comparison(name, native, numba, 2)]
        each = [
            f"{label} dt {step:.3g}, error {error:.1e}, "
            f"{duration(seconds * step / TIMES[-1] / len(MEANS))} per step of a row"
            for (label, seconds), step, error in zip(
                (native, numba), (dt, peer_dt), errors[1:], strict=True
            )
        ]
        notes.append(f"Within {tolerance:.0e}: {'; '.join(each)}.")
    return Outcome(comparisons, notes)
