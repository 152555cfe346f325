"""Counts as agencies report them: their periods, what is usable of them, nowcasts, forecasts and scores.

The runner applies `usable_counts` before an estimator's `fit`, and `forecast` after it, so most methods need
none of this. It is here for a method that takes the counts as reported, or that runs other methods.
"""

from episweep.surveillance._counts import Counts, usable_counts
from episweep.surveillance._estimation import estimate_with
from episweep.surveillance._future import growth_paths, linked_levels
from episweep.surveillance._nowcast import nowcast
from episweep.surveillance._periods import next_periods
from episweep.surveillance._predict import forecast, propagate
from episweep.surveillance._scores import QUANTILE_LEVELS, weighted_interval_score
from episweep.surveillance._weekdays import weekday_factors

__all__ = [
    "QUANTILE_LEVELS",
    "Counts",
    "estimate_with",
    "forecast",
    "growth_paths",
    "linked_levels",
    "next_periods",
    "nowcast",
    "propagate",
    "usable_counts",
    "weekday_factors",
    "weighted_interval_score",
]
