"""How much memory is free, so that work too large for it is refused before it starts."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import TooLargeError
from spatiotorch.memory import FULL_DEVICE, USE_THE_CPU, free_memory, sharers


def available_memory(device: torch.device | str = "cpu") -> int:
    """Bytes that can still be allocated on `device`, within the limit of a container or a cluster job."""
    device = torch.device(device)
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, total = torch.cuda.mem_get_info(device)
        # Workers that start together would each count the same free bytes.
        own_share = total // sharers() - torch.cuda.memory_allocated(device)
        return max(0, min(free + cached, own_share))
    return free_memory()


def require_memory(bytes: float, what: str, advice: str, device: torch.device | str = "cpu") -> None:
    """Raise TooLargeError unless `bytes` are free. `what` is the subject of a sentence, and `advice` a sentence."""
    available = available_memory(device)
    if bytes > available:
        raise TooLargeError(
            f"{what} needs about {bytes / 1e9:,.2f} GB of memory, but {available / 1e9:,.2f} GB "
            f"are available on {device}. {advice}" + ("" if torch.device(device).type == "cpu" else f" {USE_THE_CPU}")
        )


@contextmanager
def explaining_full_device() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise TooLargeError(FULL_DEVICE) from error


def allocate(length: int, device: torch.device) -> Tensor:
    """An uninitialised float64 vector."""
    if device.type == "cpu":
        # NumPy asks Linux for huge pages and torch does not, which saves most page faults.
        # Vector loads are slower across a cache line of 64 bytes, so the array starts on one.
        memory = np.empty(length + 8)
        return torch.from_numpy(memory[-memory.ctypes.data % 64 // 8 :][:length])
    return torch.empty(length, dtype=torch.float64, device=device)
