"""Times as numbers: a scale gives each of a column's labels a number, and writes a label for any other number."""

import calendar
import datetime
import re
import statistics
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, final

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.dates import AMBIGUOUS_ADVICE, date_formats, read_date, write_date
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.tables.columns import LOOKS_NUMERIC, column, describe_rows, is_numeric, numeric_column, source_of
from spatiotorch.tables.levels import Levels, distinct_levels, is_ordered, level_value

DAY = datetime.timedelta(days=1)
# Monthly dates may wander by four days, as the middles and the ends of months do.
MONTH_SLACK = 0.13
_EPOCH = datetime.datetime(1970, 1, 1)


class TimeScale(ABC):
    @abstractmethod
    def read(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """The number of each row's time."""

    @abstractmethod
    def label(self, number: float) -> Any:
        """The time at this number, written as the column's own are."""

    def amounts(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """Each row's time as a covariate. Dates count in years."""
        return self.read(table, name)

    def span(self, length: float) -> str:
        """A difference between two numbers, in words."""
        return f"{length:g}"


@final
@dataclass(frozen=True)
class Numbers(TimeScale):
    """Numbers that are printed with `digits` decimals."""

    digits: int = 12

    def read(self, table: pd.DataFrame, name: str) -> np.ndarray:
        cells = column(table, name)
        if not is_numeric(cells) and date_formats(values := distinct_levels(table, name)[1]):
            raise InputError(
                f"Column '{name}' of {source_of(table)} has dates, such as {values[0]}, but the model's times are "
                "numbers. Write them as they are in the data that were fitted."
            )
        return numeric_column(table, name)

    def label(self, number: float) -> Any:
        return level_value(round(number, self.digits))


@final
@dataclass(frozen=True)
class Ranks(TimeScale):
    """The levels of an ordered factor, counted from zero. Steps past the last, "late", are "late + 1" and so on."""

    levels: tuple[Any, ...]

    def read(self, table: pd.DataFrame, name: str) -> np.ndarray:
        codes, values = distinct_levels(table, name)
        own = pd.DataFrame({name: pd.Series(self.levels, dtype=object)})
        ranks = Levels(own, name, self.levels).match(values).astype(float)
        for at in np.flatnonzero(ranks < 0):
            if later := re.fullmatch(re.escape(f"{self.levels[-1]} + ") + r"(\d{1,9})", str(values[at])):
                ranks[at] = len(self.levels) - 1 + int(later[1])
        if (ranks < 0).any():
            raise InputError(
                f"Column '{name}' has {listing([repr(values[i]) for i in np.flatnonzero(ranks < 0)])} in "
                f"{describe_rows(table, ranks[codes] < 0)}, which the ordered factor that was fitted lacks. Its levels "
                f"are {listing(self.levels, 12)}. For a later time, fit again with it as a level or an extra time."
            )
        return ranks[codes]

    def label(self, number: float) -> Any:
        past = round(number) - len(self.levels) + 1
        return self.levels[round(number)] if past <= 0 else f"{self.levels[-1]} + {past}"

    def span(self, length: float) -> str:
        return _count(length, "level")

    @classmethod
    def of(cls, cells: pd.Series) -> "Ranks":
        return cls(tuple(dict.fromkeys(level_value(level) for level in cells.cat.categories)))


@final
@dataclass(frozen=True)
class Dates(TimeScale):
    """Dates in the format `form`, counted in days, or in months if they have a usual `day` of the month.

    Attributes:
        day: the time from the start of a month to its date.
        zone: the time zone of the labels, if they have one.
        elapsed: count hours as they pass, and not as a clock shows them, which jumps in spring and autumn.
    """

    form: str
    day: datetime.timedelta | None = None
    zone: datetime.tzinfo | None = None
    elapsed: bool = False

    @classmethod
    def of(cls, labels: Sequence[Any], form: str, zone: datetime.tzinfo | None = None) -> "Dates":
        dates = _dates(labels, form)
        zone = zone or dates[0].tzinfo
        daily = cls(form, None, zone, zone is not None and len({date.time() for date in dates}) > 1)
        monthly = daily.in_months(labels)
        days, months = (np.unique([scale._number(date) for date in dates]) for scale in (daily, monthly))
        if len({(date.day, date.time()) for date in dates}) == 1 or all(map(_ends_month, dates)):
            return monthly
        every_few_weeks = np.gcd.reduce(np.round(np.diff(days)).astype(np.int64)) >= 7
        steps = np.round(months - months[0])
        wanders = np.ptp(months - steps) > MONTH_SLACK or (np.diff(steps) == 0).any()
        return daily if every_few_weeks or wanders else monthly

    def in_months(self, labels: Sequence[Any]) -> "Dates":
        dates = _dates(labels, self.form)
        into = [date - date.replace(day=1, hour=0, minute=0, second=0, microsecond=0) for date in dates]
        day = 30 * DAY + into[0] % DAY if all(map(_ends_month, dates)) else statistics.median_low(into)
        return replace(self, day=day, elapsed=False)

    def read(self, table: pd.DataFrame, name: str) -> np.ndarray:
        codes, values = distinct_levels(table, name)
        dates = [read_date(value, self.form) for value in values]
        if None in dates:
            if len(forms := date_formats(values)) > 1:
                raise _ambiguous(table, name, values, forms)
            if not forms:
                bad = np.array([date is None for date in dates])
                raise InputError(
                    f"Column '{name}' has {listing([repr(values[i]) for i in np.flatnonzero(bad)])} in "
                    f"{describe_rows(table, bad[codes])}, but the model's times are dates. Write them like "
                    f"{write_date(datetime.datetime(2020, 4, 25), self.form)}."
                )
            dates = list(_dates(values, forms[0]))
        return np.array([self._number(date) for date in dates if date], dtype=float)[codes]

    def amounts(self, table: pd.DataFrame, name: str) -> np.ndarray:
        numbers = self.read(table, name)
        return _EPOCH.year + numbers / 365.25 if self.day is None else numbers / 12

    def label(self, number: float) -> Any:
        if self.day is None:
            date = _EPOCH + datetime.timedelta(seconds=round(number * DAY.total_seconds()))
        else:
            year, month = divmod(round(number), 12)
            last = calendar.monthrange(year, month + 1)[1]
            date = datetime.datetime(year, month + 1, min(self.day.days + 1, last)) + self.day % DAY
        if self.elapsed:
            date = date.replace(tzinfo=datetime.UTC).astimezone(self.zone)
        elif self.zone is not None:
            date = pd.Timestamp(date).tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
        return level_value(write_date(date, self.form))

    def span(self, length: float) -> str:
        if self.day is not None:
            return _count(length / 12, "year") if length % 12 == 0 else _count(length, "month")
        return _count(length, "day") if length >= 1 else _count(length * 24, "hour")

    def _number(self, date: datetime.datetime) -> float:
        if self.elapsed:
            date = (date if date.tzinfo else date.replace(tzinfo=self.zone)).astimezone(datetime.UTC)
        date = date.replace(tzinfo=None)
        if self.day is None:
            return (date - _EPOCH) / DAY
        late = date - datetime.datetime(date.year, date.month, 1) - self.day
        if _ends_month(date) and late < 0 * DAY:
            late += (self.day.days + 1 - date.day) * DAY
        return 12 * date.year + date.month - 1 + late / (31 * DAY)


def time_scale(table: pd.DataFrame, name: str) -> TimeScale:
    """How a column tells the time: by numbers, by dates, or by the order of a factor's levels."""
    cells = column(table, name)
    if is_numeric(cells):
        return Numbers()
    levels = Levels(table, name)
    values, ordered = levels.values, is_ordered(cells)
    numeric = [bool(re.fullmatch(LOOKS_NUMERIC, label)) for label in levels.labels]
    if all(numeric):
        # The months of a winter, 11, 12, 1, 2, are in the factor's order and not in that of their numbers.
        numbers = pd.to_numeric(pd.Series(levels.labels), errors="coerce")
        is_own_order = ordered and conventions() > 1 and not numbers.is_monotonic_increasing
        return Ranks.of(cells) if is_own_order else Numbers()
    forms = date_formats(values)
    if len(forms) == 1:
        dates = Dates.of(values, forms[0], getattr(cells.dtype, "tz", None))
        if not ordered or (np.diff(dates.read(pd.DataFrame({name: values}), name)) > 0).all():
            return dates
    if ordered:
        return Ranks.of(cells)
    if forms:
        raise _ambiguous(table, name, values, forms)
    if 2 * sum(numeric) > len(values):
        return Numbers()  # Reading them names the few cells that are no numbers.
    raise _no_times(table, name, levels)


def holds_times(cells: pd.Series) -> bool:
    """Whether a column has dates or an ordered factor's words, which are numbers only on a scale."""
    if is_numeric(cells):
        return False
    values = [level_value(cell) for cell in cells.dropna().unique()]
    has_words = not all(re.fullmatch(LOOKS_NUMERIC, str(value)) for value in values)
    return has_words and (is_ordered(cells) or bool(date_formats(values)))


def _dates(labels: Sequence[Any], form: str) -> list[datetime.datetime]:
    return [date for label in labels if (date := read_date(label, form))]


def _ends_month(date: datetime.datetime) -> bool:
    return date.day == calendar.monthrange(date.year, date.month)[1]


def _count(number: float, unit: str) -> str:
    return f"{number:g} {unit}{'s' * (number != 1)}"


def _ambiguous(table: pd.DataFrame, name: str, values: Sequence[Any], forms: Sequence[str]) -> InputError:
    readings = ((value, *(_dates([value], form)[0] for form in forms)) for value in values)
    label, one, other = next(reading for reading in readings if reading[1] != reading[2])
    return InputError(
        f"The dates in column '{name}' of {source_of(table)} are ambiguous: {label} could be {one.day} {one:%B} or "
        f"{other.day} {other:%B}. {AMBIGUOUS_ADVICE}"
    )


def _no_times(table: pd.DataFrame, name: str, levels: Levels) -> InputError:
    values = levels.values
    for form in dict.fromkeys(form for value in values[:: 1 + len(values) // 8] for form in date_formats([value])):
        bad = np.array([read_date(value, form) is None for value in values])
        if 4 * bad.sum() <= len(values):
            return InputError(
                f"Column '{name}' is mostly dates like {values[int(np.argmin(bad))]}, but has "
                f"{listing([repr(values[i]) for i in np.flatnonzero(bad)])} in "
                f"{describe_rows(table, bad[levels.codes(table)])}. Write every date in the same way."
            )
    return InputError(
        f"Column '{name}' of {source_of(table)} is used as time, but the order of its labels is not known: "
        f"{listing([repr(value) for value in values])}. Number the steps in another column, write dates such as "
        "2020-04-25 or 2020-04, or make it an ordered factor (a pandas Categorical with ordered=True)."
    )
