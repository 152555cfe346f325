"""Nowcasts in the first weeks of an outbreak: on simulations, and on Germany's E. coli outbreak of 2011.

The second needs EPISWEEP_TEST_DATA.
"""

import os
import sys

import numpy as np
import pandas as pd

import episweep
from episweep import surveillance

OUTBREAKS = int(sys.argv[1]) if sys.argv[1:] else 200
LONGEST = 60


def missing(onsets: np.ndarray, reports: np.ndarray, day: int) -> tuple[int, int, np.ndarray]:
    """On a day: the cases so far, those that are still to come, and the nowcast's quantiles of them."""
    is_known = reports <= day
    first, delays = onsets[is_known].min(), (reports - onsets)[is_known]
    table = np.zeros((day + 1 - first, delays.max() + 1))
    np.add.at(table, (onsets[is_known] - first, delays), 1)
    times = np.arange(first, day + 1)
    triangle = np.where(np.arange(table.shape[1]) <= day - times[:, None], table.cumsum(axis=1), np.nan)
    data = episweep.Observations(times, {"n": table.sum(axis=1)}, reports={"n": triangle})
    samples = surveillance.nowcast(data, np.random.default_rng(0)).nowcast.get("n", table.sum(axis=1)[None])
    to_come = samples.sum(axis=1) - table[-samples.shape[1] :].sum()
    truth = np.sum(~is_known & (onsets <= day) & (onsets >= first))
    return int(is_known.sum()), int(truth), np.quantile(to_come, [0.025, 0.5, 0.975])


def outbreak(rng: np.random.Generator) -> tuple[int, int, np.ndarray]:
    """One wave of 50 to 2,000 cases. The mean delay is 2 to 10 days, and may halve while it lasts."""
    peak, cases = rng.uniform(12, 35), int(np.exp(rng.uniform(np.log(50), np.log(2000))))
    shape = rng.uniform(4, 15)
    onsets = rng.gamma(shape, peak / (shape - 1), cases)
    means = rng.uniform(2, 10) * rng.uniform(0.5, 1.1) ** np.minimum(onsets / 40, 1)
    spread = rng.uniform(1.5, 6)
    reports = (onsets + np.minimum(rng.gamma(spread, means / spread), LONGEST)).astype(int)
    if rng.random() < 0.5:  # No one reports at weekends.
        reports += np.array([0, 0, 0, 0, 0, 2, 1])[reports % 7]
    day = max(int(peak * rng.uniform(0.7, 1.8)), int(np.sort(reports)[9]))
    return missing(onsets.astype(int), reports, day)


def simulated(count: int) -> float:
    found = [outbreak(np.random.default_rng(seed)) for seed in range(count)]
    low, high = (
        np.mean([sign * (truth - ends[k]) > 0 for _, truth, ends in found]) for sign, k in ((-1, 0), (1, 2))
    )
    print(
        f"{count} outbreaks: the interval holds the cases to come in {1 - low - high:.1%}; {high:.1%} "
        "lie above"
    )
    return float(1 - low - high)


def e_coli(folder: str) -> None:
    table = pd.read_csv(f"{folder}/hus_2011.csv", parse_dates=["dHosp", "dReport"])
    onsets, reports = ((table[name] - pd.Timestamp("2011-05-01")).dt.days.to_numpy() for name in table)
    for day in range(24, 49, 2):
        so_far, truth, (low, middle, high) = missing(onsets, reports, day)
        date = pd.Timestamp("2011-05-01") + pd.Timedelta(days=day)
        print(f"{date:%Y-%m-%d}: {so_far} so far, {truth} to come; {middle:.0f} ({low:.0f} to {high:.0f})")


if __name__ == "__main__":
    if folder := os.environ.get("EPISWEEP_TEST_DATA"):
        e_coli(folder)
    simulated(OUTBREAKS)
