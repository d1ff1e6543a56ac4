"""The reference cases and real surveys, which lie beside the checkout and are not ours to distribute."""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"
REFERENCE = SHARED / "reference"

needs_shared = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="the reference cases and real surveys (../shared) are not beside this checkout"
)


def reference(case):
    return json.loads((REFERENCE / f"{case}.json").read_text())
