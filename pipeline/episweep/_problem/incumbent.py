"""The best point so far of the fit that is running, for when it is stopped at the time limit."""

from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Incumbent:
    parameters: dict[str, float] = field(default_factory=dict)
    # The stage of the search, latest first, and then the cost. Only costs of one stage can be compared.
    rank: tuple[int, float] = (1, float("inf"))


RUNNING: ContextVar[Incumbent | None] = ContextVar("incumbent", default=None)
