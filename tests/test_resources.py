"""The memory and CPUs that a process may use, on machines made of mock files."""

import os
import resource

import pytest

from pymal.simulation import resources
from pymal.simulation.resources import Place, available_cpus, available_memory, shared_with

MIB = 1 << 20


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Makes a machine of 16 CPUs and 900 MiB free, given the process's groups and their files."""
    monkeypatch.setattr(resources, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)

    def make(groups, files):
        system = {"proc/self/cgroup": groups, "proc/meminfo": f"MemAvailable: {900 * 1024} kB"}
        for name, content in (system | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return make


def statistics(**sizes):
    return "\n".join(f"{name} {size * MIB}" for name, size in sizes.items())


def test_what_others_in_a_group_above_hold_is_not_available(machine):
    files = {
        "job/memory.max": 800 * MIB,
        "job/memory.current": 700 * MIB,
        "job/memory.stat": statistics(file=250, shmem=100, active_file=50, inactive_file=100),
        "job/step/memory.max": "max",
        "job/step/task/memory.max": 400 * MIB,
        "job/step/task/memory.current": 10 * MIB,
    }
    machine("0::/job/step/task", files)
    assert available_memory() == (800 - 700 + 150) * MIB


def test_version_1_of_control_groups(machine):
    files = {
        "memory/job/memory.limit_in_bytes": 800 * MIB,
        "memory/job/memory.usage_in_bytes": 790 * MIB,
        "memory/job/memory.stat": statistics(inactive_file=1, total_inactive_file=300),
        "memory/job/task/memory.limit_in_bytes": 2**63 - 4096,
        "cpu/job/cpu.cfs_quota_us": 250_000,
        "cpu/job/cpu.cfs_period_us": 100_000,
        "cpu/job/task/cpu.cfs_quota_us": -1,
        "cpu/job/task/cpu.cfs_period_us": 100_000,
    }
    machine("4:memory:/job/task\n3:cpu,cpuacct:/job/task", files)
    assert (available_memory(), available_cpus()) == (310 * MIB, 3)


def test_a_group_past_its_limit_has_nothing(machine):
    machine("0::/", {"memory.max": 100 * MIB, "memory.current": 101 * MIB})
    assert available_memory() == 0


@pytest.mark.parametrize(
    ("files", "memory", "cpus"),
    [
        ({}, 225, 4),
        ({"job/memory.max": 400 * MIB, "job/cpu.max": "800000 100000"}, 100, 2),
        ({"job/0/memory.max": 200 * MIB, "job/0/cpu.max": "300000 100000"}, 200, 3),
    ],
)
def test_ranks_divide_only_what_they_share(machine, tmp_path, files, memory, cpus):
    machine("0::/job/0", files)
    others = [Place(set(range(16)), {tmp_path / "job", tmp_path / f"job/{n}"}) for n in (1, 2, 3)]
    alone = available_memory()
    with shared_with([resources.own_place(), *others]):
        assert (available_memory(), available_cpus()) == (memory * MIB, cpus)
    assert available_memory() == alone


@pytest.mark.parametrize(("given", "cpus"), [("3", 3), ("64", 16), ("0", 16), ("many", 16)])
def test_slurm_limits_each_task(machine, monkeypatch, given, cpus):
    machine("", {})
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", given)
    assert available_cpus() == cpus
    with shared_with([resources.own_place()] * 2):
        assert available_cpus() == min(cpus, 8)
