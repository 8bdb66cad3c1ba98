"""The tables, the description of the machine, and the figure."""

import os
import platform
import shutil
import subprocess
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from measure import Budget, Comparison, duration

import malcore
import pymal

_HEADER = ("workload", "pymal", "time", "against", "time", "ratio", "target", "met")
_VERDICTS = {True: "yes", False: "NO", None: ""}
_PACKAGES = ("numpy", "scipy", "numba", "jitcdde", "ddeint")


def machine() -> list[str]:
    """Lines on the hardware, the versions and the way of timing."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
    return [
        f"{_processor()}, {os.cpu_count()} CPUs, SIMD level {malcore.simd_level()}, "
        f"{platform.system()} {platform.machine()}.",
        f"pymal {pymal.__version__}, Python {platform.python_version()}, {versions}.",
        f"Compiler: {_compiler()}.",
        "Wall times, each the best of interleaved repeats, on one core unless said.",
    ]


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or "Unknown processor"


def _compiler() -> str:
    if not shutil.which("cc"):
        return "none found"
    answer = subprocess.run(["cc", "--version"], capture_output=True, text=True, check=False)
    return answer.stdout.partition("\n")[0]


def _cells(row: Comparison) -> tuple[str, ...]:
    ratio = 1 / row.speedup if row.as_cost else row.speedup
    figure = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.{1 if ratio >= 10 else 2}f}"
    return (
        row.workload,
        row.ours.label,
        duration(row.ours.seconds),
        row.other.label,
        duration(row.other.seconds),
        f"{figure}x {'the time' if row.as_cost else 'as fast'}",
        "" if row.target is None else f"{'at most' if row.as_cost else 'at least'} {row.target:g}",
        _VERDICTS[row.met],
    )


def table(rows: Sequence[Comparison], *, markdown: bool) -> str:
    return _laid_out([_HEADER, *map(_cells, rows)], markdown)


def budget_table(rows: Sequence[Budget], *, markdown: bool) -> str:
    lines = [("workload", "what", "measured", "at most", "met")]
    for row in rows:
        shown = "{:.3g}x".format if row.is_ratio else duration
        verdict = _VERDICTS[bool(row.value <= row.limit)]
        lines.append((row.workload, row.label, shown(row.value), shown(row.limit), verdict))
    return _laid_out(lines, markdown)


def _laid_out(lines: list[tuple[str, ...]], markdown: bool) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, tuple("-" * width for width in widths))
    padded = [map(str.ljust, line, widths) for line in lines]
    if markdown:
        return "\n".join(f"| {' | '.join(cells)} |" for cells in padded)
    return "\n".join("  ".join(cells).rstrip() for cells in padded)


def plot(rows: Sequence[Comparison], path: Path) -> None:
    """Draw each row as a speed-up, so that right of its target is always good."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.4 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="0.6", linewidth=0.8)
    for met, label, style in (
        (True, "target met", {"color": "#0072b2"}),
        (False, "target missed", {"color": "#d55e00", "marker": "X"}),
        (None, "no target", {"color": "0.55"}),
    ):
        points = [(row.speedup, n) for n, row in enumerate(rows) if row.met is met]
        if points:
            axes.scatter(*zip(*points, strict=True), label=label, zorder=3, **style)
    targets = [(row.speedup_needed, n) for n, row in enumerate(rows) if row.target]
    if targets:
        axes.scatter(*zip(*targets, strict=True), s=160, marker="|", color="black", label="target")
    names = [f"{row.workload}: {row.ours.label} vs {row.other.label}" for row in rows]
    axes.set_yticks(range(len(rows)), names, fontsize=9)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel="times as fast (right is better)")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)
