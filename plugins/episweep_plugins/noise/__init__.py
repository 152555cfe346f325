"""The built-in noise models."""

from episweep import NoiseModel, hookimpl
from episweep_plugins.noise.counts import NegativeBinomial, Poisson
from episweep_plugins.noise.demographic import Demographic
from episweep_plugins.noise.flow_multiplicative import FlowMultiplicative
from episweep_plugins.noise.gaussian import Gaussian
from episweep_plugins.noise.late_reports import LateReports
from episweep_plugins.noise.likelihood import FromLikelihood
from episweep_plugins.noise.none import NoNoise
from episweep_plugins.noise.proportional import Proportional
from episweep_plugins.noise.rate_jitter import RateJitter
from episweep_plugins.noise.reporting_faults import ReportingFaults
from episweep_plugins.noise.state_additive import StateAdditive


@hookimpl
def episweep_noise_models() -> list[type[NoiseModel]]:
    return [
        NoNoise,
        Gaussian,
        Proportional,
        Poisson,
        NegativeBinomial,
        FromLikelihood,
        Demographic,
        FlowMultiplicative,
        RateJitter,
        StateAdditive,
        LateReports,
        ReportingFaults,
    ]
