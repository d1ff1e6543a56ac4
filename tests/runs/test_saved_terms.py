"""Loading proves that a model is rebuilt as it was saved, so a kind of module without a fixture has no such proof."""

import inspect
import sys
from pathlib import Path

import spatiotorch as st
from spatiotorch import nn

RUNS = Path(__file__).parents[1] / "fixtures" / "saved_runs"


def is_ours(kind):
    return kind.__module__.startswith("spatiotorch.") and getattr(sys.modules[kind.__module__], kind.__name__) is kind


def kinds(base):
    for kind in base.__subclasses__():
        if is_ours(kind) and not inspect.isabstract(kind) and not any(map(is_ours, kind.__subclasses__())):
            yield kind
        yield from kinds(kind)


def test_every_term_and_precision_that_a_config_can_make_is_in_a_saved_run_that_opens():
    models = [st.load(path.parent, device="cpu").model for path in RUNS.glob("*/fit.json")]
    saved = {type(module) for model in models for module in model.modules()}
    assert {*kinds(nn.Term), *kinds(nn.Precision), nn.Field, nn.Offset} - saved == set()
