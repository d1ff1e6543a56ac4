import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch.errors import InputError
from spatiotorch.nn.paths.notation import arrows, parse_arrows


def read(text):
    return [(a.source, a.target, a.two_headed, a.lag, a.name, a.start, a.fixed) for a in parse_arrows(text)]


def test_the_forms_that_users_of_dsem_and_tinyvast_write():
    text = """
        # link, lag, param_name, start_value
        Profits -> Consumption, 0, a2
        Profits->Consumption, 1, a3, -0.5   # a year later
        Wage <-- Capital, b1, 1e-2
        Wage -> Wage, 1, NA, 1
        Wage <-> Wage, 0, sd_wage, NA,
        sea-ice <--> Wage
    """
    assert read(text) == [
        ("Profits", "Consumption", False, 0, "a2", None, None),
        ("Profits", "Consumption", False, 1, "a3", -0.5, None),
        ("Capital", "Wage", False, 0, "b1", 0.01, None),
        ("Wage", "Wage", False, 1, "Wage -> Wage, lag 1", None, 1.0),
        ("Wage", "Wage", True, 0, "sd_wage", None, None),
        ("sea-ice", "Wage", True, 0, "sea-ice <-> Wage", None, None),
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X Y, 0, b", "expected one arrow"),
        ("X -> Y -> Z", "expected one arrow"),
        ("X ->", "expected one arrow"),
        ("X -> Y, -1, b", "whole number"),
        ("X -> Y, 0.5", "whole number"),
        ("X -> Y, 0, 0.5", "write NA, 0.5"),
        ("X -> Y, 0, NA", "needs a value"),
        ("X -> Y, 0, b, big", "must be a number"),
        ("X -> Y, 0, b, 1e999", "must be a number"),
        ("X -> Y, Y -> X", "own line"),
        ("X <-> Y, 1, c", "cannot have a lag"),
        ("X -> X, 0, b", "itself at once"),
        ("X <-> X, 0, NA, 0", "above zero"),
        ("X <- Y, 0, again", r"given already \(Line 1"),
        ("X <-> X, 0, a", "cannot share the name"),
        ("X -> Y, 0, a, 2", "another start"),
        ("X -> Z", "no variable 'Z'"),
        ("X -> Y, 1", "needs an ordered axis"),
    ],
)
def test_an_error_points_at_its_line(line, message):
    with pytest.raises(InputError, match=rf"^Line 3 of the arrows, '.*{message}"):
        arrows(f"Y -> X, 0, a, 1\n\n{line}", ["X", "Y"])


NAMES = some.from_regex(r"[a-zé][a-z_.0-9]{0,4}", fullmatch=True)
SPACES = some.sampled_from(["", " ", " \t"])


@settings(max_examples=60)
@given(
    NAMES,
    NAMES,
    some.integers(1, 99),
    NAMES,
    some.floats(allow_nan=False, allow_infinity=False),
    SPACES,
    some.booleans(),
)
def test_an_arrow_reads_back_as_it_was_written(source, target, lag, name, start, space, leftwards):
    ends = [target, "<-", source] if leftwards else [source, "->", target]
    line = f",{space}".join([space.join(ends), str(lag), name, repr(start)])
    assert read(f"\r\n{space}{line}{space}# -> ,\r\n") == [(source, target, False, lag, name, start, None)]


PIECES = some.sampled_from(["X", "Y", "->", "<-", "<->", "-", ",", ", ", "0", "1", ".", "e", "NA", "\n", "#", "²"])


@settings(max_examples=200)
@given(some.sampled_from(["", "X -> Y", "X <-> Y,"]), some.lists(PIECES | some.characters(), max_size=8).map("".join))
def test_any_text_is_arrows_or_an_error_with_a_line(start, rest):
    try:
        outcome = all(
            line.source and line.target and line.name and line.lag >= 0 for line in parse_arrows(start + rest)
        )
    except InputError as error:
        outcome = str(error).startswith("Line ")
    assert outcome
