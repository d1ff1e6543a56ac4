"""Finding the equal steps that a column's times lie on: whole numbers, decimal years, the calendar, or levels."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.dates import read_date
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.formulas.times import DAY, MONTH_SLACK, Dates, Numbers, Ranks, TimeScale, time_scale
from spatiotorch.tables.columns import column
from spatiotorch.tables.levels import Levels, is_ordered, level_value

EXACT = 1e-6
_PARTS_OF_A_YEAR = (2, 3, 4, 6, 12, 24, 26, 52, 365.25 / 7, 365, 366)
# Decimal years are rounded in print, and those made from dates follow months of unequal length.
_SLACK_IN_YEARS, _SLACK_IN_STEPS = 0.015, 0.15
# One date a year may wander by two months.
_SLACK_OF_YEARLY_DATES = 2 / 12


class Lattice(NamedTuple):
    """The numbers origin + k step on a scale. A time may lie `slack` steps from one of them."""

    scale: TimeScale
    origin: float
    step: float
    slack: float = EXACT


def find_lattice(table: pd.DataFrame, name: str, step: float, extra: Sequence[Any]) -> Lattice:
    """A `step` of 1 leaves the step of dates and of decimal years to the data. Times need not fit the result."""
    scale, cells = time_scale(table, name), column(table, name)
    if isinstance(scale, Numbers):
        numbers = np.unique(scale.read(table, name))
        if step == 1 and conventions() > 1 and (form := _run_together(numbers)):
            scale = Dates.of([int(number) for number in numbers], form)
        elif lattice := _of_numbers(numbers, step, Levels(table, name).values):
            return lattice
        elif not is_ordered(cells):
            return Lattice(scale, numbers[0], step)
    if isinstance(scale, Dates):
        lattice, sampled = _of_dates(scale, table, name, step)
        # Whoever orders a factor of irregular dates, such as cruises, means each to be one step.
        if sampled >= 0.5 or not is_ordered(cells):
            return _or_yearly(lattice, table, name) if step == 1 and sampled < 0.1 else lattice
    return Lattice(Ranks(tuple(dict.fromkeys([*Ranks.of(cells).levels, *map(level_value, extra)]))), 0.0, step)


def _run_together(numbers: np.ndarray) -> str | None:
    """The format of whole numbers such as 20171231 or 201712, whose differences are not differences in time."""
    if (numbers % 1).any() or numbers[0] // 100 == numbers[-1] // 100:
        return None
    for form, unit in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        # 201701 to 201704 may as well be quarters.
        if 1800 * unit < numbers[0] and numbers[-1] < 2200 * unit and (numbers % unit).max() > 4:
            dates = [read_date(int(number), form) for number in numbers]
            if all(date and date.strftime(form) == str(int(n)) for date, n in zip(dates, numbers, strict=True)):
                return form
    return None


def _residuals(numbers: np.ndarray, step: float) -> np.ndarray:
    exact = (numbers - numbers[0]) / step
    return exact - np.round(exact)


def _of_numbers(numbers: np.ndarray, step: float, printed: Sequence[Any]) -> Lattice | None:
    if np.abs(_residuals(numbers, step)).max() <= EXACT:
        return Lattice(Numbers(), numbers[0], step)
    if step != 1:
        parts = [n for n in _PARTS_OF_A_YEAR if abs(n * step - 1) < 0.005]
    else:
        # One 2003.5 among whole years is a slip, and no sign of half years.
        fractions = np.round(numbers % 1, 2)
        off = len(numbers) - np.unique(fractions, return_counts=True)[1].max()
        is_years = 1000 <= np.median(numbers) < 3000 and off >= max(2, len(numbers) / 3)
        parts = list(_PARTS_OF_A_YEAR) if is_years else []
    digits = max(len(str(value).partition(".")[2]) for value in printed)
    for n in parts:
        slack, residuals = min(_SLACK_IN_STEPS, n * _SLACK_IN_YEARS), _residuals(numbers, 1 / n)
        # Many times lie near some step of a fine lattice by chance, but not with two a single step apart.
        has_neighbours = (np.round(np.diff(numbers) * n) == 1).any() and 10.0**-digits * n <= 2 * _SLACK_IN_STEPS
        if np.ptp(residuals) <= (slack if step != 1 or has_neighbours else -1) or (n == 2 and not residuals.any()):
            origin = numbers[0] + (residuals.min() + residuals.max()) / (2 * n)
            start_or_middle = round(2 * n * origin) / (2 * n)
            origin = start_or_middle if abs(start_or_middle - origin) * n <= slack / 2 else origin
            return Lattice(Numbers(min(digits, 12)), origin, 1 / n, slack)
    return None


def _of_dates(scale: Dates, table: pd.DataFrame, name: str, step: float) -> tuple[Lattice, float]:
    """The lattice, and the share of its steps that were sampled."""
    numbers = np.unique(scale.read(table, name))
    if scale.day is None:
        seconds = np.round(np.diff(numbers) * DAY.total_seconds()).astype(np.int64)
        unit = 7 if scale.form.endswith("%V") else 1
        length = max(1, np.gcd.reduce(seconds)) / DAY.total_seconds() if step == 1 and unit == 1 else step * unit
        lattice = Lattice(scale, numbers[0], float(length), max(EXACT, 0.5 / (length * DAY.total_seconds())))
    else:
        # As with numbered years, a survey of every other year has steps of one year.
        common = math.gcd(12, *np.round(np.diff(numbers)).astype(int).tolist())
        unit = 3 if "%q" in scale.form else 12 if common == 12 else 1
        length = common if step == 1 and unit == 1 else step * unit
        lattice = Lattice(scale, round(numbers[0]), float(length), MONTH_SLACK / length)
    return lattice, len(numbers) / (np.ptp(numbers) / lattice.step + 1)


def _or_yearly(lattice: Lattice, table: pd.DataFrame, name: str) -> Lattice:
    """Years, if irregular dates come once a year in the same season. Either way the user is told the step."""
    daily = lattice.scale
    assert isinstance(daily, Dates)
    if daily.day is not None:
        return lattice
    monthly = daily.in_months(Levels(table, name).values)
    numbers = np.unique(monthly.read(table, name))
    residuals = _residuals(numbers, 12)
    if np.ptp(residuals) <= _SLACK_OF_YEARLY_DATES and np.diff(numbers).min() > 6:
        lattice = Lattice(monthly, numbers[0] + 12 * np.median(residuals), 12.0, _SLACK_OF_YEARLY_DATES)
    warnings.warn(
        f"The dates in '{name}' are irregular, and are taken in steps of {lattice.scale.span(lattice.step)}, which is "
        "what a correlation or a step's variance then refers to. For other steps, give each row its year, month or "
        "week in another column, and use that as the time.",
        SpatiotorchWarning,
        stacklevel=2,
    )
    return lattice
