"""How long the analysis of case C takes once warm: run ``python bench/analysis.py``."""

import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

from measure import best_times, duration

import pymal as pm


def main() -> int:
    """Print a table, and return 1 if a value is wrong or a target is missed."""
    case = pm.models.DelayedSEIRS.preset("case_c")
    state = pm.endemic(case)
    dying = case.replace(beta=0.08)
    checks = [
        (pm.r0(case), 1.5084719302, 1e-10),
        (state["I"], 0.0185421024, 1e-10),
        (pm.extinction_rate(dying).value, 0.004795, 1e-6),
    ]
    for found, expected, tolerance in checks:
        if not math.isclose(found, expected, abs_tol=tolerance):
            print(f"Wrong result: {found!r}, not {expected!r}")
            return 1

    counter = itertools.count(1)

    def fresh(model: pm.Model) -> pm.Model:
        # A new value each time, as in a sweep, so that no answer can come from a cache.
        return model.replace(beta=model.beta * (1 + 1e-9 * next(counter)))

    seasonal = case.replace(beta=pm.forcing.Seasonal(case.beta, 0.8))
    rows: dict[str, tuple[Callable[[], Any], float | None]] = {
        "r0": (lambda: pm.r0(fresh(case)), 0.05),
        "endemic": (lambda: pm.endemic(fresh(case)), 0.05),
        "extinction_rate": (lambda: pm.extinction_rate(fresh(case)), 0.05),
        "extinction_rate, beta = 0.08": (lambda: pm.extinction_rate(fresh(dying)), 0.05),
        "stability": (lambda: pm.stability(case, state), 1.0),
        "sensitivity of r0": (lambda: pm.sensitivity(fresh(case)), None),
        "r0, seasonal beta": (lambda: pm.r0(fresh(seasonal)), None),
    }
    # The best of several turns leaves out the first, which traces the model and loads SciPy.
    timings = best_times({label: call for label, (call, _) in rows.items()}, repeats=5)
    print(f"{'case C':<30}{'time':>10}{'target':>10}")
    missed = False
    for label, seconds in timings:
        target = rows[label][1]
        verdict = "" if target is None else "met" if seconds < target else "MISSED"
        missed |= verdict == "MISSED"
        shown = duration(target) if target else ""
        print(f"{label:<30}{duration(seconds):>10}{shown:>10}  {verdict}".rstrip())
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
