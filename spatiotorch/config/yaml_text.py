"""YAML text as plain JSON data, with the line of every key.

The values are built here from the parser's events, because PyYAML's own loader keeps the last of two equal keys, reads
`no` as false, `1e-3` as text and `010` as eight, and expands aliases without limit. Keys are always text.
"""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, final

import yaml

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.tables import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_EXPANDED = 4 * 2**20  # characters, with every alias written out

Place = tuple[str | int, ...]

_WORDS = {"": None, "~": None} | {
    spelling: value
    for word, value in {"null": None, "true": True, "false": False}.items()
    for spelling in (word, word.title(), word.upper())
}
_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})")
_REAL = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*|(\.[0-9]*)?[eE][-+]?[0-9]+)|\.[0-9]+([eE][-+]?[0-9]+)?)")
_MAY_BE_CODE = re.compile(r"[0-9]+E[0-9]+|[0-9]{2}e[0-9]|[0-9]+\.[0-9]+0")
_BACKSLASH = "Between double quotes a backslash starts an escape: use single quotes, or / in a path."


@dataclass(frozen=True)
class Document:
    """`lines` has the line of each key and list item, by the keys and positions that lead to it."""

    content: Any
    lines: dict[Place, int]


def read_document(path: Path) -> Document:
    if os.path.isfile(path) and path.stat().st_size > MAX_BYTES:
        raise _too_long(path.name)
    return parse_yaml(read_text(path), path.name)


def parse_yaml(text: str, name: str) -> Document:
    if len(text) > MAX_BYTES:
        raise _too_long(name)
    # Text copied from a web page has no-break spaces, which YAML would take as part of a key.
    text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    try:
        return _Builder(text, name).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        began = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(f"{name}, line {line}: {error.problem}{began}. {_advice(str(error.problem))}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}, line {line}: there is a control character. Type the line again.") from None


def _too_long(name: str) -> TooLargeError:
    return TooLargeError(f"{name} is over {MAX_BYTES // 2**20} MiB, the limit for a config. Is it the right file?")


def _advice(problem: str) -> str:
    if r"'\t'" in problem:
        return "Indent with spaces, not tabs."
    if "'`'" in problem:
        return "Remove any ``` lines that were copied with the config, and put quotes round text that starts with `."
    if "escape" in problem or "hexadecimal" in problem:
        return _BACKSLASH
    return "Check the indentation and brackets, and put quotes round text that has ': ' in it or starts with a sign."


@final
class _Builder:
    def __init__(self, text: str, name: str) -> None:
        self._events, self._name = yaml.parse(text, Loader=yaml.SafeLoader), name
        self._lines: dict[Place, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._size = 0

    def document(self) -> Document:
        contents = []
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                contents.append(self._value(self._next(), (), False))
                if sum(content is not None for content in contents) > 1:
                    raise self._error(event, "a second config starts here. Keep one in each file.")
        return Document(next((content for content in contents if content is not None), None), self._lines)

    def _next(self) -> Any:
        try:
            return next(self._events)
        except (ValueError, OverflowError):
            # The scanner lets this through for an escape such as \U12345678, which is past the last character.
            raise InputError(f"{self._name} has text that cannot be read. {_BACKSLASH}") from None

    def _error(self, event: Any, problem: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self._name}, line {_line(event)}: {problem}")

    def _value(self, event: Any, place: Place, in_brackets: bool) -> Any:
        before = self._size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} needs a finished &{event.anchor} above it, or quotes.")
            value, size = self._anchors[event.anchor]
            self._grow(event, size, len(place))
            self._grow(event, 0, len(place) + _depth(value))
            return value
        if event.tag is not None:
            raise self._error(event, f"a config takes no tags, such as {event.tag}. Quote text that starts with '!'.")
        self._grow(event, 4, len(place))
        if isinstance(event, yaml.ScalarEvent):
            text = self._text(event, in_brackets)
            value = _scalar(text) if event.style is None else text
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := self._next(), yaml.SequenceEndEvent):
                self._lines[*place, len(value)] = _line(item)
                value.append(self._value(item, (*place, len(value)), bool(event.flow_style)))
        else:
            value = self._mapping(place, event.flow_style)
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._size - before
        return value

    def _mapping(self, place: Place, in_brackets: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := self._next(), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent) or event.tag is not None:
                raise self._error(event, "a key must be plain text. Put quotes round it.")
            key = self._text(event, in_brackets)
            if key in own:
                first = self._lines[*place, key]
                raise self._error(event, f"`{key}` is given twice, first on line {first}. Remove one of them.")
            self._lines[*place, key] = _line(event)
            own[key] = self._value(self._next(), (*place, key), in_brackets)
            if key == "<<":
                for part in own[key] if isinstance(own[key], list) else [own[key]]:
                    if not isinstance(part, dict):
                        raise self._error(event, "`<<` merges in keys with values, as in `<<: *defaults`.")
                    merged = part | merged
        own.pop("<<", None)
        return merged | own

    def _text(self, event: Any, in_brackets: bool) -> str:
        text = event.value
        self._grow(event, len(text), 0)
        if event.style == '"' and re.search(r"[\x00-\x1f\x85\u2028\u2029\ud800-\udfff]", text):
            raise self._error(event, f"{text[:80]!r} has a control character. {_BACKSLASH}")
        if event.style is None and in_brackets and text.count("(") > text.count(")"):
            raise self._error(event, f"between [] or {{}} a comma ends '{text[:80]}'. Put the whole text in quotes.")
        return text

    def _grow(self, event: Any, size: int, depth: int) -> None:
        self._size += size
        if depth > MAX_DEPTH:
            raise self._error(event, f"settings are nested more than {MAX_DEPTH} deep, the limit.", TooLargeError)
        if self._size > MAX_EXPANDED:
            raise self._error(event, f"aliases expand past {MAX_EXPANDED // 2**20} MiB, the limit.", TooLargeError)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if _WHOLE.fullmatch(text):
        return int(text)
    if not (len(text) < 400 and _REAL.fullmatch(text) and math.isfinite(float(text))):
        return text
    return _Written(text) if _MAY_BE_CODE.fullmatch(text) else float(text)


@final
class _Written(float):
    """A number that keeps its spelling for a setting that takes text, where 74E9 and 1.10 are codes."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text


def _depth(value: Any) -> int:
    parts = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    return max((1 + _depth(part) for part in parts), default=0)
