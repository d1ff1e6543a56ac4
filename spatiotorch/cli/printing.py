"""What the commands say. Results go to standard output, and remarks to standard error."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_table(table: "pd.DataFrame") -> None:
    from spatiotorch.tables.display import printed

    print(printed(table))


def print_outcome(summary: dict[str, Any], out: Path) -> None:
    """The rows that were left out, the outputs that failed, and where the rest are."""
    from spatiotorch.runs.report_page import dropped_rows

    for sentence in dropped_rows(summary):
        remark(sentence)
    for output in summary["outputs"]:
        if output["error"]:
            remark(f"Not made: {output['title']}. {output['error']}")
    has_report = any(output["file"] == "report.html" for output in summary["outputs"])
    print(f"The run is in {out}." + (f" Open {out / 'report.html'} in a browser." if has_report else ""))
