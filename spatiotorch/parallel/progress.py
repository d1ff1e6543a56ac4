"""A progress bar for a terminal or a notebook. Rich's own needs ipywidgets in a notebook."""

import html
import sys
import time
from datetime import timedelta
from typing import Any, final

SECONDS_BETWEEN_UPDATES = 0.2


@final
class ProgressBar:
    """Shown from when it is made until `close`. It goes to standard error, or into the output of a notebook's cell."""

    def __init__(self, title: str, text: str) -> None:
        self._view = _InNotebook(title) if _in_notebook() else _InTerminal(title)
        self.update(0, text)

    def update(self, share: float, text: str) -> None:
        self._view.update(share, text)

    def close(self) -> None:
        self._view.close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


class _InTerminal:
    def __init__(self, title: str) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = TextColumn(title), BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self._bar = Progress(*columns, console=Console(stderr=True, force_jupyter=False), refresh_per_second=2)
        self._task = self._bar.add_task("", total=1)

    def update(self, share: float, text: str) -> None:
        self._bar.update(self._task, completed=share, description=text)
        self._bar.start()

    def close(self) -> None:
        self._bar.stop()


class _InNotebook:
    def __init__(self, title: str) -> None:
        self._title, self._began, self._shown = title, time.perf_counter(), 0.0
        self._handle: Any = None

    def update(self, share: float, text: str) -> None:
        self._share, self._text = share, text
        if self._handle is None or time.perf_counter() - self._shown > SECONDS_BETWEEN_UPDATES:
            self._show()

    def close(self) -> None:
        self._show()

    def _show(self) -> None:
        from IPython.display import display

        self._shown = time.perf_counter()
        text = f"{self._text} {timedelta(seconds=round(self._shown - self._began))}"
        bar = f'<progress value="{self._share:.3f}" style="width: 16em; margin: 0 0.6em; vertical-align: middle">'
        content = {
            "text/plain": f"{self._title} {self._share:.0%} {text}",
            "text/html": f"<div>{html.escape(self._title)} {bar}</progress> {html.escape(text)}</div>",
        }
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
