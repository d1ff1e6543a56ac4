import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatiotorch.errors import InputError, SpatiotorchError, SpatiotorchWarning, TooLargeError
from spatiotorch.formulas.expression import Expression
from spatiotorch.tables import stack_responses

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "x": [1.0, 2, 4],
        "year": ["2003", "2004", "2005"],
        "species": ["cod", "hake", None],
        "gap": [0, NAN, 1],
        "profondeur.é": [3, 2, 1],
        "area (km2)": [2, 2, 0],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", [-1, -4, -16]),
        ("2^-x", [0.5, 0.25, 0.0625]),
        ("2**3^2", [512] * 3),
        ("8 / x / 2 - 1 - 1", [2, 0, -1]),
        ("year - 2010.5", [-7.5, -6.5, -5.5]),
        ("profondeur.é * `area (km2)`", [6, 4, 0]),
        ("x > 1 & x < 4 | x == 1", [1, 1, 0]),
        ("!x == 1 & x < 4", [0, 1, 0]),
        ("~(x == 1) and not x > 2", [0, 1, 0]),
        ("1 < x <= 2", [0, 1, 0]),
        ("year == 2004", [0, 1, 0]),
        ("x == '2'", [0, 1, 0]),
        ("year %in% c(2003, 2005)", [1, 0, 1]),
        ("x not in ['001', '4.00']", [0, 1, 0]),
        ("gap in ['01']", [0, NAN, 1]),
        ("species not in ['cod']", [0, 1, NAN]),
        ("species != 'cod'", [0, 1, NAN]),
        ("gap > 0 | x == 2", [0, 1, 1]),
        ("gap > 0 & x == 4", [0, 0, 1]),
        ("gap^0", [1, NAN, 1]),
        ("is_missing(gap) + 2 * is.na(species)", [0, 1, 2]),
        ("ifelse(x > 1, log2(x - 1) > 0, -1)", [-1, 0, 1]),
        ("cos(pi * x) %% 3", [2, 1, 1]),
        ("center(gap)", [-0.5, NAN, 0.5]),
        (1000, [1000] * 3),
    ],
)
def test_values(text, expected):
    np.testing.assert_array_equal(Expression(text).learn(TABLE)(TABLE, allow_missing=True), expected)


def _extend(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / "]), inner).map("".join),
        st.tuples(st.sampled_from(["", "-", "abs", "sin"]), inner).map(lambda pair: f"{pair[0]}({pair[1]})"),
        inner.map(lambda text: f"-{text}"),
        inner.map(lambda text: f"({text})**2"),
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(["x", "y", "x**y", "(x + 1.5)", "(y / 3e0)"]), _extend, max_leaves=10))
def test_arithmetic_agrees_with_python(text):
    columns = {"x": np.array([0.7, 1.9]), "y": np.array([-1.3, 0.4])}
    with np.errstate(all="ignore"):
        expected = eval(text, {"abs": np.abs, "sin": np.sin, **columns})
    expression = Expression(text.replace("**", "^"))
    if np.isfinite(expected).all():
        np.testing.assert_allclose(expression(pd.DataFrame(columns)), expected, rtol=1e-9)
    else:
        with pytest.raises(InputError, match="not finite"):
            expression(pd.DataFrame(columns))


@settings(max_examples=30)
@given(
    st.recursive(
        st.sampled_from(["x > 1", "x == 4", "1 <= x < 3", "x in [1, 4]", "x + 1 != 3"]),
        lambda inner: st.one_of(
            st.tuples(inner, st.sampled_from([" and ", " or "]), inner).map("".join),
            inner.map(lambda text: f"not {text}"),
            inner.map(lambda text: f"({text})"),
        ),
        max_leaves=6,
    )
)
def test_logic_agrees_with_python_in_both_spellings(text):
    expected = [eval(text, {"x": x}) for x in TABLE.x]
    for spelling in (text, text.replace("and", "&").replace("or", "|").replace("not", "!")):
        assert Expression(spelling)(TABLE).tolist() == expected


