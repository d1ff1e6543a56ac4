"""Users' names as labels: never read as markup, and wrapped to the room that they have."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

DPI = 110
LONGEST_TICK = 2.4  # inches
_MOST_CHARACTERS = 600
# Glyphs are fitted to the pixels, so text is a little wider at some resolutions than at others.
_SLACK = 1.05
_WORD = re.compile(r"[^ _/]*[ _/]?")


def plain(text: object) -> str:
    """A user's text as a label: on one line, and not parsed as mathematics."""
    return _escaped(_one_line(text))


def line_height(size: float) -> float:
    return 1.3 * size / 72


@lru_cache(maxsize=4096)
def text_width(text: str, size: float) -> float:
    """Of one line, in inches."""
    pixels = RendererAgg(1, 1, DPI).get_text_width_height_descent(text, FontProperties(size=size), ismath=False)[0]
    return _SLACK * pixels / DPI


def label_size(label: str, size: float) -> tuple[float, float]:
    """The width and height in inches of what `wrapped` gave."""
    lines = _unescaped(label).split("\n")
    return max(text_width(line, size) for line in lines), len(lines) * line_height(size)


def wrapped(text: object, inches: float, size: float, lines: int = 3) -> str:
    """As `plain`, in lines no wider than `inches`. What needs more `lines` loses its middle: names differ at an end."""
    whole = _one_line(text)
    kept = min(len(whole), _MOST_CHARACTERS)
    while True:
        shown = whole if kept == len(whole) else f"{whole[: (kept + 1) // 2]}…{whole[len(whole) - kept // 2 :]}"
        broken = _lines(shown, inches, size)
        if len(broken) <= lines or kept <= 2:
            return _escaped("\n".join(broken))
        kept = min(kept - 1, max(2, int(kept * (lines + 0.9) / len(broken))))


def wrap(label: Text, inches: float, lines: int = 3) -> float:
    """Wrap a label that `plain` gave. Returns the height that it gained, in inches."""
    size = float(label.get_fontsize())
    label.set_text(wrapped(_unescaped(label.get_text()), inches, size, lines))
    return label.get_text().count("\n") * line_height(size)


def level_ticks(axis: Axis, levels: Sequence[object], inches: float, size: float = 9) -> None:
    """Name the positions 0, 1, ... of an axis of that length. Names too wide to lie side by side stand upright,
    and of more than there is room for, only every few are named."""
    slot, names = inches / max(1, len(levels)), [_one_line(level) for level in levels]
    across = axis.axis_name == "x"  # type: ignore[attr-defined]
    room = 0.9 * slot
    if across and all(_fits_unbroken(name, room, size) for name in names):
        axis.set_ticks(range(len(names)), [wrapped(name, room, size) for name in names], fontsize=size)
        return
    step = math.ceil(line_height(size) / slot)
    lines = max(1, min(3, int(slot / line_height(size) - 0.3)))
    # A name that has only one line may be longer.
    labels = [wrapped(name, LONGEST_TICK * (1.4 if lines == 1 else 1), size, lines) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, fontsize=size, rotation=90 * across, multialignment="right")


def add_legend(figure: Figure, entries: Sequence[tuple[object, Any]], title: str = "") -> None:
    """A legend of names and their artists, outside the panels. The figure grows by its height."""
    if not entries:
        return
    (width, height), size = figure.get_size_inches(), 9
    labels = [wrapped(name, width - 0.8, size, lines=8) for name, _ in entries]
    widest = max(label_size(label, size)[0] for label in labels) + 0.65
    legend = figure.legend(
        [artist for _, artist in entries],
        # Matplotlib leaves out an entry whose label starts with an underscore, so the names are set afterwards.
        ["name"] * len(entries),
        title=wrapped(title, width - 0.4, size) or None,
        loc="outside upper center" if figure.get_supxlabel() else "outside lower center",
        ncols=max(1, min(len(entries), int((width - 0.1) / widest))),
        frameon=False,
        fontsize=size,
        title_fontsize=size,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    figure.set_size_inches(width, height + legend.get_window_extent().height / figure.dpi)


def _one_line(text: object) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")


def _unescaped(label: str) -> str:
    return label.replace(r"\$", "$")


def _fits_unbroken(name: str, inches: float, size: float) -> bool:
    words = _WORD.findall(name[:_MOST_CHARACTERS])
    return all(text_width(word.rstrip(), size) <= inches for word in words) and len(_lines(name, inches, size)) <= 3


def _lines(text: str, inches: float, size: float) -> list[str]:
    if text_width(text, size) <= inches:
        return [text]
    lines = [""]
    for word in _WORD.findall(text):
        for piece in [word] if text_width(word.rstrip(), size) <= inches else word:
            if lines[-1] and text_width((lines[-1] + piece).rstrip(), size) > inches:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]
