"""Memory, speed and scaling of pm.summarize on the ensemble workload. Needs the `test` extra.

Each measurement has processes of its own. Exits with status 1 if a result is wrong; a missed
target is only shown.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import report
from checks import check_close
from measure import duration, timed
from ours import HISTORY, seirs
from peers.problem import NOISE

import pymal as pm

DT, TIMES = 0.1, np.linspace(0, 1000, 101)
# simulate holds its paths, so it is timed in calls of this many.
PATHS_A_CALL = 50_000
MOST_MEGABYTES, LEAST_SPEED = 500, 0.85
# (ranks, threads a rank)
SETTINGS = ((1, 1), (1, 2), (2, 1))


def _run(function: Any, paths: int | range, **options: Any) -> Any:
    model = seirs("case_a", NOISE)
    fixed = {"dt": DT, "t_eval": TIMES, "seed": 1, "on_negative": "ignore", "backend": "native"}
    return function(model, TIMES[-1], HISTORY, paths=paths, **fixed, **options)


def _simulate(paths: int, threads: int) -> dict[str, Any]:
    seconds, total = 0.0, np.zeros(len(TIMES))
    for start in range(0, paths, PATHS_A_CALL):
        numbers = range(start, min(start + PATHS_A_CALL, paths))
        solution, taken = timed(lambda: _run(pm.simulate, numbers, workers=threads))  # noqa: B023
        seconds += taken
        total += np.ascontiguousarray(solution["I"].T).sum(axis=1)
    return {"seconds": seconds, "mean": (total / paths).tolist()}


def _summarize(paths: int, threads: int, comm: Any) -> dict[str, Any]:
    summary, seconds = timed(lambda: _run(pm.summarize, paths, workers=threads, comm=comm))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    megabytes = max(comm.allgather(peak) if comm else [peak]) / 1e6
    return {"seconds": seconds, "mean": summary.mean["I"].tolist(), "megabytes": megabytes}


def _child(call: str, paths: int, ranks: int, threads: int) -> None:
    comm = None
    if ranks > 1:
        from mpi4py.MPI import COMM_WORLD as comm
    # Compiles the kernel, and lines the ranks up.
    _run(pm.simulate, 64, comm=comm)
    found = _simulate(paths, threads) if call == "simulate" else _summarize(paths, threads, comm)
    if not comm or comm.rank == 0:
        print(json.dumps(found))


def _measure(call: str, paths: int, ranks: int, threads: int) -> dict[str, Any]:
    print(f"running {call}: ranks {ranks}, threads {threads}", file=sys.stderr, flush=True)
    beside = Path(sys.executable).with_name("mpiexec")
    launcher = [beside if beside.exists() else "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, "--child"]
    done = subprocess.run(
        [*command, json.dumps([call, paths, ranks, threads])],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=1_000_000, help="default: one million")
    parser.add_argument("--repeats", type=int, default=2, help="default: 2")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if min(arguments.paths, arguments.repeats) < 1:
        parser.error("--paths and --repeats must be at least 1")
    return arguments


def main() -> int:
    arguments = _arguments()
    if arguments.child:
        _child(*arguments.child)
        return 0
    print(*report.machine(), sep="\n", end="\n\n", flush=True)
    paths, ours, plain = arguments.paths, {}, {}
    for setting in SETTINGS * arguments.repeats:
        for call, best in [("simulate", plain)] * (setting[0] == 1) + [("summarize", ours)]:
            found = _measure(call, paths, *setting)
            best[setting] = min(best.get(setting, found), found, key=lambda one: one["seconds"])
        means = (np.array(found["mean"]) for found in (ours[setting], plain[1, 1]))
        check_close(f"mean of I with (ranks, threads) = {setting}", *means, 1e-12)

    print(f"{paths:,} paths of 10,000 steps, with 404 values each.\n")
    print("| Ranks | Threads | Time | A path | Speed-up | Of `simulate`'s speed | Memory a rank |")
    print("|---" * 7 + "|")
    shares = {setting: plain[setting]["seconds"] / ours[setting]["seconds"] for setting in plain}
    for setting, found in ours.items():
        seconds = found["seconds"]
        cells = [*setting, duration(seconds), duration(seconds / paths)]
        cells += [f"{ours[1, 1]['seconds'] / seconds:.2f}"]
        cells += [f"{shares[setting]:.0%}" if setting in shares else ""]
        print("|", " | ".join(map(str, cells)), f"| {found['megabytes']:.0f} MB |")
    small = all(found["megabytes"] < MOST_MEGABYTES for found in ours.values())
    quick = min(shares.values()) >= LEAST_SPEED
    print(f"\nUnder {MOST_MEGABYTES} MB: {'met' if small else 'MISSED'}.")
    print(f"At least {LEAST_SPEED:.0%} of simulate's speed: {'met' if quick else 'MISSED'}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
