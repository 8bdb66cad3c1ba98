"""How much memory and how many CPUs this process may use."""

import contextlib
import math
import numbers
import os
import resource
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pymal.errors import InputError, InputTypeError, LimitError

# Looking up the limits costs more than a short run does.
_ALWAYS_FITS = 64 << 20


def check_memory(size: int, what: Callable[[], str], remedy: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise LimitError(
            f"{what()} would take {size / 2**30:,.1f} GiB, but only {available / 2**30:,.1f} GiB "
            f"of memory are available. {remedy}"
        )


def available_memory() -> int:
    page = os.sysconf("SC_PAGE_SIZE")
    bounds = [page * os.sysconf("SC_PHYS_PAGES")]
    for line in _read(Path("/proc/meminfo")).splitlines():
        if line.startswith("MemAvailable:"):
            bounds.append(1024 * int(line.split()[1]))
    mapped, resident = (
        page * int(n) for n in (_read(Path("/proc/self/statm")) or "0 0").split()[:2]
    )
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        bounds.append(cap - mapped)
    for limit in (*_cgroup("", "memory.max"), *_cgroup("memory", "memory.limit_in_bytes")):
        if limit.isdigit():
            bounds.append(int(limit) - resident)
    return max(min(bounds), 0)


def available_cpus() -> int:
    """The CPUs that affinity, the control group's quota and ``OMP_NUM_THREADS`` all allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    bounds = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    old_style = zip(
        _cgroup("cpu", "cpu.cfs_quota_us"), _cgroup("cpu", "cpu.cfs_period_us"), strict=False
    )
    for quota, period in (*(text.split() for text in _cgroup("", "cpu.max")), *old_style):
        if quota.isdigit():
            bounds.append(math.ceil(int(quota) / int(period)))
    threads = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if threads.isdecimal() and int(threads):
        bounds.append(int(threads))
    return max(min(bounds), 1)


def as_count(name: str, value: Any) -> int:
    """A whole number of at least 1. A float such as 1e6 will do."""
    if type(value) is not int:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (real and math.isfinite(value) and value == int(value)):
            raise InputTypeError(f"{name} = {value!r} is not a whole number: give one.")
    count = int(value)
    if count < 1:
        raise InputError(f"{name} = {value!r} is too small: give at least 1.")
    return count


def _cgroup(controller: str, name: str) -> Iterator[str]:
    """A setting of this process's control group and of each group above it."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                if text := _read(Path("/sys/fs/cgroup", controller, folder, name)):
                    yield text


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text().strip()
    return ""
