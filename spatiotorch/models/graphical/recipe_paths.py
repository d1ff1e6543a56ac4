"""The `paths:` of a graphical model's config. A path names an operator for each axis along which it moves."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from pydantic import ValidationError

from spatiotorch.config.files import Files
from spatiotorch.config.movement_settings import MovementSettings
from spatiotorch.errors import InputError
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.paths.notation import find_variable, split_arrow
from spatiotorch.nn.paths.operators import (
    Ancestor,
    Arrow,
    Coefficient,
    Diffusion,
    Elementary,
    Lag,
    Neighbours,
    Operator,
    Sum,
)
from spatiotorch.nn.precisions.variables import Link

PathSetting = dict[str, Any] | list[dict[str, Any]]

OPTIONS = ("parameter", "start", "fixed", "scale")
_LAG = re.compile(r"lag[ _]?\(?([0-9]{0,7})\)?")
_BY_KIND: dict[str, dict[str, type[Elementary]]] = {
    "grid": {"diffusion": Diffusion, "neighbours": Neighbours},
    "graph": {"diffusion": Diffusion, "neighbours": Neighbours},
    "mesh": {"diffusion": Diffusion},
    "tree": {"ancestor": Ancestor},
}
_HINTS = {"ordered": ["lag", "lag 2"], "unordered": ["A -> B"], "variable": ["A -> B"]}


def build_paths(
    settings: Mapping[str, PathSetting], kinds: Mapping[str, str], variables: Sequence[str], files: Files
) -> tuple[Operator, list[Link]]:
    """The operator and the two-headed arrows. `kinds` gives the kind of each axis; one may be "variable"."""
    paths: Operator = Sum([])
    links = []
    seen: dict[frozenset[object], str] = {}
    variable = next((axis for axis, kind in kinds.items() if kind == "variable"), "variable")
    for name, setting in settings.items():
        where = f"In the path '{name}'"
        if setting == []:
            raise InputError(f"{where}: the list is empty. Give at least one part, such as {{year: lag}}.")
        for part in setting if isinstance(setting, list) else [setting]:
            given = part.get("parameter", name)
            parameters = [str(each) for each in given] if isinstance(given, list) else [str(given)]
            start, fixed, scale = (_value(part, key, where) for key in ("start", "fixed", "scale"))
            if len(parameters) != 1 and (not parameters or (start, fixed) != (None, None)):
                raise InputError(f"{where}: a product needs some parameters, and takes no `start` or `fixed`.")
            coefficients = [Coefficient(parameter, start=start, fixed=fixed) for parameter in parameters]
            moves = {variable if axis == "variable" else axis: m for axis, m in part.items() if axis not in OPTIONS}
            if unknown := [axis for axis in moves if axis not in kinds]:
                raise InputError(
                    f"{where}: '{unknown[0]}' is none of the axes or options: {', '.join([*kinds, *OPTIONS])}."
                )
            moves = {axis: move for axis, move in moves.items() if move != "identity"}
            if variable in moves:
                *ends, two_headed = split_arrow(str(moves[variable]), where)
                source, target = (find_variable(end, variables, where) for end in ends)
                if two_headed and len(moves) == len(parameters) == 1 and scale is None:
                    links.append(Link(source, target, parameters[0], start, fixed))
                    continue
            operators = [_operator(axis, kinds[axis], move, where, files) for axis, move in moves.items()]
            if any(isinstance(operator, Movement) for operator in operators) and "parameter" not in part:
                if (start, fixed) != (None, None):
                    raise InputError(f"{where}: movement has its own rate. Set `diffusion_rate` under `fit`.")
                coefficients = []
            if all(isinstance(op, Arrow) and op.source == op.target for op in operators):
                raise InputError(f"{where}: a value cannot affect itself. Move along an axis, as in {{year: lag}}.")
            key = frozenset((op.axis, op._key) for op in operators)
            if key in seen and fixed is None:
                raise InputError(f"{where}: the path '{seen[key]}' joins the same values already. Keep one of them.")
            if fixed is None:
                seen[key] = name
            paths = paths + reduce(Operator.__mul__, [*coefficients, *operators]) * (1 if scale is None else scale)
    return paths, links


def _operator(axis: str, kind: str, move: Any, where: str, files: Files) -> Elementary:
    axis, moves = "space" if kind == "mesh" else axis, kind in ("grid", "graph", "mesh")
    if moves and (move == "movement" or (isinstance(move, dict) and list(move) == ["movement"])):
        given = (move["movement"] if isinstance(move, dict) else None) or {}
        try:
            return MovementSettings.model_validate(given).build(axis, files)
        except ValidationError:
            raise InputError(f"{where}: `movement` takes a formula as `preference` and a table as `habitat`.") from None
    text = f"lag {move['lag']}" if isinstance(move, dict) and list(move) == ["lag"] else str(move).strip()
    if kind == "ordered" and (lag := _LAG.fullmatch(f"lag {text}" if text.isdigit() else text)):
        return Lag(axis, int(lag[1] or 1))
    if kind in ("variable", "unordered") and ("<" in text or ">" in text):
        source, target, two_headed = split_arrow(text, where)
        if two_headed:
            raise InputError(f"{where}: a two-headed arrow joins variables, and takes no other axis, scale or product.")
        return Arrow(axis, source, target)
    if text in _BY_KIND.get(kind, {}):
        return _BY_KIND[kind][text](axis)
    allowed = ", ".join([*_HINTS.get(kind, _BY_KIND.get(kind, {})), *["movement"] * moves, "identity"])
    raise InputError(f"{where}: the {kind} axis '{axis}' takes {allowed}; not '{text}'.")


def _value(part: Mapping[str, Any], key: str, where: str) -> float | None:
    value = part.get(key)
    if value is not None and (type(value) not in (int, float) or not math.isfinite(value)):
        raise InputError(f"{where}: `{key}` must be a number, not {value!r}.")
    return value
