"""streams.NAME.trials: of how many trials each row counts the successes."""

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.entries import trials_key
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import Series


def trials_of(series: Series, options: FileOptions) -> dict[str, Array]:
    return {
        stream.name: series.values[trials_key(stream.name)]
        if isinstance(stream.trials, str)
        else np.full(series.times.size, float(stream.trials))
        for stream in options.streams
        if stream.trials is not None
    }


def check_trials(series: Series, options: FileOptions) -> None:
    """Before rows are combined, so that a sum hides nothing and the line is the faulty one."""
    for name, trials in trials_of(series, options).items():
        successes, setting = series.values[name], f"streams.{name}.trials={options.stream(name).trials}"
        faults = {
            "has a count but no trials": np.isfinite(successes) & np.isnan(trials),
            "has trials that are negative or no whole number": (trials < 0) | (trials % 1 > 0),
            "has a count below 0 or above its trials": (successes < 0) | (successes > trials),
        }
        for fault, rows in faults.items():
            if (met := np.flatnonzero(rows & series.inside)).size:
                at = int(met[0])
                raise series.error(
                    at,
                    f"{name} {fault} on {series.when(at)} ({setting}). Correct the row, or blank both cells.",
                )
