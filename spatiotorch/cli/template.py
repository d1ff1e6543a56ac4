"""The config that `spatiotorch init` writes, with example names or with those of the user's own table."""

import json
import os
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

_COMMENT_COLUMN = 38


def config_text(kind: str, data: Path | None, folder: Path) -> str:
    """`folder` is where the config will lie, which its paths are relative to."""
    guesses: dict[str, Any] = {}
    if data is not None:
        from spatiotorch.cli.column_guesses import guess_columns
        from spatiotorch.tables import read_table

        guesses = guess_columns(read_table(data)) | {"path": _relative(data, folder)}
    common, own = files(__package__) / "templates", files(f"spatiotorch.models.{kind}")
    parts = common / "data.yaml", own / "template.yaml", common / "grid_and_fit.yaml"
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"yaml": _as_yaml, "term": _as_term}
    text = environment.from_string("\n".join(part.read_text("utf-8") for part in parts)).render(guesses)
    return re.sub(r"(?m)^(.*?\S) +## ", lambda line: f"{line[1]:<{_COMMENT_COLUMN - 1}} # ", text)


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.absolute().as_posix()


def _as_term(name: str) -> str:
    from spatiotorch.tables.columns import quoted

    return quoted(name)


def _as_yaml(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_as_yaml(item) if ',' not in item else json.dumps(item) for item in value)}]"
    is_plain = re.fullmatch(r"[A-Za-z][\w./ ~+(),-]*", value) and value.lower() not in (
        "true",
        "false",
        "null",
        "yes",
        "no",
    )
    return value if is_plain else json.dumps(value, ensure_ascii=False).replace("#", "\\u0023")
