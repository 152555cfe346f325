"""Flows that move people at given times, such as school entry or a vaccination campaign.

Each becomes a very high rate for a very short while. Every solver restarts at its two ends, so the share or
amount is exact, up to what other flows move meanwhile. In a stochastic model it is binomial, or Poisson.
"""

from collections.abc import Mapping
from typing import Any

from episweep._errors import ConfigError

PULSE_KEYS = ("share", "amount", "at", "every")
_LENGTH = 2.0**-20  # Units of time. A power of two, so that adding it to a time loses nothing.
_NEARLY_ALL = 1 - 1e-12


def as_a_rate(flow: Mapping[str, Any]) -> Mapping[str, Any]:
    if not flow.keys() & set(PULSE_KEYS):
        return flow
    if (
        "at" not in flow
        or flow["at"] == []
        or len(flow.keys() & {"share", "amount", "rate"}) != 1
        or "rate" in flow
    ):
        raise ConfigError(f"model: the flow {dict(flow)} needs `at`, and either `share` or `amount`.")
    if "share" in flow:
        share = flow["share"]
        if not flow.get("from") or (isinstance(share, int | float) and not 0 <= share <= 1):
            raise ConfigError(f"model: the flow {dict(flow)} needs `from`, and a `share` from 0 to 1.")
        total = f"-log(1 - min({share}, {_NEARLY_ALL!r})) * {flow['from']}"
    else:
        total = f"({flow['amount']})"
    times = flow["at"] if isinstance(flow["at"], list) else [flow["at"]]
    during = " or ".join(_during(time, flow.get("every")) for time in times)
    ends = {key: value for key, value in flow.items() if key not in PULSE_KEYS}
    return {**ends, "rate": f"piecewise({total} / {_LENGTH!r}, {during}, 0)"}


def _during(time: Any, every: Any) -> str:
    """A row at that very time still sees the state before."""
    if every is None:
        return f"(({time}) < t < ({time}) + {_LENGTH!r})"
    if not (isinstance(time, int | float) and isinstance(every, int | float) and every > 2 * _LENGTH):
        raise ConfigError(
            "model: a flow with `every` needs numbers for `at` and `every`, the second above 0."
        )
    return f"(t > {time} and 0 < mod(t - ({time}), {every}) < {_LENGTH!r})"


def is_pulse(flow: Mapping[str, Any]) -> bool:
    return f" / {_LENGTH!r}, " in str(flow["rate"])
