"""How a fit ended: its objective, its cost and the result of each check."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Check:
    """A "note" is worth knowing but leaves the fit converged; "failed" does not.

    Attributes:
        caveats: a few words for the `note` of derived results such as the index, by the species that they concern.
            The key "" stands for every row.
    """

    name: str
    status: Literal["ok", "note", "failed"]
    message: str
    caveats: dict[str, str] = field(default_factory=dict, hash=False)


@dataclass
class Record:
    """How a fit ended, as plain data.

    Attributes:
        no_se: the entries of θ without a standard error, by name, with the reason.
        degenerate: groups of rows with only zeros or none: their "levels" by column, and the "reason".
        conventions: the rules by which the model read its inputs. Format 1 does not record them.
    """

    objective: float
    nll: float
    n_parameters: int
    max_gradient: float
    standard_errors: bool
    checks: list[Check]
    no_se: dict[str, str]
    degenerate: list[dict[str, Any]]
    steps: int
    evaluations: int
    factorizations: int
    seconds: dict[str, float] = field(default_factory=dict)
    conventions: int = 1
