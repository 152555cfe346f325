"""data.inputs: a column that drives the model, from all rows of a region."""

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import Series


def read_input(
    series: Series, name: str, column: Array, options: FileOptions, notes: list[str]
) -> tuple[Array, Array]:
    """Its times and values. `series` may still have several rows per time, and `column` is of those rows."""
    present = np.flatnonzero(np.isfinite(column))
    if not present.size:
        raise series.error(0, f"no row has all of {options.inputs[name]}. Check data.inputs.{name}.")
    times, firsts, counts = np.unique(series.times[present], return_index=True, return_counts=True)
    values = column[present[firsts + counts - 1 if options.duplicates == "last" else firsts]]
    differing = present[column[present] != np.repeat(values, counts)]
    if differing.size and options.duplicates not in ("first", "last"):
        at = int(differing[0])
        raise series.error(
            at,
            f"the rows of {series.when(at)} differ in {options.inputs[name]}, and an input cannot be added "
            "up. Give them one value, or keep one series with data.where.",
        )
    spanned = np.unique(series.times[present[0] : present[-1] + 1])
    if blanks := spanned.size - times.size:
        bridge = (
            "a line joins the values around them" if name in options.interpolate else "the value before holds"
        )
        notes.append(f"the input {name} is blank at {blanks} times: {bridge} (data.interpolate)")
    return times, values
