"""Runs a cell: noise, fit and completion per replicate, then the metrics."""

import dataclasses
import math
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from episweep._analysis.inference import Inference
from episweep._arrays import Array
from episweep._problem.estimate import Drawing, Estimate
from episweep._problem.outcome import Fit, Outcome
from episweep._problem.problem import Problem
from episweep._runner.cell import FIT, GUESS, NOISE, Cell
from episweep._runner.guard import FAULTS, check_figure_name, checked, describe, time_limit


@dataclass
class Scored:
    """A cell's outcome with its metrics. `faults` are crashes, as opposed to fits that declined."""

    outcome: Outcome
    names: tuple[str, ...]
    metrics: dict[str, float] = field(default_factory=dict)
    scores: dict[str, Array] = field(default_factory=dict)
    figures: dict[str, Drawing] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    def note_fault(self, where: str, error: BaseException) -> str:
        message = f"{where}: {describe(error)}" if where else describe(error)
        if len(self.faults) < 20:
            self.faults.setdefault(message, "".join(traceback.format_exception(error)))
        return message


def run_cell(cell: Cell, advance: Callable[[], object] = lambda: None) -> Scored:
    inference = Inference(cell.problem)
    fits: list[Fit] = []
    truth, true_curves = _truth(cell, inference)
    outcome = Outcome(cell.dataset, cell.noise, cell.estimator, cell.problem, truth, true_curves, fits)
    scored = Scored(outcome, (*cell.problem.unknowns, *inference.derived.names))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        verdict = (
            Estimate(status="skipped", message=f"{cell.estimator.name} {cell.unmet}") if cell.unmet else None
        )
        try:
            if verdict is None:
                _warm_up(cell)
        except FAULTS as error:
            verdict = Estimate(status="failed", message=scored.note_fault("prepare", error))
        # One thread: results then do not depend on the launcher, and workers do not fight over cores.
        with threadpool_limits(1):
            for replicate in range(cell.settings.replicates):
                fits.append(
                    Fit(verdict, cell.dataset.observations)
                    if verdict
                    else _fit(cell, replicate, inference, scored)
                )
                advance()
            if cell.unmet:
                scored.metrics["failure_rate"] = 1.0
            else:
                _score(cell, scored)
    return scored


def _truth(cell: Cell, inference: Inference) -> tuple[dict[str, float], dict[str, Array]]:
    system = cell.dataset.truth
    if system is None:
        return _last_values(cell, dict(cell.dataset.true_curves)), dict(cell.dataset.true_curves)
    # A parameter that the simulation lets vary has no single true value.
    constant = {name: value for name, value in system.values.items() if name not in cell.dataset.true_curves}
    with np.errstate(all="ignore"):
        derived = inference.derived({name: np.float64(value) for name, value in constant.items()})
    truth = {name: float(value) for name, value in (constant | derived).items() if math.isfinite(value)}
    times = cell.dataset.observations.times
    rates, given = system.parameters_at(times), cell.dataset.true_curves
    paths = {name: rates[name] * given.get(name, np.ones(times.size)) for name in system.model.parameters}
    curves = {**given, **paths, **system.curves(times)}
    return truth | _last_values(cell, curves), curves


def _last_values(cell: Cell, curves: dict[str, Array]) -> dict[str, float]:
    """Methods that estimate a curve report where it stands at the last row they saw, as Rt_last."""
    return {
        f"{name}_last": float(curve[cell.problem.observations.times.size - 1])
        for name, curve in curves.items()
        if np.isfinite(curve[cell.problem.observations.times.size - 1])
    }


def _warm_up(cell: Cell) -> None:
    problem = cell.problem
    if cell.estimator.needs.model:
        middle = np.array([np.mean(limits) for limits in problem.search_ranges.values()])
        problem.predict(middle[None, :], 1e-3)
        problem.linearise(middle, 1e-3)
    cell.estimator.prepare(problem)


def pose_replicate(cell: Cell, replicate: int) -> tuple[Problem, Fit]:
    """The replicate's problem, and an empty fit that holds its data."""
    base = cell.problem
    noisy = cell.noise.apply(cell.dataset, cell.stream(replicate, NOISE)).observations
    seen = noisy if base.horizon is None else noisy.rows(np.arange(base.observations.times.size))
    guess = cell.generator.guess(cell.dataset, cell.stream(replicate, GUESS))
    start = {n: min(max(guess[n], low), high) for n, (low, high) in base.bounds.items() if n in guess}
    return base._replicate(seen, start | dict(base.start)), Fit(Estimate(), noisy)


def _fit(cell: Cell, replicate: int, inference: Inference, scored: Scored) -> Fit:
    observations, seconds, stage = cell.dataset.observations, 0.0, f"noise={cell.noise.name}"
    try:
        problem, blank = pose_replicate(cell, replicate)
        observations, stage = blank.observations, ""
        if replicate == 0:
            scored.outcome = dataclasses.replace(scored.outcome, problem=problem)
        rng = cell.stream(replicate, FIT)
        began = time.perf_counter()
        try:
            with time_limit(cell.settings.fit.time_limit):
                estimate = cell.estimator.fit(problem, rng)
        finally:
            seconds = time.perf_counter() - began
        estimate = checked(estimate, problem.horizon.times.size if problem.horizon else 0)
        if cell.cautions:
            estimate = dataclasses.replace(
                estimate, message="; ".join(filter(None, [*cell.cautions, estimate.message]))
            )
        estimate, undetermined, on_bound = inference.complete(estimate)
    except FAULTS as error:
        return Fit(Estimate(status="failed", message=scored.note_fault(stage, error)), observations, seconds)
    if replicate >= max(cell.settings.series_replicates, 1):
        vars(estimate).update(draws={}, traces={}, figures={})  # Never written, and large.
    return Fit(estimate, observations, seconds, undetermined, on_bound)


def _score(cell: Cell, scored: Scored) -> None:
    outcome = scored.outcome
    scored.figures |= outcome.fits[0].estimate.figures
    for metric in cell.metrics:
        if metric.needs_truth and not (outcome.truth or outcome.true_curves):
            continue
        try:
            for name, value in metric.compute(outcome).items():
                if callable(value):
                    check_figure_name(name)
                    scored.figures[name] = value
                    continue
                numbers = np.asarray(value, dtype=float)
                if numbers.shape not in ((), (len(outcome.fits),)):
                    raise ValueError(f"{name} must be a number, or have one value per fit")
                if not np.isnan(numbers).all():
                    scored.metrics[str(name)] = float(np.nanmean(numbers))
                    scored.scores |= {str(name): numbers} if numbers.ndim else {}
        except FAULTS as error:
            scored.note_fault(f"metric {metric.name}", error)
