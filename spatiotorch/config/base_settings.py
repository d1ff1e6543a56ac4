"""The base of every part of a config. It needs no torch, so that a process which only hands out fits loads none."""

import datetime
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict


def _as_written(time: object) -> object:
    if isinstance(time, datetime.date):
        return str(time).removesuffix(" 00:00:00")
    try:
        return float(time) if isinstance(time, str) and "_" not in time else time
    except ValueError:
        return time


# A number, a date, or a level of an ordered factor.
Time = Annotated[float | str, BeforeValidator(_as_written)]


class Settings(BaseModel):
    """Part of a config. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)
