"""Epidemics in which whole people move at random: a compiled simulator, and two filters for their data."""

from episweep.stochastic._kalman import KalmanFilter
from episweep.stochastic._particles import ParticleFilter
from episweep.stochastic._simulator import Simulator

__all__ = ["KalmanFilter", "ParticleFilter", "Simulator"]