PIECES = ["x", "species", "gap", "1", "'a'", "log(", "scale(", "c(", "in", "not", "==", *"()[],+-^<&=.`"]


@settings(max_examples=150)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(PIECES), max_size=6).map(" ".join)))
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = Expression(text).learn(TABLE)(TABLE)
    except InputError:
        return
    assert values.shape == (3,)
    assert np.isfinite(values).all()


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os')", "x.sum()", "x[0]", "(lambda: 1)()", "[x for x in x]", "f'{x}'", "x; x", "log(x)(x)"),
        *("", "x +", "(x", "x = 1", "log(x, 10)", "1,5", "x^1000", "x in [x]", "sea temperature", "poly(x, 2)"),
    ],
)
def test_refused_at_construction(text):
    with pytest.raises(InputError, match="Cannot read"):
        Expression(text)


@pytest.mark.parametrize("text", ["x+" * 3000 + "x", "(" * 60 + "x" + ")" * 60, "-" * 900 + "x", "x+" * 300 + "x"])
def test_limits(text):
    with pytest.raises(TooLargeError, match="limit"):
        Expression(text)


def test_the_longest_chain_still_works():
    expression = pickle.loads(pickle.dumps(copy.deepcopy(Expression("scale(" + "x+" * 195 + "x)").learn(TABLE))))
    np.testing.assert_allclose(expression(TABLE), (TABLE.x - TABLE.x.mean()) / TABLE.x.std())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(`area (km2)`)", r"not finite in 1 row .*index 2.*-inf where column 'area \(km2\)' is 0"),
        ("scale(log(x - 1))", r"not finite in 1 row .*index 0"),
        ("sqrt(1 - x) + gap", r"not finite in 1 row .*index 2"),
        ("9^9^9^9", "not finite"),
        ("species + 1", "'species' must hold numbers"),
        ("species > 'cod'", "compares text"),
        ("x == 'cod'", "'cod' is not a number"),
        ("scale(x * 0)", "does not vary"),
    ],
)
def test_bad_values_are_named_even_when_missing_is_allowed(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text).learn(TABLE)(TABLE, allow_missing=True)


def test_missing_cells_are_errors_by_default():
    with pytest.raises(InputError, match=r"'x \+ gap'. Column 'gap' has missing values in 1 row .*index 1"):
        Expression("x + gap")(TABLE)


def test_training_constants_are_kept():
    expression = Expression("scale(x)")
    with pytest.raises(SpatiotorchError, match="learn"):
        expression(TABLE)
    assert expression.learn(TABLE)(TABLE[2:]) == pytest.approx((4 - 7 / 3) / np.sqrt(7 / 3))
    assert Expression("log(b) + a * b * pi").columns == ["b", "a"]


def test_constants_are_those_of_the_wide_table():
    long = stack_responses(TABLE, ["gap", "x"], "response", "value")
    np.testing.assert_allclose(Expression("scale(x)").learn(long)(long), (long.x - 7 / 3) / np.sqrt(7 / 3))


def test_select():
    with pytest.warns(SpatiotorchWarning, match="dropped 1 row"):
        assert Expression("gap != 1").select(TABLE).index.tolist() == [0]
    for text, message in [("x", "not true or false"), ("x > 9", "keeps none"), ("sqrt(x - 2) > 0", "not finite")]:
        with pytest.raises(InputError, match=message):
            Expression(text).select(TABLE)


@pytest.mark.parametrize("text", ["x != 'one'", "x not in ['one']"])
def test_numbers_are_never_silently_unequal_to_a_word(text):
    with pytest.raises(InputError, match="'one' is not a number"):
        Expression(text)(TABLE)


def test_one_column_is_not_stacked_under_two_spellings():
    with pytest.raises(InputError, match="each column once"):
        stack_responses(TABLE, ["x", "X"], "name", "value")
