"""A model's terms as torch sees them: a sequence, whose keys in a `state_dict` are the terms' names.

A key is "terms.NAME.…", or "terms.PREDICTOR.NAME.…" if there are several predictors. What torch cannot take in a name
is escaped as in a URL. A number in the place of a name is a position, as in the first release's keys.
"""

from collections.abc import Iterable, Iterator, Sequence
from textwrap import indent
from typing import Any, final
from urllib.parse import unquote

import torch


class _Named(torch.nn.ModuleList):
    def __getattr__(self, name: str) -> Any:
        return self[int(name)] if _is_position(name) and int(name) < len(self) else super().__getattr__(name)

    def __iter__(self) -> Iterator[Any]:
        for module in self._modules.values():
            yield from module if isinstance(module, _Named) else [module]

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, index: Any) -> Any:
        found = list(self)[index]
        return torch.nn.ModuleList(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        lines = "".join(f"({unquote(key)}): {module!r}\n" for key, module in self._modules.items())
        return f"Terms(\n{indent(lines, '  ')})"


@final
class TermList(_Named):
    """`named` has each term under its name, or under its predictor's name and its own."""

    def __init__(self, named: Iterable[tuple[Sequence[str], torch.nn.Module]]) -> None:
        super().__init__()
        self.paths: list[str] = []
        for names, term in named:
            keys = [_escaped(str(name)) for name in names]
            group: Any = self._modules.setdefault(keys[0], _Named()) if len(keys) > 1 else self
            group.add_module(keys[-1], term)
            self.paths.append(".".join(keys))

    def current_path(self, path: str) -> str:
        """A path below this module as it is written today, from one by position or with other escapes."""
        first, dot, rest = path.partition(".")
        if _is_position(first):
            return self.paths[int(first)] + dot + rest if int(first) < len(self.paths) else path
        depth = 2 if self.paths and "." in self.paths[0] else 1
        parts = path.split(".")
        return ".".join([*(_escaped(_name(part)) for part in parts[:depth]), *parts[depth:]])


def _is_position(key: str) -> bool:
    return key.isascii() and key.isdigit()


def _name(key: str) -> str:
    return "" if key == "%" else unquote(key)


def _escaped(name: str) -> str:
    key = name.replace("%", "%25").replace(".", "%2E")
    if _is_position(key) or key in _TAKEN:
        return f"%{ord(key[0]):02X}{key[1:]}"
    return key or "%"


_TAKEN = {*dir(torch.nn.ModuleList()), "paths", "current_path"}
