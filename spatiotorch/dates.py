"""Dates as people and programs write them: finding the one format that a set of labels shares, and writing more.

A format is that of `strptime`, with three codes of our own: %q is the quarter, and %N and %n are the next year in four
and two digits, as in the season 2007-2008.
"""

import datetime
import re
from collections.abc import Sequence

ISO = "iso"
AMBIGUOUS_ADVICE = "Set `date_order` to 'dmy' or 'mdy' where the table is read, or write dates as 2020-04-03."

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d.*)?")
_HAS_YEAR = re.compile(
    r"(?=.{6,40}$)(?:\d{4}\D.*|.*\D\d{4}|\d\d?[-/. ]?\w+[-/. ]\d\d(?:\d\d)?(?: .*)?|[A-Za-z]{3}-\d\d)"
)
_DAY_MONTH = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|(?<=/)\d\d)( .+)?")
_QUARTER = re.compile(r"(?P<year>\d{4})[-_ ./]?[Qq](?P<quarter>[1-4])")
_QUARTER_FIRST = re.compile(r"[Qq](?P<quarter>[1-4])[-_ ./]?(?P<year>\d{4})")
# 2019-2 may be a month, a quarter or a half.
_PART_OF_YEAR = re.compile(r"\d{4}[-/][1-4]")
_SEASON = re.compile(r"(\d{4})([-/–_])(\d\d|\d{4})")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_FORMATS = (
    *(f"%Y{mark}%m{mark}%d{clock}" for mark in "/-." for clock in _CLOCKS[:3]),
    *("%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%G-W%V", "%GW%V"),
    *("%Y_%m", "%Y_%m_%d", "%Y %B", "%B-%Y", "%b.%Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%Y %b", "%Y-%b"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
)


def date_formats(labels: Sequence[object]) -> list[str]:
    """The formats that read every label: none if they are no dates, and two if day and month could be exchanged."""
    texts = [label for label in labels if isinstance(label, str)]
    if not texts or len(texts) < len(labels) or not _HAS_YEAR.fullmatch(texts[0]):
        return []
    # Dates that the library adds to a column, such as extra times, may be in the standard form among others.
    own = [text for text in texts if not _ISO.fullmatch(text)]
    if not own:
        return [ISO] if _reads(texts, ISO) else []
    if match := _DAY_MONTH.fullmatch(own[0]):
        found = [form for order in ("dmy", "mdy") for form in _day_month_formats(match, order) if _reads(texts, form)]
        same = len(found) == 2 and all(read_date(text, found[0]) == read_date(text, found[1]) for text in own)
        return found[:1] if same else found
    if all(_PART_OF_YEAR.fullmatch(text) for text in own):
        return []
    candidates = list(_FORMATS)
    if _QUARTER.fullmatch(own[0]) or _QUARTER_FIRST.fullmatch(own[0]):
        candidates = [re.sub(r"\d{4}", "%Y", re.sub(r"(?<=[Qq])[1-4]", "%q", own[0]))]
    elif match := _SEASON.fullmatch(own[0]):
        candidates.insert(0, f"%Y{match[2]}{'%N' if len(match[3]) == 4 else '%n'}")
    return next(([form] for form in candidates if _reads(texts, form)), [])


def dates_in_order(labels: Sequence[str], order: str) -> list[datetime.datetime | None] | None:
    """Labels such as 03/04/2020 under `order`, "dmy" or "mdy", with None for each that is then no date.

    The result is None if the labels are not all written in that way.
    """
    matches = [_DAY_MONTH.fullmatch(label) for label in labels]
    if not labels or not all(matches):
        return None
    return [
        next(filter(None, (read_date(match[0], form) for form in _day_month_formats(match, order))), None)
        for match in matches
        if match
    ]


def read_date(label: object, form: str) -> datetime.datetime | None:
    """The start of the period that a label names, in this format or the standard one; None if it is in neither."""
    text = str(label)
    try:
        if _ISO.fullmatch(text):
            return datetime.datetime.fromisoformat(text)
        if "%q" in form:
            match = _QUARTER.fullmatch(text) or _QUARTER_FIRST.fullmatch(text)
            return match and datetime.datetime(int(match["year"]), 3 * int(match["quarter"]) - 2, 1)
        if form.endswith(("%N", "%n")):
            match = _SEASON.fullmatch(text)
            follows = match and str(int(match[1]) + 1).endswith(match[3])
            return datetime.datetime(int(text[:4]), 1, 1) if follows else None
        if form.endswith("%V"):
            return datetime.datetime.strptime(f"{text} 1", f"{form} %u")
        return None if form == ISO else datetime.datetime.strptime(text, form)
    except ValueError:
        return None


def write_date(date: datetime.datetime, form: str) -> str:
    if form == ISO:
        return date.isoformat(sep=" ").removesuffix(" 00:00:00")
    own = {"%q": str((date.month + 2) // 3), "%N": str(date.year + 1), "%n": f"{(date.year + 1) % 100:02}"}
    return date.strftime(re.sub("%[qNn]", lambda code: own[code[0]], form))


def _day_month_formats(match: re.Match[str], order: str) -> list[str]:
    first, second = ("%d", "%m") if order == "dmy" else ("%m", "%d")
    date = match[1].join([first, second, "%Y" if len(match[2]) == 4 else "%y"])
    return [date + clock for clock in (_CLOCKS[1:] if match[3] else _CLOCKS[:1])]


def _reads(texts: Sequence[str], form: str) -> bool:
    return all(read_date(text, form) is not None for text in texts)


def wall_times(labels: Sequence[object], form: str | None = None) -> list[datetime.datetime] | None:
    """The labels as dates without a time zone, if `form` reads them all or they share one format of their own."""
    forms = [form] if form and _reads([str(label) for label in labels], form) else date_formats(labels)
    if len(forms) != 1:
        return None
    return [date.replace(tzinfo=None) for label in labels if (date := read_date(label, forms[0]))]
