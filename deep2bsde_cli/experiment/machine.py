"""What this process may use of the machine, and what the machine is. Nothing here imports torch."""

import math
import os
import platform
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(limits))


def free_memory() -> int:
    """Bytes that new processes can take. Cached files do not count as used."""
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        sizes = _numbers(group / "memory.max", group / "memory.current")
        sizes = sizes or _numbers(group / "memory.limit_in_bytes", group / "memory.usage_in_bytes")
        if len(sizes) == 2:
            cached = sum(int(_field(group / "memory.stat", name) or 0) for name in ("inactive_file", "active_file"))
            limits.append(sizes[0] - sizes[1] + cached)
    return max(0, min(limits))


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if kilobytes := _field(Path("/proc/self/status"), "VmHWM:"):  # unlike getrusage, not inherited from the parent
        return int(kilobytes.split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def describe_hardware() -> dict[str, Any]:
    processor = _field(Path("/proc/cpuinfo"), "model name") or platform.machine()
    return {
        "system": platform.system(),
        "processor": processor.lstrip(": \t"),
        "cores": available_cores(),
        "memory": psutil.virtual_memory().total,
    }


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, each of which may set a limit, in version 1 or 2."""
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (CGROUPS / controllers / group for group in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """Empty if a file is missing or says "max"."""
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _field(path: Path, name: str) -> str | None:
    with suppress(OSError):
        for line in path.read_text().splitlines():
            if line.startswith(name):
                return line.removeprefix(name).strip()
    return None
