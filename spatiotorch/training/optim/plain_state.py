"""The optimiser works in NumPy, but `torch.load` reads only tensors and plain values without unpickling."""

from collections.abc import Callable
from typing import Any

import numpy as np


def converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """A copy of nested dictionaries and sequences, with each value of that kind converted."""
    if isinstance(value, dict):
        return {key: converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(converted(item, kind, convert) for item in value)
    if isinstance(value, kind):
        return convert(value.copy() if isinstance(value, np.ndarray) else value)
    return value.item() if isinstance(value, np.generic) else value
