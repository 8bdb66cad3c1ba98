"""Time pymal beside its peers. Needs the `bench` extra and a C compiler.

Exits with status 1 if a workload fails or gives a wrong result; a missed target is only shown.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import report
from measure import Outcome

import pymal as pm

WORKLOADS = (
    "ensemble",
    "responses",
    "sweep",
    "densities",
    "one_run",
    "first_answer",
    "age_groups",
    "subnormals",
    "short_call",
    "imperial",
    "imperial_sweep",
    "imperial_endemic",
    "imperial_stability",
    "imperial_r0",
    "dense_patches",
    "sparse_patches",
    "many_groups",
    "lag_matrix",
    "temperatures",
    "constant_waits",
    "thermal_sweep",
)
# These print their own reports from `main()`, after the table.
SCRIPTS = ("analysis", "growth")
NAMES = WORKLOADS + SCRIPTS


def _measure(name: str) -> Outcome:
    # The reference history sends E below zero. pymal still pays for its check.
    warnings.simplefilter("ignore", pm.NegativeStateWarning)
    module = importlib.import_module(f"workloads.{name}")
    outcome = module.run()
    return outcome._replace(notes=[module.__doc__, *outcome.notes])


def _run_script(name: str) -> None:
    sys.argv = [name]
    print(f"\n{name}:", flush=True)
    importlib.import_module(name).main()


def _in_new_process(job: Callable[[str], Any], name: str, failed: list[str]) -> Any:
    """Give a workload and its peers a process and an empty cache, so that compiles are cold."""
    print(f"running {name}", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MALCORE_CACHE"] = cache
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            future = pool.submit(job, name)
            if future.exception() is None:
                return future.result()
    # The other workloads' figures are still worth having.
    traceback.print_exception(future.exception())
    failed.append(name)
    return None


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(NAMES)} (default: all)"
    )
    parser.add_argument("--markdown", action="store_true", help="print the table as Markdown")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios and targets")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in NAMES:
            parser.error(f"there is no workload {name!r}; choose from {', '.join(NAMES)}")
    if arguments.plot and not arguments.plot.parent.is_dir():
        parser.error(f"--plot: there is no folder {str(arguments.plot.parent)!r}; create it first")
    return arguments


def main() -> int:
    arguments = _arguments()
    # BLAS must stay on one core too. The workloads' processes inherit these.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    print(*report.machine(), sep="\n", end="\n\n", flush=True)

    chosen = arguments.names or NAMES
    outcomes: dict[str, Outcome] = {}
    failed: list[str] = []
    for name in WORKLOADS:
        if name in chosen and (outcome := _in_new_process(_measure, name, failed)):
            outcomes[name] = outcome

    rows = [row for outcome in outcomes.values() for row in outcome.comparisons]
    if rows:
        print(report.table(rows, markdown=arguments.markdown))
    if budgets := [budget for outcome in outcomes.values() for budget in outcome.budgets]:
        print("", report.budget_table(budgets, markdown=arguments.markdown), sep="\n")
    for name, (_, (description, *notes), _) in outcomes.items():
        print(f"\n{name}: {description}", *(f"- {note}" for note in notes), sep="\n", flush=True)
    if rows and arguments.plot:
        report.plot(rows, arguments.plot)

    for name in SCRIPTS:
        if name in chosen:
            _in_new_process(_run_script, name, failed)
    if failed:
        print(f"\nFAILED, so not timed: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
