"""The arguments of modules as JSON and arrays. Anything but a number, a text or a list is `{tag: content}`."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatiotorch.nn.arguments import Data
from spatiotorch.results.saving_tables import (
    Arrays,
    is_plain,
    pack_array,
    pack_plain,
    pack_table,
    unpack_plain,
    unpack_table,
)


def pack_value(value: Any, arrays: Arrays, pack_object: Callable[[Any], Any]) -> Any:
    """`pack_object` is asked for whatever is not plain data."""

    def pack(item: Any) -> Any:
        return pack_value(item, arrays, pack_object)

    value = value.value if isinstance(value, Data) else value
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    if is_plain(value):
        return pack_plain(value)
    if isinstance(value, list | range | pd.Index) or _holds_shapes(value):
        return list(map(pack, value))
    if isinstance(value, tuple | set | frozenset):
        return {"tuple": list(map(pack, value))}
    if isinstance(value, Mapping):
        return {"mapping": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, torch.Tensor) and not isinstance(value, torch.nn.Parameter):
        return {"tensor": pack_array(value.detach().cpu().numpy(), arrays)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            return {"array": pack_array(value, arrays)}
        return list(map(pack, value)) if value.ndim else pack(value[()])
    if sp.issparse(value):
        entries = sp.coo_array(value)
        parts = [pack_array(part, arrays) for part in (entries.data, entries.row, entries.col)]
        return {"sparse": [*parts, list(map(int, entries.shape))]}
    if isinstance(value, pd.DataFrame | pd.Series):
        return {"table" if value.ndim == 2 else "series": pack_table(pd.DataFrame(value), arrays)}
    if _is_shape(value):
        return {"shape": pack_array(np.frombuffer(value.wkb, dtype=np.uint8), arrays)}
    return pack_object(value)


def unpack_value(packed: Any, arrays: Arrays, unpack_object: Callable[[str, Any], Any]) -> Any:
    def unpack(item: Any) -> Any:
        return unpack_value(item, arrays, unpack_object)

    if isinstance(packed, list):
        return list(map(unpack, packed))
    if not isinstance(packed, dict):
        return packed
    ((tag, content),) = packed.items()
    match tag:
        case "tuple":
            return tuple(map(unpack, content))
        case "mapping":
            return {unpack(key): unpack(item) for key, item in content}
        case "tensor":
            return torch.tensor(arrays[content])
        case "array":
            return arrays[content].copy()
        case "sparse":
            values, rows, columns = (arrays[key].copy() for key in content[:3])
            return sp.csr_matrix((values, (rows, columns)), shape=tuple(content[3]))
        case "table":
            return unpack_table(content, arrays)
        case "series":
            return unpack_table(content, arrays).iloc[:, 0]
        case "shape":
            import shapely

            return shapely.from_wkb(arrays[content].tobytes())
        case "made" | "at" | "prior":
            return unpack_object(tag, content)
    return unpack_plain(packed)


def _is_shape(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("shapely"), "Geometry", ()))


def _holds_shapes(value: Any) -> bool:
    return isinstance(value, pd.Series) and len(value) > 0 and _is_shape(value.iloc[0])
