"""What is legal in a problem, but probably not what the user meant. Each fit carries it in its message."""

import numpy as np

from episweep._config.settings import Settings
from episweep._problem.problem import Problem


def cautions(problem: Problem, settings: Settings, simulated: bool) -> list[str]:
    system, data = problem.system, problem.observations
    found = []
    edges = [system.values.get(name, problem.start.get(name, np.nan)) for name in system.edges]
    if edges and (edges[0] >= data.periods[-1, 1] or edges[-1] <= system.t0):
        found.append("lockdown.window lies outside the data")
    elif edges and edges[0] <= system.t0 and edges[-1] >= data.periods[-1, 1]:
        found.append("lockdown.window covers all of the data, so nothing shows transmission without it")
    if data.unit != "day" and (system.delay != (1.0,) or settings.forecast.days):
        found.append(f"reporting.delay and forecast.days count {data.unit}s here, as the file's times do")
    if simulated:
        return found

    counted = problem.with_increments()
    flows = {name: keep for name, keep in counted.rows.items() if name not in problem.model.compartments}
    early = data.periods[:, 1] - system.t0 < np.searchsorted(np.cumsum(system.delay), 0.5)
    if any(counted.observations.values[name][keep & early].sum() > 0 for name, keep in flows.items()):
        found.append(
            "the first cases are reported sooner after data.t0 than reporting.delay allows (set data.t0 some "
            "weeks earlier)"
        )
    totals = [counted.observations.values[name][keep].sum() for name, keep in flows.items()]
    if problem.model.shares_population and max(
        [*totals, counted.observed.max(initial=0)]
    ) > 1.05 * system.values.get("N", np.inf):
        found.append("the data count more people than model.population holds")
    return found
