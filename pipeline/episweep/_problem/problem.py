"""What an estimator is given."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from episweep._arrays import Array, FrozenDict, read_only
from episweep._data.observations import Observations
from episweep._models.model import Model
from episweep._problem.bands import simulate_curves
from episweep._problem.estimate import Curve, Estimate
from episweep._problem.ranges import search_ranges
from episweep._system.readout import covered
from episweep._system.system import TOLERANCE, System

if TYPE_CHECKING:
    from episweep._system.predictor import Predictor

Point = Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False)
class Problem:
    """A read-only estimation task. It never holds the truth.

    system: the model and lockdown, with the values of what is known.
    bounds: the range of each unknown.
    start: starting values, for some, all or none of the unknowns.
    horizon: the rows to forecast, with their values hidden, or None.

    A `point` gives the unknowns by name, or as a vector in the order of `unknowns`. `tolerance` is the
    solver's relative error per step. Predictions are NaN where a point allows no solution.
    """

    system: System
    observations: Observations
    bounds: Mapping[str, tuple[float, float]]
    start: Mapping[str, float] = field(default_factory=dict)
    horizon: Observations | None = None

    def __post_init__(self) -> None:
        bounds = {name: self.bounds[name] for name in sorted(self.bounds, key=self.system.names.index)}
        vars(self).update(bounds=FrozenDict(bounds), start=FrozenDict(self.start), _shared={})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}  # Addresses of compiled code mean nothing in another process.

    @property
    def model(self) -> Model:
        return self.system.model

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self.bounds)

    @property
    def search_ranges(self) -> Mapping[str, tuple[float, float]]:
        """A finite range per unknown in which to look, from the bounds and the time scale of the data."""
        ranges: Mapping[str, tuple[float, float]] = self._once(
            "ranges", lambda: FrozenDict(search_ranges(self))
        )
        return ranges

    @cached_property
    def rows(self) -> Mapping[str, NDArray[np.bool_]]:
        """Per observable, the mask of the rows in `observed`: those present, from the model's start on."""
        values = self.observations.values
        inside = self._once(
            "covered", lambda: {n: covered(self.system, self.observations, n) for n in values}
        )
        return FrozenDict({name: inside[name] & np.isfinite(column) for name, column in values.items()})

    @cached_property
    def observed(self) -> Array:
        """The values to fit as one vector, observable after observable."""
        return read_only(np.concatenate([self.observations.values[n][keep] for n, keep in self.rows.items()]))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(count, unknowns): random points in the search ranges, even in the logarithm where that is defined.

        The first takes whatever `start` gives.
        """
        low, high = np.array(list(self.search_ranges.values())).T
        shares, positive = rng.random((count, low.size)), low > 0
        ratios = np.where(positive, high / np.where(positive, low, 1.0), 1.0)
        points: Array = np.where(positive, low * ratios**shares, low + (high - low) * shares)
        points[0] = [
            self.start.get(name, value) for name, value in zip(self.unknowns, points[0], strict=True)
        ]
        return points

    def predict(self, point: Point, tolerance: float = TOLERANCE) -> Array:
        """The expected value of `observed`. A (points, unknowns) array gives (points, observed)."""
        return self._predictor.predict(self._vector(point), tolerance)

    def linearise(self, point: Point, tolerance: float = TOLERANCE) -> tuple[Array, Array]:
        """The prediction and its Jacobian (observed, unknowns), by forward sensitivities."""
        return self._predictor.linearise(self._vector(point), tolerance)

    def pullback(self, point: Point, tolerance: float = TOLERANCE) -> tuple[Array, Callable[[Array], Array]]:
        """The prediction, and a function that gives `weights @ Jacobian` by the adjoint equations."""
        return self._predictor.pullback(self._vector(point), tolerance)

    def curves(self, estimate: Estimate, like: Observations | None = None) -> dict[str, Curve]:
        """The observables, Rt and any varying parameter that follow from an estimate of all unknowns.

        They are given at the rows of `like` (default: the observations), with 95% bands from the
        estimate's draws or covariance.
        """
        return simulate_curves(self, estimate, like or self.observations)

    def named(self, point: Point) -> dict[str, float]:
        return dict(zip(self.unknowns, self._vector(point).tolist(), strict=True))

    def fixing(self, values: Mapping[str, float]) -> "Problem":
        """The problem in which some of the unknowns are known."""
        known = {name: value for name, value in values.items() if name in self.bounds}
        return dataclasses.replace(
            self,
            system=self.system.with_values(known),
            bounds={name: limits for name, limits in self.bounds.items() if name not in known},
            start={name: value for name, value in self.start.items() if name not in known},
        )

    def with_increments(self) -> "Problem":
        """The problem with each `cum_X` replaced by its differences, `new_X`, whose errors are independent.

        After a missing total, the next difference covers both rows if nothing else is observed, and is
        missing otherwise. A total is dropped if its `new_X` is observed too.
        """
        data = self.observations
        totals = [
            name for name in data.values if name.startswith("cum_") and name not in self.model.compartments
        ]
        if not totals:
            return self
        values = {name: column for name, column in data.values.items() if name not in totals}
        ends, alone = data.periods[:, 1], len(data.values) == 1
        for name in totals:
            column = data.values[name]
            rows = np.flatnonzero(np.isfinite(column)) if alone else np.arange(column.size)
            steps, begins = np.full(column.size, np.nan), np.append(data.periods[0, 0], ends[:-1])
            steps[rows[1:]], begins[rows[1:]] = np.diff(column[rows]), ends[rows[:-1]]
            if alone and rows.size and name in data.baseline and ends[rows[0]] > self.system.t0:
                steps[rows[0]], begins[rows[0]] = column[rows[0]] - data.baseline[name], self.system.t0
            values.setdefault("new_" + name[4:], steps)
        periods = np.column_stack([begins, ends]) if alone else data.periods
        if not alone:  # The periods belong to the other observables; a longer difference does not fit them.
            for name in {"new_" + total[4:] for total in totals} - set(data.values):
                values[name] = np.where(np.isclose(begins, periods[:, 0]), values[name], np.nan)
        return dataclasses.replace(
            self, observations=dataclasses.replace(data, values=values, periods=periods)
        )

    def _vector(self, point: Point) -> Array:
        if isinstance(point, Mapping):
            return np.array([point[name] for name in self.unknowns], dtype=float)
        return np.asarray(point, dtype=float)

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        shared = vars(self)["_shared"]
        if key not in shared:
            if len(shared) > 32:  # Noise that drops other rows each time must not fill the memory.
                shared.clear()
            shared[key] = make()
        return shared[key]

    @property
    def _predictor(self) -> "Predictor":
        def make() -> "Predictor":
            from episweep._system.predictor import Predictor

            return Predictor(self.system, self.observations, self.unknowns, self.rows)

        predictor: Predictor = self._once(self._row_key, make)
        return predictor

    @cached_property
    def _row_key(self) -> bytes:
        return b"".join(name.encode() + keep.tobytes() for name, keep in self.rows.items())

    def _replicate(self, observations: Observations, start: Mapping[str, float]) -> "Problem":
        """The same problem for another draw of the noise, sharing all that does not depend on the values."""
        other = object.__new__(Problem)
        vars(other).update(vars(self), observations=observations, start=FrozenDict(start))
        for derived in ("rows", "observed", "_row_key"):
            vars(other).pop(derived, None)
        return other
