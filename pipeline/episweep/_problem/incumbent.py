"""The best point so far of the fit that is running, for when it is stopped at the time limit."""

import time
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Incumbent:
    parameters: dict[str, float] = field(default_factory=dict)
    # The stage of the search, latest first, and then the cost. Only costs of one stage can be compared.
    rank: tuple[int, float] = (1, float("inf"))


RUNNING: ContextVar[Incumbent | None] = ContextVar("incumbent", default=None)
LIMIT: ContextVar[tuple[float, float] | None] = ContextVar(
    "limit", default=None
)  # Its start and its seconds.


def time_used() -> float:
    """The share of fit.time_limit that the running fit has used, or 0 without a limit.

    A fit is interrupted at 1. A sampler stops itself before that, and so keeps its draws.
    """
    limit = LIMIT.get()
    return (time.perf_counter() - limit[0]) / limit[1] if limit else 0.0
