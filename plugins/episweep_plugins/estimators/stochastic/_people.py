"""What a stochastic method needs of a model."""

import numpy as np

from episweep import Problem

_FEWEST_PEOPLE = 2


def unmet_people(problem: Problem, needs_whole: bool) -> str | None:
    if not problem.model.has_flows:
        return "needs a model with flows for people to move along"
    system = problem.system
    known = np.array([system.values[name] for name in (*system.initial[1:], "N") if name in system.values])
    if not problem.model.shares_population and system.initial[0] in system.values:
        known = np.append(known, system.values[system.initial[0]])
    is_in_shares = ((known > 0) & (known < 1)).any() or system.values.get("N", np.inf) < _FEWEST_PEOPLE
    if is_in_shares or (needs_whole and (known % 1).any()):
        return "needs whole people in model.population and model.initial"
    return None
