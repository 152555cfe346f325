"""A quantity's unit, in the data's own time."""

from episweep._analysis.results import PER_TIME, TIME
from episweep._data.observations import Observations
from episweep._system.quantities import Quantity


def unit_of(quantity: Quantity, data: Observations) -> str:
    # Without dates, a file's times may be in any unit.
    step = data.unit if data.origin or data.unit != "day" else "unit of time"
    steps = "units of time" if step == "unit of time" else f"{step}s"
    return {PER_TIME: f"per {step}", TIME: steps}.get(quantity.unit, quantity.unit)
