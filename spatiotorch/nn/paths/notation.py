"""The arrow notation of the R packages dsem and tinyVAST. Each line is

    source -> target, lag, name, start

The lag, the name and the start may be left out. Arrows of one name share a parameter, and the name NA fixes an arrow at
its start. `A <-> B` is exogenous covariance, `A <-> A` a standard deviation, and # begins a comment.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from spatiotorch.errors import InputError
from spatiotorch.messages import listing, shorten
from spatiotorch.nn.paths.operators import Arrow, Coefficient, Lag, Operator, Sum
from spatiotorch.nn.precisions.variables import Link
from spatiotorch.tables.columns import tidy
from spatiotorch.tables.levels import level_value

_ARROW = re.compile(r"<-*+>|<-*+|(?<!-)-*+>")
_LIKE_NUMBER = re.compile(r"[-+]?[0-9.]++(?:[eE][-+]?[0-9]++)?")
_EXAMPLE = "Write it as in 'X -> Y, 1, name'"


@dataclass(frozen=True)
class ArrowLine:
    """One arrow. `where` names its line for messages."""

    source: str
    target: str
    two_headed: bool
    lag: int
    name: str
    start: float | None
    fixed: float | None
    where: str


def arrows(
    text: str, variables: Sequence[object], *, axis: str = "variable", time: str | None = None
) -> tuple[Operator, list[Link]]:
    """The paths that `text` describes, and its two-headed arrows as the `covariance` of `Variables`.

    Args:
        variables: the names that arrows may join, which are the levels of the axis `axis`.
        time: the ordered axis along which lags run.
    """
    labels = [str(level_value(name)) for name in variables]
    paths: Operator = Sum([])
    links = []
    for line in parse_arrows(text):
        source, target = (find_variable(name, labels, line.where) for name in (line.source, line.target))
        if line.two_headed:
            links.append(Link(source, target, line.name, line.start, line.fixed))
            continue
        path = Coefficient(line.name, start=line.start, fixed=line.fixed) * Arrow(axis, source, target)
        if line.lag:
            if time is None:
                raise InputError(f"{line.where}: a lag needs an ordered axis. Add one, and name it with `time`.")
            path = path * Lag(time, line.lag)
        paths = paths + path
    return paths, links


def find_variable(name: str, labels: Sequence[str], where: str) -> str:
    if (label := str(level_value(name))) not in labels:
        raise InputError(f"{where}: there is no variable '{shorten(name)}'. The variables are {listing(labels, 25)}.")
    return label


def parse_arrows(text: str) -> list[ArrowLine]:
    lines: dict[tuple[object, int], ArrowLine] = {}
    named: dict[str, ArrowLine] = {}
    for number, written in enumerate(text.splitlines(), 1):
        if not (content := tidy(written.partition("#")[0])):
            continue
        line = _parse_line(content, f"Line {number} of the arrows, '{shorten(content)}'")
        ends = (line.source, line.target)
        earlier = lines.setdefault((frozenset(ends) if line.two_headed else ends, line.lag), line)
        if earlier is not line:
            raise InputError(f"{line.where}: this arrow is given already ({earlier.where}). Keep one.")
        namesake = named.setdefault(line.name, line)
        if _kind(namesake) != _kind(line):
            raise InputError(
                f"{line.where}: {_kind(line)} cannot share the name '{line.name}' with {_kind(namesake)} "
                f"({namesake.where}). Rename one."
            )
        if None not in (namesake.start, line.start) and namesake.start != line.start:
            raise InputError(f"{line.where}: '{line.name}' has another start already ({namesake.where}). Give one.")
        if line.start is not None:
            named[line.name] = line
    return list(lines.values())


def split_arrow(text: str, where: str) -> tuple[str, str, bool]:
    """The source, the target, and whether the arrow has two heads."""
    heads, ends = _ARROW.findall(text), [tidy(end) for end in _ARROW.split(text)]
    if len(heads) != 1 or not all(ends):
        raise InputError(f"{where}: expected one arrow, ->, <- or <->, between two variables. {_EXAMPLE}.")
    source, target = ends if heads[0].endswith(">") else ends[::-1]
    return source, target, heads[0].startswith("<") and heads[0].endswith(">")


def _parse_line(content: str, where: str) -> ArrowLine:
    arrow, *fields = (field.strip() for field in content.rstrip(", ").split(","))
    source, target, two_headed = split_arrow(arrow, where)
    lag = 0
    if fields and _LIKE_NUMBER.fullmatch(fields[0]):
        if not re.fullmatch(r"[0-9]{1,7}(\.0*)?", fields[0]):
            raise InputError(f"{where}: the lag must be a whole number, 0 or more, not {shorten(fields[0])}.")
        lag = int(float(fields.pop(0)))
    if len(fields) > 2 or any(_ARROW.search(field) for field in fields):
        raise InputError(
            f"{where}: only a lag, a name and a start may follow an arrow. Put each arrow on its own line."
        )
    name, written = (*fields, "", "")[:2]
    if _LIKE_NUMBER.fullmatch(name):
        raise InputError(f"{where}: the name cannot be a number. To fix the arrow at {name}, write NA, {name}.")
    value = None if written in ("", "NA") else _number(written, where)
    if name == "NA" and value is None:
        raise InputError(
            f"{where}: the name NA fixes an arrow, so it needs a value after it, as in 'X -> Y, 0, NA, 1'."
        )
    if two_headed and lag:
        raise InputError(f"{where}: a two-headed arrow cannot have a lag. Use a one-headed arrow.")
    if source == target and not two_headed and not lag:
        raise InputError(f"{where}: a variable cannot affect itself at once. Give a lag, or use <-> for its sd.")
    if source == target and two_headed and value is not None and value <= 0:
        raise InputError(f"{where}: a standard deviation must be above zero. Give a small value.")
    start, fixed = (None, value) if name == "NA" else (value, None)
    if name in ("", "NA"):
        own = f"{source} {'<->' if two_headed else '->'} {target}" + (f", lag {lag}" if lag else "")
        name = source if two_headed and source == target else own
    return ArrowLine(source, target, two_headed, lag, name, start, fixed, where)


def _number(text: str, where: str) -> float:
    try:
        value = float(text) if _LIKE_NUMBER.fullmatch(text) else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: the start must be a number, not '{shorten(text)}'. {_EXAMPLE}.")
    return value


def _kind(line: ArrowLine) -> str:
    if not line.two_headed:
        return "a path"
    return "a standard deviation" if line.source == line.target else "a covariance"
