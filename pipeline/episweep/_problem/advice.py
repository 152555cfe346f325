"""Which installed estimators to suggest for a task. Each declares its own, in `recommended_for`."""

from collections import defaultdict
from typing import Literal

Task = Literal["likelihoods", "curves", "process_noise", "forecasts", "imported_cases", "pooling", "draws"]

_RECOMMENDED: defaultdict[str, dict[str, None]] = defaultdict(dict)


def recommend(name: str, tasks: tuple[Task, ...]) -> None:
    for task in tasks:
        _RECOMMENDED[task][name] = None


def first_for(task: Task) -> str:
    return next(iter(_RECOMMENDED[task]))


def methods_for(task: Task) -> str:
    """As in "estimator=one, two or three"."""
    if not _RECOMMENDED[task]:
        return "another estimator"
    *others, last = _RECOMMENDED[task]
    return f"estimator={', '.join(others)} or {last}" if others else f"estimator={last}"
