"""The statistics behind the built-in estimators, for yours too: likelihoods, priors, optimisers, profiles."""

from episweep._problem.incumbent import time_used
from episweep._system.priors import Prior
from episweep.stats._compiled import compiled
from episweep.stats._descent import Descent, descend
from episweep.stats._families import Family, family
from episweep.stats._information import invert, is_patterned, sandwich, varies_in_size
from episweep.stats._joint_posterior import JointPosterior
from episweep.stats._likelihood import Likelihood, UnsuitableData
from episweep.stats._maximum import PATTERNED, Maximum, maximise, maximise_jointly
from episweep.stats._mixing import Mixing
from episweep.stats._own_variance import OwnVariance
from episweep.stats._pooling import Block, pool
from episweep.stats._posterior import LogPosterior
from episweep.stats._profiles import profile
from episweep.stats._search import search
from episweep.stats._squares import Squares
from episweep.stats._starts import Starts
from episweep.stats._transform import Transform

__all__ = [
    "PATTERNED",
    "Block",
    "Descent",
    "Family",
    "JointPosterior",
    "Likelihood",
    "LogPosterior",
    "Maximum",
    "Mixing",
    "OwnVariance",
    "Prior",
    "Squares",
    "Starts",
    "Transform",
    "UnsuitableData",
    "compiled",
    "descend",
    "family",
    "invert",
    "is_patterned",
    "maximise",
    "maximise_jointly",
    "pool",
    "profile",
    "sandwich",
    "search",
    "time_used",
    "varies_in_size",
]
