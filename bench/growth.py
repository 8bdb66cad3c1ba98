"""How a call's time and memory grow when one size is made ten times the usual.

Each case runs in a new process, on the tape, so the figures include tracing and planning.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from measure import duration, peak_megabytes
from ours import HISTORY, seirs
from peers.problem import NOISE

import pymal as pm


class Chain(pm.Model):
    states = ("x",)
    depth: int = 1
    groups: int = 1

    def sizes(self) -> dict[str, int]:
        return {"x": self.groups} if self.groups > 1 else {}

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        term = state.x
        for _ in range(self.depth):
            term = 0.5 * term + 0.4 * state.x
        return {"x": -term}


def _run(what: str, size: int) -> None:
    model, end, history = seirs("case_a"), 1000.0, HISTORY
    options: dict[str, Any] = {"dt": 0.1, "t_eval": [0.0]}
    if what == "states":
        model, history = Chain(groups=size), {"x": 1.0}
    elif what == "operations, in one chain":
        model, history = Chain(depth=size // 2), {"x": 1.0}
    elif what == "weights":
        model = model.replace(T3=pm.delays.Uniform(0, size * options["dt"]))
    elif what == "steps":
        end = size * options["dt"]
    elif what == "rows of vary":
        options["vary"] = {"T3": np.linspace(100, 200, size)}
    elif what == "paths":
        model, options["paths"] = seirs("case_a", NOISE), size
    else:
        options["t_eval"] = np.linspace(0, end, size)
    pm.simulate(model, end, history, on_negative="ignore", backend="tape", workers=1, **options)


SIZES = {
    "states": 4_000,
    "operations, in one chain": 10_000,
    "weights": 150_000,
    "steps": 1_000_000,
    "rows of vary": 1_000,
    "paths": 4_096,
    "output times": 1_000_000,
}


def _measure(what: str, size: int) -> tuple[float, float]:
    _run(what, 4)
    before, start = peak_megabytes(), time.perf_counter()
    _run(what, size)
    return time.perf_counter() - start, peak_megabytes() - before


def main() -> None:
    print("| size | usual | time | at 10 times | memory added | at 10 times |\n" + "|---" * 6 + "|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for what, size in SIZES.items():
            (time_1, memory_1), (time_10, memory_10) = pool.map(
                _measure, [what] * 2, [size, 10 * size]
            )
            cells = [what, f"{size:,}", duration(time_1), f"{time_10 / time_1:.1f} times"]
            print("|", " | ".join(cells), f"| {memory_1:.0f} MB | {memory_10:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
