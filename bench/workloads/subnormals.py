"""A dying infection that sinks into subnormal numbers, against the same from a higher start."""

from functools import partial

import numpy as np
from checks import check_close
from measure import Comparison, Outcome, best_times
from ours import seirs, simulate

DT = 0.5
TIMES = np.linspace(0, 3650, 11)
# Case D is the last row. All decay at least as fast as it does.
BETAS = np.linspace(0.075, 0.08, 512)
CASE_D_RATE = 0.0111627776
NORMAL_START, TINY_START = 1e-10, 1e-300
# "No slow-down", allowing for the noise of the timer.
LIMIT = 1.1


def run() -> Outcome:
    ours = partial(simulate, seirs("case_d"), DT, TIMES, vary={"beta": BETAS})
    comparisons = []
    for backend in ("tape", "native"):
        normal, tiny = (
            partial(ours, {"S": 1.0, "E": 15 * start, "I": start, "R": 0.0}, backend=backend)
            for start in (NORMAL_START, TINY_START)
        )
        infected = normal()["I"][-1]
        rate = np.log(infected[-2] / infected[-1]) / (TIMES[-1] - TIMES[-2])
        check_close(f"{backend}, rate of decay", rate, CASE_D_RATE, 1e-8)
        # Where subnormals are flushed to zero, I stops near 1e-306, as its slope underflows.
        last = tiny()["I"][:, -1]
        check_close(f"{backend}, last tiny values", last, np.zeros_like(last), 1e-304)

        calls = {f"{backend}, I from {TINY_START:g}": tiny, f"I from {NORMAL_START:g}": normal}
        comparisons.append(Comparison("subnormals", *best_times(calls, 9), LIMIT, as_cost=True))
    return Outcome(
        comparisons, ["Processors differ: many of Intel's pay far more for subnormals than AMD's."]
    )
