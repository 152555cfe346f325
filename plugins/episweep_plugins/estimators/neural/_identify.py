"""Trains a network on an inverse problem, and believes it only when the equations agree."""

import dataclasses

import numpy as np

from episweep import Curve, Estimate, Problem
from episweep.stats import invert, is_patterned
from episweep_plugins.estimators.neural._inverse import InverseProblem
from episweep_plugins.estimators.neural._options import NetworkEstimator
from episweep_plugins.estimators.neural._training import Trainer
from episweep_plugins.estimators.trajectory._least_squares import PATTERNED

# The equations' weight, whether the data are compressed, then the arguments of `Trainer.train`.
_STAGES = (
    (0.01, True, 0.15, 0.1, 1e-6),
    (0.1, True, 0.25, 0.1, 1e-5),
    (0.1, False, 0.3, 0.1, 1e-9),
    (1.0, False, 0.3, 0.02, 1e-7),
)
# Stiff equations make the loss too ill-conditioned for methods that see only its gradient.
_GENTLE_STAGES = ((0.01, True, 0.4, 0.0, 0.0), (0.01, False, 0.6, 0.0, 0.0))
_ATTEMPTS = 3


def identify(problem: Problem, options: NetworkEstimator, squash: bool, rng: np.random.Generator) -> Estimate:
    """A training that ends badly is tried again, with a wider network and from another start."""
    attempts: list[Estimate] = []
    for attempt in range(_ATTEMPTS if options.optimiser == "lm" and options.steps is None else 1):
        task = InverseProblem(problem, options, squash, options.width or 12 + 3 * attempt)
        trainer = Trainer(options, task.values, len(problem.unknowns))
        weights = task.initial_weights(rng, use_start=attempt == 0)
        for stiffness, compress, *limits in _STAGES if options.optimiser == "lm" else _GENTLE_STAGES:
            weights = trainer.train(task.terms(stiffness, compress), weights, *limits)
        point = task.values(weights)
        path = task.path(weights, problem.observations.times)
        attempts.append(dataclasses.replace(_judge(task, options, point, path), traces=trainer.traces))
        good = [each.diagnostics["sse"] for each in attempts if each.status == "ok"]
        confirmed = len(good) > 1 and sorted(good)[1] < 1.1 * min(good)
        if confirmed or (attempts[-1].status == "ok" and PATTERNED not in attempts[-1].message):
            break
    return min(attempts, key=lambda each: (each.status != "ok", each.diagnostics.get("sse", np.inf)))


def _judge(
    task: InverseProblem, options: NetworkEstimator, point: dict[str, float], path: np.ndarray
) -> Estimate:
    problem, times = task.problem, task.problem.observations.times
    advice = "raise estimator.steps or estimator.width, or give fit.start"
    if options.optimiser == "adam":
        advice = "raise estimator.steps, lower estimator.learning_rate, or use estimator.optimiser=lm"
    if not (np.isfinite(path).all() and np.isfinite(list(point.values())).all()):
        return Estimate(status="not_converged", message=f"training diverged; {advice}")
    inside = (times >= task.span[0]) & (times <= task.span[1])
    solved = problem.system.with_values(point).solve(times)[inside]
    mismatch = np.nan_to_num(
        np.max(np.abs(solved - path[inside]) / (np.abs(solved).max(axis=0) + 1e-300)), nan=np.inf
    )
    predicted, jacobian = problem.linearise(point)
    residuals = predicted - problem.observed
    squares = float(np.nan_to_num(residuals @ residuals, nan=np.inf))
    estimate = Estimate(
        point,
        curves={
            name: Curve(times[inside], path[inside, i]) for i, name in enumerate(problem.model.compartments)
        },
        diagnostics={"ode_mismatch": float(mismatch), "sse": squares},
    )
    if not (mismatch <= options.mismatch and np.isfinite(jacobian).all()):
        message = (
            f"the estimated rates do not reproduce the network's curve (off by {min(mismatch, 9.99):.0%}); "
            f"{advice}"
        )
        return dataclasses.replace(estimate, status="not_converged", message=message)

    # A network's own error leaves a pattern too, but a tiny one.
    patterned = (
        is_patterned(residuals, problem.observed) and squares > 1e-6 * problem.observed @ problem.observed
    )
    if patterned and squares > 0.25 * problem.observed @ problem.observed:
        return dataclasses.replace(
            estimate, status="not_converged", message=f"the network misses the data; {advice}"
        )
    variances = invert(jacobian.T @ jacobian).diagonal() * max(squares / residuals.size, 1e-300)
    vague = [
        name
        for (name, value), variance in zip(point.items(), variances, strict=True)
        if not 4 * variance
        < (
            value**2
            if name in problem.model.parameters
            else 0.0625
            if name in problem.system.factors
            else np.inf
        )
    ]
    remarks = [PATTERNED] * bool(patterned) + [
        f"not identifiable from these data: {', '.join(vague)}"
    ] * bool(vague)
    return dataclasses.replace(estimate, message="; ".join(remarks))
