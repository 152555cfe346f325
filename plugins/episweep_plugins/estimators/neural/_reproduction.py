"""A network for log I and the curve that drives it, in a model whose growth rate is a + b Rt."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from episweep import Curve, Estimate, Problem, Remark
from episweep.surveillance import weekday_factors
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.neural._network import Network, tensor
from episweep_plugins.estimators.neural._options import LARGEST_SHOWN_MISMATCH, NetworkEstimator
from episweep_plugins.estimators.neural._training import Residuals, Terms, Trainer, normal_matrix

_ROUNDS = 10  # Of training and choosing the smoothing, in turn.
_LEAST_STEPS_PER_ROUND = 10
_SETTLED = 0.05  # The relative change of the smoothing that ends the rounds.
# In rows: the first smoothing, the least, and the stretch over which the equation outweighs the data.
_FIRST_SMOOTHING = 4
_LEAST_SMOOTHING = 0.3
_PHYSICS_STRETCH = 30
_LEVEL_ROWS = 7
_LEAST_RELATIVE_NOISE = 0.01
_LEAST_WEEKDAY_FACTOR = 0.05  # Days on which less is reported are left out.
_LEAST_WIDTH = 12
_NODES_PER_UNIT = 5
_MOST_ROW_NODES = 1200  # Up to this many, there is also a node for each row.
_STEEPNESS_PER_UNIT = 0.3  # More units share the span, so each must switch faster.
_CLEARLY_NEGATIVE = -0.05  # A curve below this is no mere wiggle around zero.


def _level_and_noise(values: Array) -> tuple[Array, Array]:
    """A local mean, and the noise's standard deviation, fitted as sqrt(a + b level + c level^2)."""
    from scipy.ndimage import uniform_filter1d
    from scipy.optimize import nnls

    level = uniform_filter1d(values, _LEVEL_ROWS, mode="nearest")
    level = np.maximum(level, max(values[values > 0].min() / _LEVEL_ROWS, -0.3 * values.min()))
    design, squares = level[1:-1, None] ** np.arange(3), np.diff(values, 2) ** 2 / 6
    variance = level**2
    for _ in range(4):
        weighted = design / variance[1:-1, None]
        scale = np.linalg.norm(weighted, axis=0)
        terms = nnls(weighted / scale, squares / variance[1:-1])[0] / scale
        variance = level[:, None] ** np.arange(3) @ terms + (_LEAST_RELATIVE_NOISE * level) ** 2
    return level, np.sqrt(variance)


def _default_width(rows: int, depth: int) -> int:
    """A unit for each week or two of daily rows, as far as the network stays quick to train."""
    rows_per_unit = 7 if depth == 1 else 14
    widest = 180 // depth**2 + _LEAST_WIDTH
    return int(np.clip(rows / rows_per_unit, _LEAST_WIDTH, widest))


