import copy
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.formulas.formula import Formula, split_formula

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "year": RNG.choice([2003, 2004, 2007], 300),
        "gear": RNG.choice(["net", "line"], 300),
        "area": RNG.choice(["a", "b", "c"], 300),
        "depth": RNG.uniform(20, 900, 300),
        "x": RNG.normal(size=300),
    }
)


@pytest.mark.parametrize(
    "text",
    [
        "0 + C(year) + depth",
        "C(year) * gear - 1",
        "(gear + area + x)^2",
        "gear / x + area:depth",
        "C(year) * poly(log(depth), 2)",
        "scale(depth) + center(x) + I(x ** 2)",
        "bs(depth, df=5) + bs(x, knots=[0], degree=2)",
    ],
)
def test_names_and_values_agree_with_formulaic(text):
    expected = formulaic.model_matrix(text, TABLE)
    formula = Formula(text).learn(TABLE)
    assert formula.names == list(expected.columns)
    np.testing.assert_allclose(formula(TABLE), expected.to_numpy(), atol=1e-12)


@settings(max_examples=25)
@given(
    st.lists(st.sets(st.sampled_from(["C(year)", "gear", "area", "x"]), min_size=1), min_size=1, max_size=4),
    st.sampled_from(["0", "1"]),
)
def test_any_terms_span_their_indicators_at_full_rank(terms, intercept):
    text = " + ".join([intercept, *(":".join(sorted(term)) for term in terms)])
    matrix = Formula(text).learn(TABLE)(TABLE)
    redundant = formulaic.model_matrix(text, TABLE, ensure_full_rank=False).to_numpy()
    rank = np.linalg.matrix_rank
    assert rank(matrix) == matrix.shape[1] == rank(redundant) == rank(np.hstack([matrix, redundant]))


def test_prediction_on_any_rows_after_copying():
    text = "0 + factor(year):scale(x * depth) + poly(log(depth), 3) + bs(x, 4):gear + cr(depth, df=3) + C(depth > 400)"
    formula = Formula(text + " + cc(sin(depth), df=3, lower_bound=-1, upper_bound=1)").learn(TABLE)
    matrix = formula(TABLE)
    formula = pickle.loads(pickle.dumps(copy.deepcopy(formula)))
    for rows in ([7], [250, 3, 3, 90], []):
        subset = TABLE.iloc[rows].astype({"year": str, "gear": "category"}).rename(columns=str.upper)
        np.testing.assert_allclose(formula(subset), matrix[rows], atol=1e-12)
    with pytest.raises(InputError, match="new level 2010"):
        formula(TABLE.assign(year=2010))


def test_small_formulas():
    assert Formula("0").learn(TABLE)(TABLE).shape == (300, 0)
    assert Formula("1").learn(TABLE)(TABLE[:2]).tolist() == [[1], [1]]
    assert Formula("C(year, reference=2004)").learn(TABLE).names[1:] == [
        "C(year, reference=2004)[T.2003]",
        "C(year, reference=2004)[T.2007]",
    ]
    odd = TABLE.rename(columns={"x": "temp (°C)", "depth": "prof.é"})
    formula = Formula("`temp (°C)` + I(prof.é^2)").learn(odd)
    assert formula.columns == ["temp (°C)", "prof.é"]
    np.testing.assert_allclose(formula(odd)[:, 1:], np.c_[TABLE.x, TABLE.depth**2], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth + I(depth / 1000) + x", r"I\(depth / 1000\) is determined by depth\."),
        ("depth + rounded", "rounded is determined by Intercept, depth"),
        ("C(year) + year", r"year is determined by Intercept, C\(year\)\[T.2004\]"),
        ("I(0 * x + 0.1)", "is determined by Intercept"),
        ("I(0 * x)", "zero in every row"),
        ("year + I(year^2) + I(year^3)", r"I\(year\^3\) is determined"),
        ("log(depth - depth)", "not finite in 300 rows"),
        ("gap", r"'gap' has missing values in 1 row of the table \(index 5\)"),
        ("slip", r"mostly numbers, but has '12o' in 1 row of the table \(index 5\)"),
        ("with_units", "mostly numbers, but has '[0-9.]+ m'"),
        ("text", r"numbers as text.*C\(text\)"),
        ("poly(year, 3)", "more distinct values"),
        ("bs(x)  + bs(depth, df=2)", r"Cannot compute bs\(depth"),
    ],
)
def test_bad_designs_are_named(text, message):
    fifth = TABLE.index == 5
    table = TABLE.assign(
        rounded=((TABLE.depth - 400) / 250).round(8),
        gap=TABLE.x.mask(fifth),
        slip=TABLE.depth.astype(str).mask(fifth, "12o"),
        with_units=TABLE.depth.astype(str) + " m",
        text=TABLE.year.astype(str),
    )
    with pytest.raises(InputError, match=message):
        Formula(text).learn(table)


def test_bad_scaling_is_not_collinearity():
    formula = Formula("year + I(year^2) + depth + I(depth^2) + I(x / 1e12) + I(5.8e6 + 1e3 * x^2)").learn(TABLE)
    assert len(formula.names) == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not a listed function"),
        ("C(x.sum())", "not a listed function"),
        ("poly(x, open('f'))", "takes a column"),
        ("{x + 1}", "not allowed"),
        ("depth + depth^2", r"I\(depth\^2\)"),
        ("log(depth)^2", r"I\(depth\^2\)"),
        ("depth / 100", r"inside I\("),
        ("x + (1 | gear)", "random effects"),
        ("offset(log(x))", "`offset`"),
        ("log(poly(x, 2))", "inside another function"),
        ("poly(x, 1e9)", "whole number"),
        ("y ~ x", "only the right side"),
        ("x +", "ends too soon"),
        ("", "empty"),
    ],
)
def test_refused_at_construction(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text)


@settings(max_examples=100)
@given(st.lists(st.sampled_from(["x", "gear", "C(", "poly(", "%in%", *"012()+-*/:^,"]), max_size=7).map(" ".join))
def test_any_text_gives_a_matrix_or_an_input_error(text):
    try:
        formula = Formula(text).learn(TABLE)
    except InputError:
        return
    assert formula(TABLE).shape == (300, len(formula.names))


def test_limits():
    with pytest.raises(TooLargeError, match="terms"):
        Formula("*".join(f"x{i}" for i in range(30)))
    with pytest.raises(TooLargeError, match="90,000 columns"):
        Formula("0 + C(x):C(depth)").learn(TABLE)


def test_split_formula():
    assert split_formula(" log(`a~b`) ~ 1 + x") == ("log(`a~b`)", "1 + x")
    assert split_formula("~ x") == split_formula("x") == (None, "x")
    with pytest.raises(InputError, match="one ~"):
        split_formula("a ~ b ~ c")


@pytest.mark.parametrize(
    "text", ["C(g) * (a + b)", "0 + C(g):poly(a, 2) + C(h)", "a:C(g) + C(h):C(g)", "C(one) + C(g)"]
)
def test_a_large_design_of_groupings_is_built_sparse(text):
    rng, n = np.random.default_rng(0), 30_000
    table = pd.DataFrame({"g": rng.integers(40, size=n), "h": rng.integers(3, size=n), "one": 1})
    table[["a", "b"]] = rng.normal(size=(n, 2))
    formula = Formula(text).learn(table)
    np.testing.assert_array_equal(formula.compact(table).toarray(), formula(table))
