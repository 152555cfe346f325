"""What every estimator must do. Each check raises AssertionError with the reason, or returns what it saw."""

import dataclasses
import pickle
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from episweep._authoring.predictions import follows_rt, forecast_shape, forecast_width, nowcasts
from episweep._authoring.problems import NOISY, accepted_cells, cell_for, require, run_without_faults
from episweep._problem.problem import Problem
from episweep._problem.stages import Estimator
from episweep._runner.guard import FAULTS, checked, describe
from episweep._runner.replicates import pose_replicate, run_cell
from episweep.surveillance._estimation import counts_for

_AWKWARD = {
    "only I is observed": "data.observe=[I]",
    "only I is observed, and gamma is known": "data.observe=[I] fit.fixed.gamma=0.1",
    "only incidence is observed": "data.observe=[new_I] fit.fixed.gamma=0.1",
    "a rate is not linear in its parameter": (
        "model.flows=[{from:S,to:I,rate:'tanh(beta)*S*I/N'},{from:I,to:R,rate:'gamma*I'}]"
    ),
    "a lockdown's start is unknown": "lockdown.window=[20,40] fit.also=[t1]",
    "a stream has a formula": "streams.ill.formula=0.5*I data.observe=[ill] fit.fixed.gamma=0.1",
    "the population is unknown": "fit.also=[N] data.observe=[I,R] fit.fixed.gamma=0.1",
}


def _numbers(estimator: Estimator, problem: Problem) -> dict[str, bytes]:
    with threadpool_limits(1), np.errstate(all="ignore"):
        estimator.prepare(problem)
        estimate = checked(estimator.fit(problem, np.random.default_rng(1)), problem)
    parts = {
        **estimate.parameters,
        **{f"the forecast of {name}": samples for name, samples in estimate.forecast.items()},
        **{f"the nowcast of {name}": samples for name, samples in estimate.nowcast.items()},
        **{f"the curve {name}": curve.values for name, curve in estimate.curves.items()},
    }
    return {name: np.asarray(value, float).tobytes() for name, value in parts.items()}


def _noisy_problem(estimator: Estimator) -> Problem:
    return counts_for(estimator, pose_replicate(accepted_cells(estimator, NOISY)[0], 0)[0]).problem


def recovers(estimator: Estimator) -> str:
    errors = []
    for cell in accepted_cells(estimator):
        outcome = run_without_faults(cell).outcome
        estimate, times = outcome.fits[0].estimate, outcome.dataset.observations.times
        require(estimate.status == "ok", f"on clean data it is {estimate.status}: {estimate.message}")
        found = [
            (abs(estimate.parameters[n] / outcome.truth[n] - 1), n)
            for n in cell.problem.unknowns
            if n in estimate.parameters
        ]
        for name in estimate.curves.keys() & outcome.true_curves.keys() - estimate.parameters.keys():
            curve = estimate.curves[name]
            settled = np.asarray(curve.times) >= times[-1] / 4  # A filter needs time to forget its start.
            ratios = curve.values / np.interp(curve.times, times, outcome.true_curves[name])
            found.append((float(np.nanmean(np.abs(ratios - 1)[settled])), f"the curve {name}"))
        for name, samples in estimate.nowcast.items():
            final = outcome.dataset.observations.values[name][-samples.shape[1] :].sum()
            found.append((abs(float(np.median(samples.sum(axis=1))) / final - 1), f"the nowcast of {name}"))
        for name, samples in estimate.forecast.items():
            final = outcome.dataset.observations.values[name][-samples.shape[1] :].sum()
            found.append((abs(float(np.median(samples.sum(axis=1))) / final - 1), f"the forecast of {name}"))
        require(found, f"it estimates none of {', '.join(cell.problem.unknowns)}, and no curve such as Rt")
        errors += found
    error, name = max(errors, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))
    require(
        error <= estimator.tolerance,
        f"{name} is off by {error:.2g}, beyond the declared tolerance of {estimator.tolerance:g} (its "
        "class attribute `tolerance`)",
    )
    return f"largest relative error {error:.1e}, tolerance {estimator.tolerance:g}"


def repeats(estimator: Estimator) -> str:
    problem = _noisy_problem(estimator)
    require(
        _numbers(estimator, problem) == _numbers(estimator, problem),
        "the same seed gave another estimate; draw from `rng` alone, and keep no state",
    )
    return "the same seed gives the same estimate"


def keeps_input(estimator: Estimator) -> str:
    problem = _noisy_problem(estimator)

    def snapshot() -> Iterator[object]:
        data = problem.observations
        yield from (
            array.tobytes()
            for array in (
                data.times,
                data.periods,
                problem.observed,
                *data.values.values(),
                *problem.rows.values(),
            )
        )
        yield from map(dict, (problem.bounds, problem.start, problem.system.values))

    before = list(snapshot())
    _numbers(estimator, problem)
    require(list(snapshot()) == before, "it changed the problem; work on copies")
    return "the problem is unchanged"


def skips(estimator: Estimator) -> str:
    skipped = 0
    for case, overrides in _AWKWARD.items():
        cell = cell_for(estimator, f"{overrides} {NOISY} {'forecast.ahead=7' * estimator.needs.horizon}")
        declared = Estimator.unmet(estimator, cell.problem)
        require(cell.unmet or not declared, f"it {declared}, yet is not skipped; call super().unmet(problem)")
        fault = next(iter(run_cell(cell).faults), None)
        require(fault is None, f"when {case}, it crashes ({fault}); declare this in `needs` or `unmet`")
        skipped += bool(cell.unmet)
    return f"skipped on {skipped} and ran on {len(_AWKWARD) - skipped} of {len(_AWKWARD)} awkward problems"


def gradients(estimator: Estimator) -> str:
    cell = accepted_cells(estimator, f"{NOISY} metrics=[gradient_check]")[0]
    if estimator.objective(pose_replicate(cell, 0)[0]) is None:
        return "it offers none"
    error = run_without_faults(cell).metrics.get("gradient_check", np.inf)
    require(error < 1e-5, f"its gradient differs from central differences by {error:.2g}")
    return f"within {error:.1e} of central differences"


def travels(estimator: Estimator) -> str:
    from joblib.externals.loky import ProcessPoolExecutor

    problem = _noisy_problem(estimator)
    try:
        # Not loky's shared executor: joblib takes that for one of its own, and fails on it.
        with ProcessPoolExecutor(max_workers=1) as worker:
            there = worker.submit(_numbers, estimator, problem).result()
    except pickle.PicklingError:
        raise AssertionError(
            "it cannot be pickled; hold only options, and open anything else in `prepare`"
        ) from None
    require(
        there == _numbers(estimator, problem),
        "a worker got another estimate; it depends on the state of its process",
    )
    return "a worker gets the same estimate"


CHECKS: dict[str, Callable[[Estimator], str]] = {
    check.__name__: check
    for check in (
        recovers,
        repeats,
        keeps_input,
        skips,
        gradients,
        travels,
        follows_rt,
        forecast_shape,
        forecast_width,
        nowcasts,
    )
}


def run_check(name: str, estimator: Estimator) -> str:
    blank = {key: value for key, value in estimator.check_options.items() if getattr(estimator, key) is None}
    try:
        return CHECKS[name](dataclasses.replace(estimator, **blank) if blank else estimator)
    except AssertionError:
        raise
    except FAULTS as error:
        raise AssertionError(describe(error)) from error
