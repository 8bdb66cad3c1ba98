"""Whether the time and the memory of a first call grow in proportion to a model's size."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import Any

from measure import Budget, Comparison, Outcome, Timing, duration, peak_megabytes, timed

# For a call's name and a size: the call, and the check of what it returns.
Case = Callable[[str, int], tuple[Callable[[], Any], Callable[[Any], Any]]]

CALLS = ("simulate", "r0", "endemic")
# "In proportion" is read as: ten times the size takes at most this many times as much.
TENFOLD_LIMIT = 12
# Less than this can come from memory that the process already holds.
_LEAST_MEGABYTES = 2.0
_WARM_UP_SIZE = 60


def _first_call(case: Case, name: str, size: int) -> tuple[float, float]:
    case(name, _WARM_UP_SIZE)[0]()
    call, check = case(name, size)
    before = peak_megabytes()
    result, seconds = timed(call)
    added = peak_megabytes() - before
    check(result)
    return seconds, added


def measure(workload: str, case: Case, sizes: Sequence[int], unit: str) -> Outcome:
    """Run each call at each size, ten times the last, in a process of its own."""
    comparisons, budgets, notes = [], [], []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in CALLS:
            costs = {size: pool.submit(_first_call, case, name, size).result() for size in sizes}
            for pair in pairwise(sizes):
                small, large = (Timing(f"{name}, {n:,} {unit}", costs[n][0]) for n in pair)
                comparisons.append(Comparison(workload, large, small, TENFOLD_LIMIT, as_cost=True))
                less, more = (max(costs[n][1], _LEAST_MEGABYTES) for n in pair)
                label = f"memory of {name}, {pair[1]:,} {unit} over {pair[0]:,}"
                budgets.append(Budget(workload, label, more / less, TENFOLD_LIMIT, is_ratio=True))
            each = (f"{n:,}: {duration(time)}, {mb:.0f} MB" for n, (time, mb) in costs.items())
            notes.append(f"{name}, time and rise in peak memory. {'; '.join(each)}.")
    notes.append(
        "Each is one first call in a new process, with set-up but not imports. A rise below "
        f"{_LEAST_MEGABYTES:g} MB counts as that."
    )
    return Outcome(comparisons, notes, budgets)
