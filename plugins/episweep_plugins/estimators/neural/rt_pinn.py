from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from episweep import Estimate, Kind, Needs, Problem, Remark
from episweep_plugins.annotations import Positive
from episweep_plugins.estimators.neural._options import NetworkEstimator

_FEWEST_ROWS_WITH_CASES = 8
_IGNORES_IMPORTS = Remark("settings", "this method ignores data.imported", "use estimator=renewal or cori")


@dataclass
class RtPinn(NetworkEstimator):
    """A network for the curve Rt of reduced_sir, from prevalence or incidence.

    form: joint trains I and Rt together; split fits I, freezes it, and then fits Rt.
    smoothing: the days over which noise is averaged. Default: chosen from the data.
    """

    name = "rt_pinn"
    needs = Needs(model=False)
    tolerance = 0.02
    depth: Annotated[int, Ge(1), Le(8)] = 1
    form: Literal["joint", "split"] = "joint"
    smoothing: Positive | None = None

    def unmet(self, problem: Problem) -> str | None:
        model, system = problem.model, problem.system
        rates = [name for name, quantity in problem.quantities.items() if quantity.kind is Kind.PARAMETER]
        if len(model.compartments) > 1 or model.scaled_by_lockdown not in rates:
            return "needs a model of the infectious alone, such as model=reduced_sir"
        if len(rates) > 1:
            other = next(name for name in rates if name != model.scaled_by_lockdown)
            return f"needs {other} to be known; set ++fit.fixed.{other}=NUMBER"
        if model.inputs or system.extras or any(s.formula != s.name for s in problem.streams.values()):
            return "cannot honour inputs, a stream's formula or further quantities; use estimator=adjoint"
        # Growth per case, at evenly spaced rates and at arbitrary times and sizes.
        slopes = [
            model.rhs(t, [x], {**system.values, rates[0]: r})[0] / x
            for t, x, r in ((0, 1, 0), (1, 2, 1), (5, 7, 2))
        ]
        if not np.isclose(slopes[0] + slopes[2], 2 * slopes[1]):
            return "needs a rate of growth that is linear in the unknown and the same at all times"
        stream, *others = problem.streams.values()
        if others or stream.delay.weights != (1.0,):
            return "needs a single observable, without a reporting delay"
        (counts,) = problem.with_increments().observations.values.values()
        if (np.nan_to_num(counts) > 0).sum() < _FEWEST_ROWS_WITH_CASES:
            return f"needs at least {_FEWEST_ROWS_WITH_CASES} rows with cases"
        return None

    def train_one(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from episweep_plugins.estimators.neural._reproduction import estimate_curve

        counted = problem.with_increments()
        found = estimate_curve(counted, self, form=self.form, smoothing=self.smoothing, rng=rng)
        return found.with_remarks(_IGNORES_IMPORTS) if problem.observations.imported else found
