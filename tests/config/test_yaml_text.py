import contextlib
import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch.config.yaml_text import parse_yaml
from spatiotorch.errors import InputError, TooLargeError


def parsed(text):
    return parse_yaml(text, "c.yaml").content


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((word, word) for word in ("none", "no", "off", "y", "010", "1:30", "2020-01-01", "1_000", ".nan", "1e999")),
        ("1e-3", 0.001),
        ("-.5", -0.5),
        ("12", 12),
        ("'12'", "12"),
        ("TRUE", True),
        ("", None),
        (r"C:\data\new.csv", r"C:\data\new.csv"),
    ],
)
def test_a_value_is_what_it_looks_like(text, value):
    found = parsed(f"key: {text}")["key"]
    assert (found, type(found)) == (value, type(value))


def test_keys_are_text_and_know_their_lines():
    document = parse_yaml("# note\n2010: a\nno:\n  - x\n  - {true: 1}\n", "c.yaml")
    assert document.content == {"2010": "a", "no": ["x", {"true": 1}]}
    assert document.lines == {("2010",): 2, ("no",): 3, ("no", 0): 4, ("no", 1): 5, ("no", 1, "true"): 5}


def test_no_break_spaces_from_a_web_page():
    assert parsed("a:\n\xa0\xa0b:\xa0[1,\xa02]") == {"a": {"b": [1, 2]}}


def test_aliases_and_merges_agree_with_pyyaml():
    text = "a: &a {p: 1, q: 2}\nb: &b {p: 3, r: 4}\nc: {q: 5, <<: [*a, *b]}\nd: *a\n---\n"
    assert parsed(text) == next(yaml.safe_load_all(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: `a` is given twice, first on line 1"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ('a: "C:\\data\\x.csv"', "single quotes"),
        ('a: "C:\\new\\table.csv"', "single quotes"),
        ('a: "C:\\U12345678"', "single quotes"),
        ("a: [poly(depth, 2)]", "comma ends 'poly.depth'"),
        ("a: [1, 2\nb: 3", "line 2.*from line 1"),
        ("a: 1\n---\nb: 2", "line 2: a second config"),
        ("a: &a [*a]", "needs a finished &a"),
        ("[a]: 1", "plain text"),
        ("a: {<<: 1}", "merges"),
        ("a: 1\nb: \x07", "line 2.*control character"),
        ("a: !!python/object/apply:print [hello]", "no tags"),
    ],
)
def test_faults_are_named_with_their_line(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


def test_limits_on_size_nesting_and_aliases():
    doubling = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
    deepening = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(50))
    for text, message in (
        ("#" * (2**20 + 1), "1 MiB"),
        ("- " * 5000, "nested"),
        (deepening, "nested"),
        (doubling, "aliases expand"),
    ):
        with pytest.raises(TooLargeError, match=message):
            parsed(text)


_TEXT = some.text(some.characters(categories=["L", "N", "P", "S"]), max_size=8).filter(lambda text: text != "<<")
_DATA = some.recursive(
    some.none() | some.booleans() | some.integers(-(10**17), 10**17) | some.floats(-1e300, 1e300) | _TEXT,
    lambda inner: some.lists(inner, max_size=3) | some.dictionaries(_TEXT, inner, max_size=3),
    max_leaves=10,
)


@given(_DATA)
def test_json_is_read_as_json(data):
    assert parsed(json.dumps(data, ensure_ascii=False)) == data


@settings(max_examples=150)
@given(some.text("ab1:-,[]{}&*!|>'\"\\#%?<. \n\t", max_size=25))
def test_any_text_gives_plain_data_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        content = parsed(text)
        assert json.loads(json.dumps(content, allow_nan=False)) == content
