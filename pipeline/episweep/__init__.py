"""Estimate the parameters of epidemic models, and find out which method to trust."""

from episweep import stats, stochastic, surveillance
from episweep._api import fit, run
from episweep._config.registry import create_estimator, hookimpl
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._models.model import Model
from episweep._problem.dataset import Dataset
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.needs import Needs
from episweep._problem.outcome import Fit, Metric, Outcome
from episweep._problem.problem import Problem
from episweep._problem.regions import Regions
from episweep._problem.remarks import Remark
from episweep._problem.stages import DataGenerator, Estimator, NoiseModel
from episweep._study import Study
from episweep._system.inputs import Input
from episweep._system.lags import lag_distribution
from episweep._system.quantities import Kind, Quantity
from episweep._system.streams import Stream
from episweep._system.system import System

__all__ = [
    "ConfigError",
    "Curve",
    "DataGenerator",
    "Dataset",
    "Estimate",
    "Estimator",
    "Fit",
    "Input",
    "Kind",
    "Metric",
    "Model",
    "Needs",
    "NoiseModel",
    "Observations",
    "Outcome",
    "Problem",
    "Quantity",
    "Regions",
    "Remark",
    "Stream",
    "Study",
    "System",
    "create_estimator",
    "fit",
    "hookimpl",
    "lag_distribution",
    "run",
    "stats",
    "stochastic",
    "surveillance",
]
