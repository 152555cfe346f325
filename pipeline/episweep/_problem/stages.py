"""The four kinds of plugin. Each is a dataclass whose fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from annotated_types import Ge, Lt

from episweep._arrays import Array
from episweep._problem.dataset import Dataset
from episweep._problem.estimate import Drawing, Estimate
from episweep._problem.outcome import Outcome
from episweep._problem.problem import Problem
from episweep._system.system import System
from episweep._validation import STRICT_KEYS


@dataclass
class Stage:
    __pydantic_config__ = STRICT_KEYS
    name: ClassVar[str]


@dataclass
class DataGenerator(Stage, ABC):
    """Makes a cell's data, before noise."""

    @abstractmethod
    def generate(self, system: System, rng: np.random.Generator) -> Dataset:
        """`system` holds the configured values, and the model's example values for the rest."""

    def guess(self, dataset: Dataset, rng: np.random.Generator) -> Mapping[str, float]:
        """Starting values for one replicate, in a study that prescribes them."""
        return {}

    def variants(self) -> Sequence[Mapping[str, Any]]:
        """The option changes that this setting stands for, one per cell, such as each region of a table."""
        return [{}]

    def describe(self) -> tuple[Sequence[str], Mapping[str, Any]] | None:
        """For `episweep read`, while the options do not yet say what to read. None once they do.

        Returns lines about what the source holds, and the option changes that read its likeliest series.
        """
        return None


@dataclass
class NoiseModel(Stage, ABC):
    """Makes one replicate from the clean data."""

    # Whether a running total gets its noise on its differences, which `information` then describes.
    on_increments: ClassVar[bool] = False
    level: Annotated[float, Ge(0), Lt(float("inf"))] = 0.0

    @abstractmethod
    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        """Draw from `rng` alone, so that every estimator gets the same data."""

    def check(self, dataset: Dataset) -> None:
        """Raise ConfigError if this noise has no meaning for these data."""

    def information(self, mean: Array) -> Array | None:
        """The Fisher information of independent observations about their means, for the Cramér-Rao bound."""
        return None


@dataclass(frozen=True)
class Needs:
    """What an estimator requires. A cell that does not offer it is skipped.

    all_compartments: the size of every compartment is observed.
    sizes: the size of some compartment is observed.
    incidence: some `new_X` or `cum_X` is observed.
    linear_rates: the rates are linear in products of the unknown parameters.
    known_window: the lockdown's edges are not among the unknowns.
    model: it simulates or fits the model. False for a method that reads the counts alone.
    """

    all_compartments: bool = False
    sizes: bool = False
    incidence: bool = False
    linear_rates: bool = False
    known_window: bool = False
    model: bool = True


@dataclass
class Estimator(Stage, ABC):
    """Turns a problem into an estimate."""

    needs: ClassVar[Needs] = Needs()
    # For `episweep check`: the relative error that it stays within on clean data, and values for options
    # that have no default.
    tolerance: ClassVar[float] = 0.01
    check_options: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        """Draw from `rng` alone, so that the same seed gives the same estimate."""

    def unmet(self, problem: Problem) -> str | None:
        """Why it cannot be used on this problem, or None. Raise ConfigError for an option that is wrong."""
        model, observed = problem.model, problem.observations.values
        hidden = [name for name in model.compartments if name not in observed]
        if self.needs.all_compartments and hidden:
            listed = " and ".join(filter(None, [", ".join(hidden[:-1]), hidden[-1]]))
            return f"needs every compartment, but {listed} {'are' if hidden[1:] else 'is'} not observed"
        if self.needs.sizes and len(hidden) == len(model.compartments):
            return "needs the size of a compartment, but only inflows are observed"
        if self.needs.incidence and all(name in model.compartments for name in observed):
            return "needs incidence, but no new_X or cum_X is observed"
        rates = tuple(name for name in problem.unknowns if name in model.parameters)
        if self.needs.linear_rates and model._monomials(rates) is None:
            return "needs rates that are linear in products of the unknown parameters"
        if self.needs.known_window and set(problem.system.edges) & set(problem.unknowns):
            return "needs a known lockdown window, but fit.also names its edges"
        return None

    def prepare(self, problem: Problem) -> None:
        """Called once per cell before the clock starts: import and compile here."""

    def objective(self, problem: Problem) -> Callable[[Array], tuple[float, Array]] | None:
        """The function from a vector of unknowns to its cost and gradient, if the method has one."""
        return None


@dataclass
class Metric(Stage, ABC):
    """Scores a cell."""

    needs_truth: ClassVar[bool] = False

    @abstractmethod
    def compute(self, outcome: Outcome) -> Mapping[str, float | Sequence[float] | Drawing]:
        """By name: numbers for metrics.csv, and functions that draw a figure.

        A sequence with one score per fit (NaN for none) goes to scores.csv, and its mean to metrics.csv.
        """
