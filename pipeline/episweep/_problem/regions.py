"""What an estimator is given when it fits several regions at once."""

from collections.abc import Mapping
from dataclasses import dataclass

from episweep._problem.problem import Problem

COMMON = ""  # In place of a region's name, for what belongs to all.


@dataclass(frozen=True, eq=False)
class Regions:
    """problems: by the region's name.
    shared: the unknowns that have one value in all regions.
    pooled: the unknowns whose values come from one distribution, which is to be estimated too.
    """

    problems: Mapping[str, Problem]
    shared: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()
