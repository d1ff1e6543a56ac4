"""Modules' arguments and values in a few words, for `print` and for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import torch

from spatiotorch.messages import shorten
from spatiotorch.nn.arguments import Data, arguments_of

MOST_ENTRIES = 8


def argument_text(module: torch.nn.Module) -> str:
    """The arguments that differ from their defaults, without the modules among them, which torch prints itself."""
    given = arguments_of(module, defaults=False) or {}
    shown = {name: value for name, value in given.items() if not _is_printed_below(value, module)}
    return ", ".join(f"{name}={_brief(value)}" for name, value in shown.items())


def call_text(module: torch.nn.Module) -> str:
    """The call that made the module, on one line."""
    given = arguments_of(module, defaults=False)
    if given is None:
        return f"{type(module).__name__}({' '.join(module.extra_repr().split())})"
    return f"{type(module).__name__}({', '.join(f'{name}={_brief(value)}' for name, value in given.items())})"


def few(parts: Iterable[str], count: int) -> str:
    shown = [part for part, _ in zip(parts, range(MOST_ENTRIES), strict=False)]
    return ", ".join(shown + ([f"and {count - len(shown):,} more"] if count > len(shown) else []))


def html_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        # The class keeps a notebook from taking text between two dollar signs for mathematics.
        start = f'<{tag} class="tex2jax_ignore mathjax_ignore" style="text-align: left">'
        return f"<tr>{''.join(f'{start}{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table><thead>{line('th', heading)}</thead><tbody>{''.join(line('td', r) for r in rows)}</tbody></table>"


def _is_printed_below(value: Any, module: torch.nn.Module) -> bool:
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return bool(items) and not isinstance(value, dict) and all(_is_printed_below(i, module) for i in items)
    return isinstance(value, torch.nn.Module) and any(value is part for part in module.modules())


def _brief(value: Any) -> str:
    value = value.value if isinstance(value, Data) else value
    if isinstance(value, torch.nn.Module):
        return call_text(value)
    if isinstance(value, list | tuple):
        return f"[{few(map(_brief, value), len(value))}]"
    if isinstance(value, dict):
        return f"{{{few((f'{key!r}: {_brief(item)}' for key, item in value.items()), len(value))}}}"
    if shape := getattr(value, "shape", None):
        return f"<{' x '.join(map(str, shape))} {type(value).__name__}>"
    return repr(value) if isinstance(value, str) else shorten(" ".join(repr(value).split()))
