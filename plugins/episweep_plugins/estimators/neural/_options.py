"""The options that the networks share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Le

from episweep import Estimate, Estimator, Problem, Remark
from episweep_plugins.annotations import Count, Positive

LARGEST_SHOWN_MISMATCH = 9.99  # Keeps a percentage in a message to three digits.
DOCUMENTATION = """
    width, depth, activation: the hidden layers. A null width suits itself to the problem.
    collocation: at how many times the equations are imposed. Null suits itself to the problem.
    data_weight, physics_weight, initial_weight: multiply the three losses.
    optimiser: lm (Levenberg-Marquardt), adam or lbfgs.
    steps: the most that one training may take. Default: 400 for lm, 15,000 for adam, 5,000 for lbfgs.
    learning_rate, scheduler: for adam.
    mismatch: how far the solved equations may lie from the network's curve, as a share of its size.
    ensemble: train this many networks, and report their mean and spread. A spread is not an interval.
    """


@dataclass
class NetworkEstimator(Estimator):
    width: Annotated[int, Ge(2), Le(512)] | None = None
    depth: Annotated[int, Ge(1), Le(8)] = 2
    activation: Literal["tanh", "sin", "softplus"] = "tanh"
    collocation: Annotated[int, Ge(10), Le(20_000)] | None = None
    data_weight: Positive = 1.0
    physics_weight: Positive = 1.0
    initial_weight: Positive = 1.0
    optimiser: Literal["lm", "adam", "lbfgs"] = "lm"
    steps: Count | None = None
    learning_rate: Positive = 3e-3
    scheduler: Literal["cosine", "exponential", "plateau", "constant"] = "cosine"
    mismatch: Positive = 0.03
    ensemble: Count = 1

    def __init_subclass__(cls) -> None:
        cls.__doc__ = (cls.__doc__ or "").rstrip() + DOCUMENTATION

    @property
    def budget(self) -> int:
        return self.steps or {"lm": 400, "adam": 15_000, "lbfgs": 5_000}[self.optimiser]

    @abstractmethod
    def train_one(self, problem: Problem, rng: np.random.Generator) -> Estimate: ...

    def prepare(self, problem: Problem) -> None:
        dataclasses.replace(self, steps=1, ensemble=1).fit(problem, np.random.default_rng(0))

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        with _single_threaded():
            members = [self.train_one(problem, rng) for _ in range(self.ensemble)]
        good = [member for member in members if member.status == "ok"]
        if len(members) == 1 or not good:
            return members[0]
        if 2 * len(good) < len(members) or len(good) == 1:
            advice = next(member.message for member in members if member.status != "ok")
            return dataclasses.replace(
                good[0],
                status="not_converged",
                message=f"only {len(good)} of the networks converged: {advice}",
            )
        return _pooled(good)


def _pooled(members: list[Estimate]) -> Estimate:
    first = members[0]
    values = {name: [member.parameters[name] for member in members] for name in first.parameters}
    paths = {name: np.array([member.curves[name].values for member in members]) for name in first.curves}
    remark = f"the spread is the standard deviation over {len(members)} networks, not a 95% interval"
    return dataclasses.replace(
        first,
        parameters={name: float(np.mean(each)) for name, each in values.items()},
        spread={name: float(np.std(each, ddof=1)) for name, each in values.items()},
        curves={
            name: dataclasses.replace(
                first.curves[name], values=each.mean(axis=0), spread=each.std(axis=0, ddof=1)
            )
            for name, each in paths.items()
        },
        remarks=[*first.remarks, Remark("no_intervals", remark)],
    )


@contextmanager
def _single_threaded() -> Iterator[None]:
    """Threads gain nothing at this size, fight with other workers, and change the order of sums."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
