"""The base of every part of a config. It needs no torch, so that a process which only hands out fits loads none."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Part of a config. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)
