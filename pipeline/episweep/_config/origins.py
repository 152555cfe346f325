"""forecast.origins: a backtest is one cell per date, which is its data.as_of if the source has one."""

import datetime
from collections.abc import Mapping
from typing import Any

from episweep._config.bounded import check_cells
from episweep._config.registry import registry
from episweep._errors import ConfigError

_FORMS = "Give a list of dates, or {start:2021-11-22,end:2022-01-31,every:7}."


def as_of_each_origin(config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    forecast = config.get("forecast")
    if not isinstance(forecast, Mapping) or forecast.get("origins") is None:
        return [config]
    cuts_itself = "as_of" in registry().find("data", config["data"]["name"]).defaults()
    if config["data"].get("as_of") is not None:
        raise ConfigError("forecast.origins sets data.as_of for each origin. Leave out one of them.")
    return [
        {
            **config,
            "data": {**config["data"], **({"as_of": origin} if cuts_itself else {})},
            "forecast": {**forecast, "origins": [origin]},
        }
        for origin in _listed(forecast["origins"])
    ]


def _listed(origins: Any) -> list[Any]:
    if isinstance(origins, list) and origins:
        return origins
    try:
        start, end, every = origins["start"], origins["end"], int(origins.get("every", 1))
        is_dated = isinstance(start, str)
        first, last = (
            datetime.date.fromisoformat(x).toordinal() if is_dated else int(x) for x in (start, end)
        )
        days = range(first, last + 1, every)
    except (TypeError, KeyError, ValueError, OverflowError):
        days = range(0)
    if not days or set(origins) - {"start", "end", "every"}:
        raise ConfigError(f"forecast.origins={origins} names no dates. {_FORMS}")
    check_cells(len(days))
    return [datetime.date.fromordinal(day).isoformat() if is_dated else day for day in days]
