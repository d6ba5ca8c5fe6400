"""How much memory a device offers this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import torch

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Yields the memory limits' files of this process's control groups and all their ancestors, in both versions.

    A container sees only the root.
    """
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


@cache
def total_memory(device: torch.device) -> float:
    """Returns the bytes that are installed, or a container's limit if that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 * 2**30]
    for file in _limit_files():
        with suppress(OSError, ValueError):  # There is no such file, or it says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def free_memory(device: torch.device) -> float:
    """Returns the bytes that a GPU has left, with torch's own cache.

    On a CPU, pages cost nothing until they are touched.

    It is rounded down to a power of the root of 2, so that small changes leave a call's plan, and its bits, alone.
    """
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return 2 ** (math.floor(2 * math.log2(max(torch.cuda.mem_get_info(device)[0] + cached, 1))) / 2)
