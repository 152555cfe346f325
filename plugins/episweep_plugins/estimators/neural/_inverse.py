"""The losses of a physics-informed network for any model, with the residual taken from its declaration."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from episweep import Kind, Problem
from episweep.stats import Transform
from episweep_plugins.annotations import Array
from episweep_plugins.estimators.neural._network import Network, tensor
from episweep_plugins.estimators.neural._options import NetworkEstimator
from episweep_plugins.estimators.neural._scaling import States, Unknowns, noise_level
from episweep_plugins.estimators.neural._starting import best_start
from episweep_plugins.estimators.neural._training import Residuals, Terms

_CHUNK = 1000  # Times per block of the Jacobian, so that a block stays in the processor's cache.
_FLOOR_SHARE = 0.01  # Of a compartment's peak: the most that its floor owes to the first cases.
_NEARLY_EMPTY = 1e-9  # Times the floor: stands for 0 on the logarithmic scale.
# In the first fit of the network, where an observation has a weight of 1.
_FIRST_STATE_TRUST = 10
_LEAST_TRUST = 0.05
_START_TIMES = 200  # At how many times the candidates for the start are compared.
_START_FLOORS = 5  # Added to the scale of that comparison, so that values near the floor count little.
_LEAST_INITIAL_STIFFNESS = 0.1  # The initial state is held even while the equations are loose.
_LOG_MISFIT_SCALE = 3.0  # A misfit of this many e-folds weighs as much as one of a whole peak.
_COLLOCATION_TIMES = 120
_FEWEST_TIMES_PER_STRETCH = 8


class InverseProblem:
    """The weights are the network's, followed by the problem's unknowns."""

    def __init__(self, problem: Problem, options: NetworkEstimator, squash: bool, width: int) -> None:
        self.problem, self._options = problem, options
        system, model = problem.system, problem.model
        self.unknowns = Unknowns(problem, squash)
        transform = Transform(problem)
        self._first_state = system.with_values(
            problem.named(transform.point(transform.start()))
        ).initial_state()
        self.states = States(problem, self._first_state)

        present = np.any(list(problem.rows.values()), axis=0)
        self.times = problem.observations.times[present]
        missing = np.full(present.size, np.nan)
        self.data = np.column_stack(
            [problem.observations.values.get(name, missing)[present] for name in model.compartments]
        )
        self.span = (system.t0, float(self.times[-1]))
        self._kinks = [
            system.values[name] for name in system.edges if self.span[0] < system.values[name] < self.span[1]
        ]
        self.network = Network(
            self.span,
            kinks=self._kinks,
            width=width,
            depth=options.depth,
            outputs=len(model.compartments),
            activation=options.activation,
        )
        self._extra = len(problem.unknowns)
        self._observed = np.flatnonzero(np.isfinite(self.data).any(axis=0))
        columns = [column[np.isfinite(column)] for column in self.data.T[self._observed]]
        self.peaks = np.array([np.abs(column).max() or 1.0 for column in columns])
        self.noise = np.array([noise_level(column) for column in columns])
        # Below this, a value is lost in the noise or is smaller than the first cases.
        negative = np.array([-column.min(initial=0) for column in columns])
        seed = self._first_state[self._first_state > 0].min(initial=np.inf)
        self._floor = np.maximum(2 * negative, np.minimum(seed, _FLOOR_SHARE * self.peaks))

    def values(self, weights: Tensor) -> dict[str, float]:
        return self.problem.named(self.unknowns.decode(weights[self.network.size :])[0].numpy())

    def path(self, weights: Tensor, times: Array) -> Array:
        return self.states.decode(self.network.forward(weights, self.network.inputs(times)).value)[0].numpy()

    def initial_weights(self, rng: np.random.Generator, use_start: bool) -> Tensor:
        """A network that passes near the data, with hidden compartments as the data would drive them."""
        x = np.vstack([self._first_state, self.data])
        trust, x = np.isfinite(x).astype(float), np.nan_to_num(x)
        hidden = ~np.isin(np.arange(x.shape[1]), self._observed)
        x[:, hidden], trust[0] = self._first_state[hidden], _FIRST_STATE_TRUST
        if self.states.logarithmic:
            seen = x[1:, self._observed]
            trust[1:, self._observed] *= ~(
                (seen < self._floor) & (self.data[:, self._observed] <= 0).any(axis=0)
            )
            x[1:, self._observed] = np.maximum(seen, _NEARLY_EMPTY * self._floor)
        targets = self.states.encode(tensor(x)).numpy()
        at = np.append(self.span[0], self.times)
        for i in self._observed:  # Bridge what is missing or lost in the noise.
            sure = trust[:, i] > 0
            targets[:, i] = np.where(sure, targets[:, i], np.interp(at, at[sure], targets[sure, i]))
        weights = self.network.initial_weights(rng, steepness=3.0)
        weights = self.network.with_output_fitted(weights, at, targets, np.maximum(trust, _LEAST_TRUST))

        times = np.linspace(*self.span, _START_TIMES)
        done = self.network.forward(weights, self.network.inputs(times))
        path, slope = (part.numpy() for part in self.states.decode(done.value))
        path, scale = np.where(hidden, self._first_state, path), slope.copy()
        if self.states.logarithmic:
            scale[:, self._observed] += _START_FLOORS * self._floor
        start, path = best_start(
            self.problem,
            times=times,
            path=path,
            rate=done.rate.numpy() * slope,
            scale=scale,
            hidden=hidden,
            use_start=use_start,
            rng=rng,
        )
        if self.states.logarithmic:
            path = np.maximum(path, _NEARLY_EMPTY * self._floor.min())
        targets = np.where(hidden, self.states.encode(tensor(path)).numpy(), done.value.numpy())
        if hidden.any():
            weights = self.network.with_output_fitted(weights, times, targets, np.ones(targets.shape))
        return torch.cat([weights, self.unknowns.encode(start)])

    def terms(self, stiffness: float, compress: bool) -> Terms:
        """`stiffness` weighs the equations. `compress` measures the data's misfit on a logarithmic scale."""
        options = self._options
        data = [
            ("data", self._data(slice(first, first + _CHUNK), compress))
            for first in range(0, self.times.size, _CHUNK)
        ]
        initial = self._initial(options.initial_weight**0.5 * max(stiffness, _LEAST_INITIAL_STIFFNESS))
        return [
            *data,
            ("physics", self._physics(stiffness * options.physics_weight**0.5)),
            ("initial", initial),
        ]

    def _data(self, rows: slice, compress: bool) -> Residuals:
        inputs, observed = self.network.inputs(self.times[rows]), self._observed
        data = self.data[rows][:, observed]
        compress = compress and self.states.logarithmic
        floor, target = tensor(self._floor), tensor(np.nan_to_num(data))
        scale = (self._options.data_weight / self.problem.observed.size) ** 0.5
        weight = tensor(np.isfinite(data) * scale / (_LOG_MISFIT_SCALE if compress else self.peaks))
        picks = torch.eye(self.data.shape[1], dtype=torch.float64)[observed]

        def residuals(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            done = self.network.forward(weights, inputs)
            x, slope = (part[:, observed] for part in self.states.decode(done.value))
            misfit = torch.asinh(x / floor) - torch.asinh(target / floor) if compress else x - target

            def jacobian() -> Tensor:
                seeds = (weight * (slope / torch.hypot(x, floor) if compress else slope))[..., None] * picks
                return self.network.jacobian(done, seeds, extra=self._extra).flatten(0, 1)

            return (weight * misfit).ravel(), jacobian

        return residuals

    def _collocation(self) -> tuple[Array, Array]:
        """Times, closer together at the ends of each smooth stretch, and the share that each stands for."""
        total, length = self._options.collocation or _COLLOCATION_TIMES, self.span[1] - self.span[0]
        middles, widths = [], []
        for begin, end in pairwise([self.span[0], *self._kinks, self.span[1]]):
            count = max(round(total * (end - begin) / length), _FEWEST_TIMES_PER_STRETCH)
            even = np.linspace(0, 1, count + 1)
            cuts = begin + (end - begin) * (even + np.sin(np.pi * even / 2) ** 2) / 2
            middles.append((cuts[1:] + cuts[:-1]) / 2)
            widths.append(np.diff(cuts))
        return np.concatenate(middles), np.concatenate(widths) / length

    def _physics(self, stiffness: float) -> Residuals:
        problem, system, model = self.problem, self.problem.system, self.problem.model
        times, shares = self._collocation()
        inputs, t, phases = self.network.inputs(times), tensor(times), torch.as_tensor(system.phase_at(times))
        # Over the whole span, a residual of this size would shift the state by one unit.
        weight = tensor(stiffness * np.sqrt(shares) * (self.span[1] - self.span[0]))[:, None]
        identity, scaled = torch.eye(len(model.compartments), dtype=torch.float64), model.scaled_by_lockdown

        def residuals(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            done = self.network.forward(weights, inputs)
            x, slope = self.states.decode(done.value)
            point, slopes = self.unknowns.decode(weights[self.network.size :])
            plain: dict[str, Any] = {**system.values, **dict(zip(problem.unknowns, point, strict=True))}
            factor = torch.stack(
                [torch.as_tensor(v, dtype=x.dtype) for v in (1, *map(plain.get, system.factors))]
            )[phases]
            values = {**plain, scaled: plain[scaled] * factor} if scaled and system.phases else plain
            drift = model.rhs(t, x, values) / slope

            def jacobian() -> Tensor:
                by_state, by_parameter = model.jacobians(t, x, values)
                by_value = -by_state * slope[:, None, :] / slope[..., None]
                if self.states.logarithmic:
                    by_value = by_value + torch.diag_embed(drift)
                rows = self.network.jacobian(
                    done, weight[..., None] * by_value, weight[..., None] * identity, self._extra
                )
                for j, (name, quantity) in enumerate(problem.quantities.items()):
                    if quantity.kind is Kind.PARAMETER:
                        change = by_parameter[..., model.parameters.index(name)] * (
                            factor[:, None] if name == scaled else 1
                        )
                    elif scaled and quantity.kind is Kind.FACTOR:
                        during = phases == system.factors.index(name) + 1
                        change = (
                            by_parameter[..., model.parameters.index(scaled)]
                            * plain[scaled]
                            * during[:, None]
                        )
                    else:
                        continue
                    rows[..., self.network.size + j] = -weight * change / slope * slopes[j]
                return rows.flatten(0, 1)

            return (weight * (done.rate - drift)).ravel(), jacobian

        return residuals

    def _initial(self, weight: float) -> Residuals:
        """The network's first state against the known one, in which any unknown entries are filled in."""
        problem, system = self.problem, self.problem.system
        inputs, known = self.network.inputs(np.array([system.t0])), tensor(system.initial_state())
        moves = tensor(np.equal.outer(system.initial, problem.unknowns))
        if problem.model.shares_population:
            moves[0] = -moves[[name in problem.model.people for name in problem.model.compartments]].sum(0)

        def residuals(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            done = self.network.forward(weights, inputs)
            point, slopes = self.unknowns.decode(weights[self.network.size :])
            wanted = self.states.encode(known + moves @ point)

            def jacobian() -> Tensor:
                rows = self.network.jacobian(
                    done, torch.eye(len(known), dtype=known.dtype)[None], extra=self._extra
                )[0]
                rows[:, self.network.size :] = (
                    -moves * tensor(slopes) / self.states.decode(wanted)[1][:, None]
                )
                return weight * rows

            return weight * (done.value[0] - wanted), jacobian

        return residuals
