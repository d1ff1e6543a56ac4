"""Checks a config's settings, and says what is wrong by line and in the config's own terms."""

import difflib
import json
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from spatiotorch.config.yaml_text import Document, Place
from spatiotorch.errors import InputError
from spatiotorch.messages import listing, shorten

S = TypeVar("S", bound=BaseModel)

MOST_PROBLEMS = 10
_EXPECTED = {
    "model_type": "keys with values",
    "dict_type": "keys with values",
    "model_attributes_type": "keys with values",
    "list_type": "a list, as in [a, b]",
    "tuple_type": "a list, as in [a, b]",
    "string_type": "text",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "float_type": "a number",
    "float_parsing": "a number",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
}


def validated(
    kind: type[S], document: Document, name: str, place: Place = (), sections: Mapping[str, type[BaseModel]] = {}
) -> S:
    """The part of the document at `place`, as settings. `sections` are where a stray key might belong."""
    content = _at(document.content, place)
    try:
        settings = kind.model_validate(content)
    except ValidationError as error:
        problems = _problems(kind, content, error, place, sections)
    else:
        problems = {at: f"{_named(at)} must be a number, not true or false." for at in _flags(content, settings, place)}
    if not problems:
        return settings
    ordered = sorted(problems, key=lambda at: line_of(document, at) or 0)
    lines = [f"{where(document, name, at)}: {problems[at]}" for at in ordered]
    raise InputError(listing(lines, MOST_PROBLEMS, separator="\n"))


def line_of(document: Document, place: Place) -> int | None:
    return next((document.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in document.lines), None)


def where(document: Document, name: str, place: Place) -> str:
    line = line_of(document, place)
    return name if line is None else f"{name}, line {line}"


def nearest(word: object, choices: Sequence[str]) -> str | None:
    return next(iter(difflib.get_close_matches(str(word)[:100].lower(), choices, n=1)), None)


def _problems(
    kind: type[BaseModel], content: Any, error: ValidationError, base: Place, sections: Mapping[str, type[BaseModel]]
) -> dict[Place, str]:
    found: dict[Place, list[Any]] = {}
    for fault in error.errors():
        found.setdefault(_place(content, fault), []).append(fault)
    problems, meant = {}, set()
    for place, faults in found.items():
        named = _named(base + place)
        stated = [fault["ctx"]["error"] for fault in faults if fault["type"] == "value_error"]
        if stated:
            problems[place] = f"in {named}: {str(stated[0]).rstrip('.')}."
        elif all(fault["type"] == "missing" for fault in faults):
            problems[place] = f"{named} is missing."
        elif all(fault["type"] == "extra_forbidden" for fault in faults):
            keys = _keys(kind, place[:-1])
            home = next((name for name, section in sections.items() if place[-1] in _keys(section, ())), None)
            near = nearest(place[-1], keys)
            meant.add((*place[:-1], near))
            hint = f" It belongs under `{home}`." if home and len(base + place) <= 2 else ""
            hint = hint or (f" Did you mean `{near}`?" if near else "")
            problems[place] = f"{named} is not a known key.{hint} The keys there are {', '.join(keys)}."
        # Where a value may take several forms, a fault deeper inside shows which form was meant.
        elif not any(other[: len(place)] == place and other != place for other in found):
            wanted = " or ".join(dict.fromkeys(map(_expected, faults)))
            problems[place] = f"{named} must be {wanted}, but is {_shown(faults[0]['input'])}."
    is_missing = {place for place, faults in found.items() if faults[0]["type"] == "missing"}
    return {base + place: problem for place, problem in problems.items() if place not in meant & is_missing}


def _place(content: Any, fault: Any) -> Place:
    """Pydantic's location, without the names that it gives to the forms of a union."""
    place: list[str | int] = []
    for position, step in enumerate(fault["loc"]):
        if fault["type"] == "missing" and position == len(fault["loc"]) - 1:
            place.append(step)
        elif step in (content if isinstance(content, dict) else range(len(content) if type(content) is list else 0)):
            content = content[step]
            place.append(step)
    return tuple(place)


def _expected(fault: Any) -> str:
    if fault["type"] in ("too_short", "too_long"):
        limits = fault["ctx"]
        bound = f"at least {limits['min_length']}" if "min_length" in limits else f"at most {limits['max_length']}"
        return f"a list of {bound}"
    return _EXPECTED.get(fault["type"], fault["msg"].removeprefix("Input should be "))


def _shown(value: Any) -> str:
    return "empty" if value is None else shorten(json.dumps(value, ensure_ascii=False, default=str))


def _named(place: Place) -> str:
    path = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step[:80]}" for step in place)
    return f"`{path[1:]}`" if place else "the config"


def _at(content: Any, place: Place) -> Any:
    for step in place:
        content = content[step]
    return content


def _keys(annotation: Any, place: Place) -> list[str]:
    """The keys that settings of this type allow at a place inside them."""
    inside = typing.get_args(annotation)
    if typing.get_origin(annotation) in (dict, list):
        return _keys(inside[-1], place[1:]) if place else []
    if inside or not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return list(dict.fromkeys(key for form in inside for key in _keys(form, place)))
    fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
    if not place:
        return list(fields)
    return _keys(fields[str(place[0])].annotation, place[1:]) if place[0] in fields else []


def _flags(given: Any, taken: Any, place: Place) -> Iterator[Place]:
    """Where true or false stands for a number, which pydantic would take as 1 or 0."""
    taken = vars(taken) if isinstance(taken, BaseModel) else taken
    if isinstance(given, bool) and type(taken) in (int, float):
        yield place
    elif isinstance(given, dict) and isinstance(taken, dict):
        for key in given.keys() & taken.keys():
            yield from _flags(given[key], taken[key], (*place, key))
    elif isinstance(given, list) and isinstance(taken, list | tuple):
        for position, pair in enumerate(zip(given, taken, strict=False)):
            yield from _flags(pair[0], pair[1], (*place, position))
