"""How much of the computer's memory is free. It needs no torch, so that the readers of files can ask."""

import os
import sys
from pathlib import Path

import psutil

SHARERS = "SPATIOTORCH_WORKERS_PER_GPU"
USE_THE_CPU = 'Or use the CPU, which may have more: device="cpu", or --device cpu.'
FULL_DEVICE = (
    f"The GPU ran out of memory. Use fewer workers, a coarser mesh or fewer rows at a time. {USE_THE_CPU} "
    "Any checkpoint is kept, and `spatiotorch fit` with --resume goes on from it."
)

# The folder, the limit, the use, and the reclaimable part of the use, for control groups of version 2 and 1.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory() -> int:
    """Bytes that can still be allocated, within the limit of a container, a cluster job or `ulimit -v`."""
    return min([psutil.virtual_memory().available, *control_group_room(Path("/")), *_address_space_room()])


def sharers() -> int:
    """How many workers share this process's GPU, and so its memory."""
    given = os.environ.get(SHARERS, "")
    return max(1, int(given)) if given.isdecimal() else 1


def is_full_device(error: BaseException) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(error, torch.OutOfMemoryError)


def _address_space_room() -> list[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(0, limit - process.memory_info().vms)]


def control_group_room(root: Path) -> list[int]:
    """The bytes left under each limit on this process's Linux control group and the groups above it."""
    room = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in _CONTROL_GROUPS:
            continue
        mount, limit_file, use_file, reclaimable = _CONTROL_GROUPS[controller]
        own = Path(group.lstrip("/"))
        for folder in (root / mount / path for path in (own, *own.parents)):
            limit, used = _read(folder / limit_file), _read(folder / use_file)
            if limit.isdigit() and used.isdigit():
                statistics = dict(entry.split() for entry in _read(folder / "memory.stat").splitlines())
                room.append(max(0, int(limit) - int(used) + int(statistics.get(reclaimable, 0))))
    return room


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
