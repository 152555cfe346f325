"""The network's layers, written once for NumPy, which forecasts, and torch, which trains."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from episweep.surveillance import QUANTILE_LEVELS
from episweep_plugins.annotations import AnyArray
from episweep_plugins.estimators.forecasting.network.features import AHEAD

WEIGHTS = Path(__file__).with_name("weights.npz")
LEVELS = np.array([0.003, *QUANTILE_LEVELS, 0.997])
OUTPUTS = AHEAD * (LEVELS.size + 2)
_MIDDLE = LEVELS.size // 2
# The distances between the levels of a logistic distribution, from which the network starts.
_GAPS = np.diff(np.log(LEVELS / (1 - LEVELS))).astype(np.float32) * 0.15


def forward(weights: Mapping[str, Any], inputs: Any, library: Any = np) -> tuple[Any, Any]:
    """Ordered quantiles (series, AHEAD, LEVELS), and the log sd of the reports' noise (series, AHEAD)."""

    def layer(name: str, x: Any) -> Any:
        return x @ weights[name] + weights[f"{name}_bias"]

    def rectified(x: Any) -> Any:
        return x.clip(min=0) if library is np else x.relu()

    hidden = layer("first", inputs)
    for block in range(sum(name.endswith("_in") for name in weights)):
        hidden = hidden + layer(f"{block}_out", rectified(layer(f"{block}_in", hidden)))
    outputs = layer("last", hidden).reshape(len(inputs), AHEAD, -1)
    median, width, noise, shape = outputs[..., :1], outputs[..., 1:2], outputs[..., 2], outputs[..., 3:]
    gaps = library.exp((width + 0.3 * shape).clip(-8, 4)) * library.asarray(_GAPS)
    steps = library.concatenate([0 * median, gaps.cumsum(-1)], -1)
    return median + steps - steps[..., _MIDDLE : _MIDDLE + 1], noise - 2


@cache
def members(path: Path = WEIGHTS) -> list[dict[str, AnyArray]]:
    found: dict[str, dict[str, AnyArray]] = {}
    with np.load(path) as stored:
        for key in stored:
            member, _, name = key.partition("/")
            found.setdefault(member, {})[name] = stored[key].astype(np.float32)
    return list(found.values())


def predict(inputs: AnyArray, path: Path = WEIGHTS) -> tuple[AnyArray, AnyArray]:
    """The mean of the networks' quantiles, and the standard deviation of the noise."""
    quantiles, noise = zip(*(forward(weights, inputs) for weights in members(path)), strict=True)
    return np.mean(quantiles, axis=0), np.exp(np.mean(noise, axis=0))