class _Losses:
    """Output 0 is log I. In the joint form output 1 is Rt; the split form's second network has Rt alone."""

    def __init__(self, problem: Problem, options: NetworkEstimator) -> None:
        model, system, data = problem.model, problem.system, problem.observations
        (self.observable,) = data.values
        self.name, self.options = str(model.scaled_by_lockdown), options
        flows = [model.rates(0.0, [1.0], {**system.values, self.name: value}) for value in (0.0, 1.0)]
        self.a, self.b = (
            float(model.stoichiometry[0] @ flows[0]),
            float(model.stoichiometry[0] @ (flows[1] - flows[0])),
        )
        self.incidence = self.observable not in model.compartments
        self.outflow = float(np.maximum(-model.stoichiometry[0], 0) @ flows[0])

        counts = data.values[self.observable]
        self.weekdays = np.ones(counts.size)
        if self.incidence and (np.diff(data.times) == 1).all():
            self.weekdays = weekday_factors(counts / np.diff(data.periods)[:, 0])[:, 0]
        self.rows = np.isfinite(counts) & (self.weekdays > _LEAST_WEEKDAY_FACTOR)
        self.values = (counts / self.weekdays)[self.rows]
        self.level, self.noise = _level_and_noise(self.values)
        periods = data.periods if self.incidence else np.column_stack([data.times, data.times])
        self.periods, self.all_periods = periods[self.rows], periods
        self.span = (float(self.periods[0, 0]), float(self.periods[-1, 1]))
        self.duration = self.span[1] - self.span[0]
        self.width = options.width or _default_width(rows=self.values.size, depth=options.depth)
        default_nodes = max(_NODES_PER_UNIT * self.width, min(self.values.size, _MOST_ROW_NODES))
        self.nodes = np.linspace(*self.span, options.collocation or default_nodes)
        # How firmly the data hold log I, per unit of time. The other losses are weighed against this.
        self.precision = float(np.median((self.level / self.noise) ** 2)) * self.values.size / self.duration
        fraction = system.stream(self.observable).fraction
        is_fully_reported = fraction is None or system.values.get(fraction) == 1
        known = system.values.get(system.initial[0], 0.0) if is_fully_reported else 0.0
        self.first = known if known > 0 and system.t0 == self.span[0] else None

    def network(self, outputs: int) -> Network:
        return Network(
            self.span,
            kinks=[],
            width=self.width,
            depth=self.options.depth,
            outputs=outputs,
            activation=self.options.activation,
        )

    def predict(self, network: Network, periods: Array) -> Residuals:
        """The observable. Inflow is the change of I plus its outflow, which Simpson's rule adds up."""
        length = np.diff(periods)
        shares = (
            np.array([-1, 0, 1]) + self.outflow * length * np.array([1, 4, 1]) / 6
            if self.incidence
            else length + 1
        )
        inputs, mix = (
            network.inputs((periods[:, :1] + length * np.linspace(0, 1, shares.shape[1])).ravel()),
            tensor(shares),
        )

        def predicted(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            done = network.forward(weights, inputs)
            parts = torch.exp(done.value[:, 0]).view(mix.shape) * mix

            def jacobian() -> Tensor:
                seeds = torch.zeros_like(done.value)[:, None]
                seeds[:, 0, 0] = parts.ravel()
                return network.jacobian(done, seeds).view(*mix.shape, -1).sum(1)

            return parts.sum(1), jacobian

        return predicted

    def data_terms(self, network: Network) -> Terms:
        predicted, target = self.predict(network, self.periods), tensor(self.values)
        weight = tensor(self.options.data_weight**0.5 / self.noise)

        def misfit(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            value, jacobian = predicted(weights)
            return weight * (value - target), lambda: weight[:, None] * jacobian()

        if self.first is None:
            return [("data", misfit)]
        firmness = 10 * (self.options.initial_weight * self.precision) ** 0.5
        initial = linear(
            network,
            self.nodes[:1],
            by_value=[1, 0],
            by_rate=[0, 0],
            target=np.log(self.first),
            weight=firmness,
        )
        return [("data", misfit), ("initial", initial)]

    def node_weight(self, days: float, order: int) -> float:
        """For a penalty on the `order`-th derivative of log I that smooths over about `days`."""
        return float((self.precision * self.duration / self.nodes.size) ** 0.5 * days**order)

    def initial_weights(self, network: Network, outputs: int, rng: np.random.Generator) -> Tensor:
        size = self.level / (self.outflow * np.diff(self.periods)[:, 0] if self.incidence else 1)
        targets = np.column_stack([np.log(size), np.full(size.size, -self.a / self.b)])[:, :outputs]
        weights = network.initial_weights(rng, steepness=_STEEPNESS_PER_UNIT * self.width)
        return network.with_output_fitted(weights, self.periods.mean(axis=1), targets, np.ones(targets.shape))


def linear(
    network: Network,
    times: Array,
    *,
    by_value: list[float],
    by_rate: list[float],
    target: Array | float,
    weight: float,
    differences: bool = False,
) -> Residuals:
    """weight * (outputs @ by_value + their rates @ by_rate - target), or its differences in time."""
    inputs, wanted = network.inputs(times), tensor(target)

    def residuals(weights: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        done = network.forward(weights, inputs)
        first, second = (weight * tensor(mix[: done.value.shape[1]]) for mix in (by_value, by_rate))
        value = done.value @ first + done.rate @ second - weight * wanted

        def jacobian() -> Tensor:
            rows = network.jacobian(done, first.expand(times.size, 1, -1), second.expand(times.size, 1, -1))[
                :, 0
            ]
            return rows.diff(dim=0) if differences else rows

        return value.diff() if differences else value, jacobian

    return residuals


def _supported_smoothing(terms: Terms, weights: Tensor, days: float) -> float:
    """One step towards the smoothing with the highest marginal likelihood (Fellner and Schall's update)."""
    evaluated = [(name, *term(weights)) for name, term in terms]
    blocks = {name: jacobian() for name, _, jacobian in evaluated}
    squares = {name: float(part @ part) for name, part, _ in evaluated}
    hessian = normal_matrix(list(blocks.values()))
    hessian += 1e-12 * hessian.diagonal().mean() * torch.eye(len(hessian))
    used = float(torch.linalg.solve(hessian, normal_matrix([blocks["data"]])).trace())
    variance = squares["data"] / max(len(blocks["data"]) - used, 1)
    ratio = max(used - 2, 0.1) * variance / (squares["roughness"] + TINY)
    return float(days * np.clip(ratio, 1e-2, 1e2) ** 0.25)


def estimate_curve(
    problem: Problem, options: NetworkEstimator, form: str, smoothing: float | None, rng: np.random.Generator
) -> Estimate:
    losses, trainer, joint = _Losses(problem, options), Trainer(options), form == "joint"
    a, b, nodes = losses.a, losses.b, losses.nodes
    outputs = 2 if joint else 1
    network = losses.network(outputs)
    weights = losses.initial_weights(network, outputs, rng)
    spacing = losses.duration / losses.values.size
    days = smoothing or _FIRST_SMOOTHING * spacing
    firmness = options.physics_weight**0.5 * losses.node_weight(_PHYSICS_STRETCH * spacing, order=1)

    def terms() -> Terms:
        rough = losses.node_weight(days, order=2)
        if not joint:
            weight = rough / (nodes[1] - nodes[0])
            roughness = linear(
                network, nodes, by_value=[0], by_rate=[1], target=0.0, weight=weight, differences=True
            )
            return [*losses.data_terms(network), ("roughness", roughness)]
        physics = linear(network, nodes, by_value=[0, -b], by_rate=[1, 0], target=a, weight=firmness)
        roughness = linear(network, nodes, by_value=[0, 0], by_rate=[0, b], target=0.0, weight=rough)
        return [*losses.data_terms(network), ("physics", physics), ("roughness", roughness)]

    rounds = 1 if smoothing or options.budget < _LEAST_STEPS_PER_ROUND * _ROUNDS else _ROUNDS
    for _ in range(rounds - 1):
        weights = trainer.train(terms(), weights, share=0.03, stall=0.05)
        if not np.isfinite(trainer.traces["loss"][-1]):
            break
        before, supported = days, _supported_smoothing(terms(), weights, days)
        days = float(np.clip(supported, _LEAST_SMOOTHING * spacing, losses.duration))
        if abs(days / before - 1) < _SETTLED:
            break
    weights = trainer.train(terms(), weights, share=0.15 if rounds > 1 else 0.7, stall=0.003)

    driver, driver_weights = network, weights
    if not joint:
        growth, driver = network.forward(weights, network.inputs(nodes)).rate[:, 0].numpy(), losses.network(1)
        start = driver.initial_weights(rng, steepness=_STEEPNESS_PER_UNIT * losses.width)
        start = driver.with_output_fitted(start, nodes, (growth[:, None] - a) / b, np.ones((nodes.size, 1)))
        physics = linear(driver, nodes, by_value=[b], by_rate=[0], target=growth - a, weight=firmness)
        driver_weights = trainer.train([("physics", physics)], start, share=0.1, stall=0.05)

    def curve(times: Array) -> Array:
        return driver.forward(driver_weights, driver.inputs(times)).value[:, -1].numpy()

    # Solve the equation with the estimated curve: log I is the integral of the growth rate.
    fine = np.linspace(*losses.span, 8 * nodes.size)
    logs = network.forward(weights, network.inputs(fine)).value[:, 0].numpy()
    solved = np.cumsum((a + b * curve((fine[1:] + fine[:-1]) / 2)) * np.diff(fine))
    mismatch = float(np.abs(np.expm1(logs[0] + solved - logs[1:])).max())
    fitted = losses.predict(network, losses.all_periods)(weights)[0].numpy()
    return _estimate(
        problem, losses, curve=curve, fitted=fitted, mismatch=mismatch, days=days, trainer=trainer
    )


def _estimate(
    problem: Problem,
    losses: _Losses,
    curve: Callable[[Array], Array],
    fitted: Array,
    mismatch: float,
    days: float,
    trainer: Trainer,
) -> Estimate:
    times = problem.observations.times
    inside = (times >= losses.span[0]) & (times <= losses.span[1])
    values = curve(times[inside])
    advice = "raise estimator.steps, estimator.width or estimator.physics_weight"
    if not (np.isfinite(values).all() and np.isfinite(mismatch)):
        return Estimate(status="not_converged", message=f"training diverged; {advice}", traces=trainer.traces)
    remarks = []
    if failed := mismatch > losses.options.mismatch:
        text = "the estimated curve does not reproduce the network's cases"
        off = min(mismatch, LARGEST_SHOWN_MISMATCH)
        remarks.append(Remark("not_converged", f"{text}, and is off by {off:.0%}", advice))
    if values.min() < _CLEARLY_NEGATIVE:
        text = f"cases fall faster than the model allows even with {losses.name} = 0"
        remarks.append(Remark("misfit", text, "check fit.fixed"))
    if (losses.weekdays != 1).any():
        remarks.append(Remark("weekdays", "a weekday rhythm was divided out"))
    near_an_end = np.minimum(times - losses.span[0], losses.span[1] - times)[inside] < max(2 * days, 1e-9)
    values = np.maximum(values, 0.0)
    return Estimate(
        {f"{losses.name}_last": float(values[-1])},
        status="not_converged" if failed else "ok",
        remarks=remarks,
        curves={
            losses.name: Curve(times[inside], values, flags=np.where(near_an_end, "uncertain", "").tolist()),
            losses.observable: Curve(times[inside], (fitted * losses.weekdays)[inside]),
        },
        traces=trainer.traces,
        diagnostics={"ode_mismatch": mismatch, "smoothing": days},
    )
