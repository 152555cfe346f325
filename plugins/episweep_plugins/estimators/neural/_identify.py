"""Trains a network on an inverse problem, and believes it only when the equations agree."""

import dataclasses
from typing import NamedTuple

import numpy as np

from episweep import Curve, Estimate, Kind, Problem, Remark
from episweep.stats import PATTERNED, invert, is_patterned
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.neural._inverse import InverseProblem
from episweep_plugins.estimators.neural._options import LARGEST_SHOWN_MISMATCH, NetworkEstimator
from episweep_plugins.estimators.neural._training import Trainer


class _Stage(NamedTuple):
    """The arguments of `InverseProblem.terms`, then those of `Trainer.train`."""

    stiffness: float
    compress: bool
    share: float
    stall: float = 0.0
    enough: float = 0.0


class _Attempt(NamedTuple):
    estimate: Estimate
    is_patterned: bool = False  # Then the training may have ended in a false optimum.


_STAGES = (
    _Stage(stiffness=0.01, compress=True, share=0.15, stall=0.1, enough=1e-6),
    _Stage(stiffness=0.1, compress=True, share=0.25, stall=0.1, enough=1e-5),
    _Stage(stiffness=0.1, compress=False, share=0.3, stall=0.1, enough=1e-9),
    _Stage(stiffness=1.0, compress=False, share=0.3, stall=0.02, enough=1e-7),
)
# Stiff equations make the loss too ill-conditioned for methods that see only its gradient.
_GENTLE_STAGES = (
    _Stage(stiffness=0.01, compress=True, share=0.4),
    _Stage(stiffness=0.01, compress=False, share=0.6),
)
_ATTEMPTS = 3
_FIRST_WIDTH = 12
_WIDTH_PER_ATTEMPT = 3
_SAME_OPTIMUM = 1.1  # Two attempts confirm each other when their squared errors are within this ratio.
# Squared residuals, as shares of the squared data.
_NETWORK_ERROR = 1e-6  # A network's own error leaves a pattern too, but one below this.
_MISSED_DATA = 0.25
_WIDEST_FACTOR_ERROR = 0.25  # Two standard errors of a lockdown's factor, whose value may well be 0.


def identify(problem: Problem, options: NetworkEstimator, squash: bool, rng: np.random.Generator) -> Estimate:
    """A training that ends badly is tried again, with a wider network and from another start."""
    estimates: list[Estimate] = []
    for number in range(_ATTEMPTS if options.optimiser == "lm" and options.steps is None else 1):
        width = options.width or _FIRST_WIDTH + _WIDTH_PER_ATTEMPT * number
        task = InverseProblem(problem, options, squash=squash, width=width)
        trainer = Trainer(options, watch=task.values, physical=len(problem.unknowns))
        weights = task.initial_weights(rng, use_start=number == 0)
        for stage in _STAGES if options.optimiser == "lm" else _GENTLE_STAGES:
            terms = task.terms(stiffness=stage.stiffness, compress=stage.compress)
            weights = trainer.train(terms, weights, share=stage.share, stall=stage.stall, enough=stage.enough)
        attempt = _judge(task, options, task.values(weights), task.path(weights, problem.observations.times))
        estimates.append(dataclasses.replace(attempt.estimate, traces=trainer.traces))
        errors = sorted(each.diagnostics["sse"] for each in estimates if each.status == "ok")
        is_confirmed = len(errors) > 1 and errors[1] < _SAME_OPTIMUM * errors[0]
        if is_confirmed or (attempt.estimate.status == "ok" and not attempt.is_patterned):
            break
    return min(estimates, key=lambda each: (each.status != "ok", each.diagnostics.get("sse", np.inf)))


def _judge(task: InverseProblem, options: NetworkEstimator, point: dict[str, float], path: Array) -> _Attempt:
    problem, times = task.problem, task.problem.observations.times
    advice = "raise estimator.steps or estimator.width, or give fit.start"
    if options.optimiser == "adam":
        advice = "raise estimator.steps, lower estimator.learning_rate, or use estimator.optimiser=lm"
    if not (np.isfinite(path).all() and np.isfinite(list(point.values())).all()):
        return _Attempt(Estimate(status="not_converged", message=f"training diverged; {advice}"))
    inside = (times >= task.span[0]) & (times <= task.span[1])
    solved = problem.system.with_values(point).solve(times)[inside]
    mismatch = np.nan_to_num(
        np.max(np.abs(solved - path[inside]) / (np.abs(solved).max(axis=0) + TINY)), nan=np.inf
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
            f"the estimated rates do not reproduce the network's curve "
            f"(off by {min(mismatch, LARGEST_SHOWN_MISMATCH):.0%}); {advice}"
        )
        return _Attempt(dataclasses.replace(estimate, status="not_converged", message=message))

    size = float(problem.observed @ problem.observed)
    patterned = is_patterned(residuals, problem.observed) and squares > _NETWORK_ERROR * size
    if patterned and squares > _MISSED_DATA * size:
        message = f"the network misses the data; {advice}"
        return _Attempt(dataclasses.replace(estimate, status="not_converged", message=message))
    variances = invert(jacobian.T @ jacobian).diagonal() * max(squares / residuals.size, TINY)
    vague = [
        name
        for (name, value), variance in zip(point.items(), variances, strict=True)
        if not 4 * variance < _widest_error(problem.quantities[name].kind, value) ** 2
    ]
    remarks = [PATTERNED] if patterned else []
    if vague:
        remarks.append(Remark("not_identifiable", f"not identifiable from these data: {', '.join(vague)}"))
    return _Attempt(dataclasses.replace(estimate, remarks=remarks), is_patterned=patterned)


def _widest_error(kind: Kind, value: float) -> float:
    """The size that two standard errors must stay below, for an estimate to count as identified."""
    if kind is Kind.PARAMETER:
        return abs(value)
    return _WIDEST_FACTOR_ERROR if kind is Kind.FACTOR else np.inf
