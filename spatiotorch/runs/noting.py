"""Keeping the warnings of a run for its summary and report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spatiotorch.errors import ConvergenceWarning, DiagnosticWarning, SpatiotorchWarning


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Our warnings are shown as they come, and listed for the summary. The checklist speaks for itself."""
    noted: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, SpatiotorchWarning):
                if str(message) in noted:
                    return
                noted.append(str(message))
            show(message, category, *place)

        warnings.showwarning = note  # type: ignore[assignment]
        warnings.simplefilter("always", SpatiotorchWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DiagnosticWarning)
        yield noted
