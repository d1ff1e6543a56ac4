"""How to make a run, as opposed to what to fit. It imports nothing heavy, so that --help is quick."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitOptions:
    device: str = "auto"
    overwrite: bool = False
    resume: bool = False
    figures: bool = True
    allow_code: bool = False
    progress: bool = False
