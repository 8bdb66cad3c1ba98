"""How much memory and how many CPUs this process may use."""

import contextlib
import math
import numbers
import os
import resource
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from pymal.errors import InputError, InputTypeError, LimitError

# Looking up the limits costs more than a short run does.
_ALWAYS_FITS = 64 << 20

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By controller, which is "" in version 2 of control groups: the limit, the use, and the parts of
# that use which the kernel gives back on demand. Those leave out tmpfs, which it cannot.
_MEMORY_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
_CPU_FILES = {"": ("cpu.max",), "cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}


class Place(NamedTuple):
    """What a process draws on, and others on its machine may too."""

    cpus: set[int]
    groups: set[Path]


_neighbours: ContextVar[Sequence[Place]] = ContextVar("neighbours", default=())


def check_memory(size: int, what: Callable[[], str], remedy: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise LimitError(
            f"{what()} would take {size / 2**30:,.1f} GiB, but only {available / 2**30:,.1f} GiB "
            f"of memory are available. {remedy}"
        )


def available_memory() -> int:
    """This process's part of what is free on the machine and in each of its control groups."""
    page, neighbours = os.sysconf("SC_PAGE_SIZE"), _neighbours.get()
    machine = page * os.sysconf("SC_PHYS_PAGES")
    for line in _read(_PROC / "meminfo").splitlines():
        if line.startswith("MemAvailable:"):
            machine = min(machine, 1024 * int(line.split()[1]))
    bounds = [machine // max(len(neighbours), 1)]
    mapped, resident = (page * int(n) for n in (_read(_PROC / "self/statm") or "0 0").split()[:2])
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        bounds.append(cap - mapped)
    for controller, (limit_file, usage_file, reclaimable) in _MEMORY_FILES.items():
        for group in _groups(controller):
            if (limit := _read(group / limit_file)).isdigit():
                usage = _read(group / usage_file)
                used = int(usage) - _total(group, reclaimable) if usage.isdigit() else resident
                bounds.append((int(limit) - max(used, 0)) // _sharers(group))
    return max(min(bounds), 0)


def available_cpus() -> int:
    """This process's part of the CPUs that affinity, control groups and the scheduler allow."""
    mine = _affinity()
    users = Counter(cpu for place in _neighbours.get() for cpu in place.cpus)
    bounds = [int(sum(1 / max(users[cpu], 1) for cpu in mine) + 1e-9) if users else len(mine)]
    for controller, names in _CPU_FILES.items():
        for group in _groups(controller):
            match " ".join(_read(group / name) for name in names).split():
                case [quota, period] if quota.isdigit():
                    bounds.append(math.ceil(int(quota) / int(period)) // _sharers(group))
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        threads = os.environ.get(name, "").partition(",")[0].strip()
        if threads.isdecimal() and int(threads):
            bounds.append(int(threads))
    return max(min(bounds), 1)


def own_place() -> Place:
    controllers = {*_MEMORY_FILES, *_CPU_FILES}
    return Place(_affinity(), {group for name in controllers for group in _groups(name)})


@contextlib.contextmanager
def shared_with(neighbours: Sequence[Place]) -> Iterator[None]:
    """Within the block, divide memory and CPUs among these processes, of which this is one."""
    token = _neighbours.set(neighbours)
    try:
        yield
    finally:
        _neighbours.reset(token)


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


def _affinity() -> set[int]:
    affinity = getattr(os, "sched_getaffinity", None)
    return affinity(0) if affinity else set(range(os.cpu_count() or 1))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of each group above it."""
    for line in _read(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                yield _CGROUPS / controller / folder


def _sharers(group: Path) -> int:
    return max(sum(group in place.groups for place in _neighbours.get()), 1)


def _total(group: Path, names: tuple[str, ...]) -> int:
    lines = (line.partition(" ") for line in _read(group / "memory.stat").splitlines())
    return sum(int(size) for name, _, size in lines if name in names)


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text().strip()
    return ""
