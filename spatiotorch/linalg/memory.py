"""How much memory is free, so that work too large for it is refused before it starts."""

from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

from spatiotorch.errors import TooLargeError

# The folder, the limit, the use, and the reclaimable part of the use, for control groups of version 2 and 1.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory(device: torch.device | str = "cpu") -> int:
    """Bytes that can still be allocated on `device`, within the limit of a container or a cluster job."""
    device = torch.device(device)
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([psutil.virtual_memory().available, *control_group_room(Path("/"))])


def require_memory(bytes: float, what: str, advice: str, device: torch.device | str = "cpu") -> None:
    """Raise TooLargeError unless `bytes` are free. `what` is the subject of a sentence, and `advice` a sentence."""
    available = available_memory(device)
    if bytes > available:
        raise TooLargeError(
            f"{what} needs about {bytes / 1e9:,.2f} GB of memory, but {available / 1e9:,.2f} GB "
            f"are available on {device}. {advice}"
        )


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


def allocate(length: int, device: torch.device) -> Tensor:
    """An uninitialised float64 vector."""
    if device.type == "cpu":
        # NumPy asks Linux for huge pages and torch does not, which saves most page faults.
        return torch.from_numpy(np.empty(length))
    return torch.empty(length, dtype=torch.float64, device=device)
