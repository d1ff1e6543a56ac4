"""The keys of the distribution recipe that describe one linear predictor, and so may differ between a family's two."""

from typing import Literal

from pydantic import field_validator

from spatiotorch.config.base_settings import Settings

Process = Literal["iid", "ar1", "random_walk"]


class PredictorSettings(Settings):
    formula: str | None = None
    spatial: bool = True
    spatiotemporal: Process | Literal["none"] = "none"
    spatially_varying: list[str] | dict[str, str] = []
    share_range: bool = True
    time_varying: list[str] | dict[str, str] = []
    time_varying_process: Process = "random_walk"
    random_intercepts: list[str] = []
    random_slopes: dict[str, list[str]] = {}

    @field_validator("spatiotemporal", mode="before")
    @classmethod
    def _none_however_written(cls, value: object) -> object:
        return "none" if value is None or value is False else value

    @property
    def has_fields(self) -> bool:
        return self.spatial or self.spatiotemporal != "none" or bool(self.spatially_varying)

    @property
    def has_series(self) -> bool:
        return self.spatiotemporal != "none" or bool(self.time_varying)
