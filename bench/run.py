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
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import report
from measure import Outcome

import pymal as pm

WORKLOADS = (
    "ensemble",
    "sweep",
    "densities",
    "one_run",
    "first_answer",
    "age_groups",
    "subnormals",
    "short_call",
)


def _measure(name: str) -> Outcome:
    # The reference history sends E below zero. pymal still pays for its check.
    warnings.simplefilter("ignore", pm.NegativeStateWarning)
    module = importlib.import_module(f"workloads.{name}")
    comparisons, notes = module.run()
    return Outcome(comparisons, [module.__doc__, *notes])


def _in_new_process(name: str) -> Outcome:
    """Give the workload and its peers a process and an empty cache, so that compiles are cold."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["MALCORE_CACHE"] = cache
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, name).result()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)} (default: all)"
    )
    parser.add_argument("--markdown", action="store_true", help="print the table as Markdown")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios and targets")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in WORKLOADS:
            parser.error(f"there is no workload {name!r}; choose from {', '.join(WORKLOADS)}")
    if arguments.plot and not arguments.plot.parent.is_dir():
        parser.error(f"--plot: there is no folder {str(arguments.plot.parent)!r}; create it first")
    return arguments


def main() -> int:
    arguments = _arguments()
    # BLAS must stay on one core too. The workloads' processes inherit these.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    print(*report.machine(), sep="\n", end="\n\n", flush=True)

    outcomes, failed = {}, []
    for name in dict.fromkeys(arguments.names or WORKLOADS):
        print(f"running {name}", file=sys.stderr, flush=True)
        try:
            outcomes[name] = _in_new_process(name)
        except Exception:  # The other workloads' figures are still worth having.
            traceback.print_exc()
            failed.append(name)

    rows = [row for outcome in outcomes.values() for row in outcome.comparisons]
    if rows:
        print(report.table(rows, markdown=arguments.markdown))
    for name, (_, (description, *notes)) in outcomes.items():
        print(f"\n{name}: {description}", *(f"- {note}" for note in notes), sep="\n")
    if failed:
        print(f"\nFAILED, so not timed: {', '.join(failed)}")
    if rows and arguments.plot:
        report.plot(rows, arguments.plot)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
