from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from episweep import Estimate, Needs, Problem
from episweep_plugins.estimators.neural._options import NetworkEstimator


@dataclass
class Pinn(NetworkEstimator):
    """A physics-informed network: it fits the data and the model's equations together, for any model.

    Options:
    """

    name = "pinn"
    needs = Needs(sizes=True, known_window=True)
    tolerance = 1e-3
    squash: ClassVar[bool] = False

    def unmet(self, problem: Problem) -> str | None:
        if flows := [name for name in problem.observations.values if name not in problem.model.compartments]:
            return f"fits the sizes of compartments, not {', '.join(flows)}"
        return super().unmet(problem)

    def train_one(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        from episweep_plugins.estimators.neural._identify import identify

        return identify(problem, self, squash=self.squash, rng=rng)


@dataclass
class Dinn(Pinn):
    """The disease-informed network: as pinn, with each rate squashed into its bounds by a tanh.

    Options:
    """

    name = "dinn"
    squash = True

    def unmet(self, problem: Problem) -> str | None:
        return (
            super().unmet(problem) if problem.model.has_flows else "needs a model of compartments and flows"
        )
