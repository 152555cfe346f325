"""The stages of a cell that holds all regions, and its scores over them."""

import dataclasses
import time
from collections.abc import Callable, Mapping

import numpy as np

from episweep._analysis.inference import Inference
from episweep._arrays import settle
from episweep._problem.estimate import Estimate
from episweep._problem.outcome import Fit
from episweep._problem.regions import COMMON, Regions
from episweep._runner.cell import FIT, Cell
from episweep._runner.guard import FAULTS, checked, time_limit
from episweep._runner.joint import JointCell
from episweep._runner.replicates import blank, finish, pose_replicate, prepare, quietly, run_cell
from episweep._runner.scoring import Scored, add_metrics
from episweep.stats import UnsuitableData


def run_joint(cell: JointCell, advance: Callable[[], object] = lambda: None) -> Scored:
    """The fits of the result hold what is common, and its `regions` the rest."""
    whole = blank(cell, Inference(cell.problem))
    fits = whole.outcome.fits
    assert isinstance(fits, list)
    if cell.unmet or not (cell.coupled or cell.estimator.needs.regions):
        whole.regions = [(member, run_cell(member)) for member in cell.members]
        for replicate in range(cell.settings.replicates):
            own = [scored.outcome.fits[replicate] for _, scored in whole.regions]
            fits.append(Fit(_overall(own), cell.dataset.observations, sum(fit.seconds for fit in own)))
            advance()
    else:
        with quietly():
            refusal = prepare(next(member for member in cell.members if not member.unmet), whole)
        with quietly():  # Anew, for the libraries that `prepare` has imported.
            _run_together(cell, whole, fits, refusal, advance)
    _add_up(whole)
    return whole


def _run_together(
    cell: JointCell, whole: Scored, fits: list[Fit], refusal: Estimate | None, advance: Callable[[], object]
) -> None:
    inferences = {member: Inference(member.problem) for member in cell.members if not member.unmet}
    parts = {member: blank(member, inference) for member, inference in inferences.items()}
    for replicate in range(cell.settings.replicates):
        fits.append(_fit(cell, replicate, inferences, parts, whole, refusal))
        advance()
    for scored in parts.values():
        add_metrics(cell.metrics, scored)
    whole.regions = [(member, parts.get(member) or run_cell(member)) for member in cell.members]
    whole.figures |= fits[0].estimate.figures


def _fit(
    cell: JointCell,
    replicate: int,
    inferences: Mapping[Cell, Inference],
    parts: Mapping[Cell, Scored],
    whole: Scored,
    common: Estimate | None,
) -> Fit:
    """Adds a fit to each of `parts`, and returns the common one. `common` is given if none can be made."""
    seconds, found, settings = 0.0, {}, cell.settings.fit
    data = {member: member.dataset.observations for member in parts}
    try:
        if common is None:
            posed = {member: pose_replicate(member, replicate) for member in parts}
            data = {member: observations for member, (_, observations) in posed.items()}
            problems = {member.dataset.region: problem for member, (problem, _) in posed.items()}
            regions, began = (
                Regions(problems, tuple(settings.shared), tuple(settings.pooled)),
                time.perf_counter(),
            )
            with time_limit(settings.time_limit):
                estimates = cell.estimator.fit_regions(regions, cell.stream(replicate, FIT))
            seconds = time.perf_counter() - began
            if not isinstance(estimates, Mapping) or not problems.keys() <= estimates.keys():
                raise TypeError("fit_regions() must return an Estimate for each region, by its name")
            for member, (problem, observations) in posed.items():
                estimate = estimates[member.dataset.region]
                found[member] = finish(
                    member, replicate, problem, estimate, inferences[member], observations, seconds
                )
                if replicate == 0:
                    parts[member].outcome = dataclasses.replace(parts[member].outcome, problem=problem)
            common = _common(cell, replicate, estimates.get(COMMON), list(found.values()))
    except UnsuitableData as reason:
        common, found = Estimate(status="failed", message=str(reason)), {}
    except FAULTS as error:
        common, found = Estimate(status="failed", message=whole.note_fault("", error)), {}
    for member, scored in parts.items():
        fit = found.get(member) or Fit(common, data[member], seconds)
        # With these, the metrics score what is common too.
        for part in ("parameters", "intervals", "diagnostics"):
            settle(fit.estimate, **{part: {**getattr(fit.estimate, part), **getattr(common, part)}})
        assert isinstance(scored.outcome.fits, list)
        scored.outcome.fits.append(fit)
    return Fit(common, cell.dataset.observations, seconds)


def _common(cell: JointCell, replicate: int, given: Estimate | None, own: list[Fit]) -> Estimate:
    if given is None:
        return _overall(own)
    common = checked(given, cell.problem)
    ends = {name: np.quantile(x, [0.025, 0.975]).tolist() for name, x in common.draws.items()}
    intervals = {name: (low, high) for name, (low, high) in ends.items()} | dict(common.intervals)
    draws = common.draws if replicate == 0 else {}
    return dataclasses.replace(common, intervals=intervals, draws=draws)


def _overall(fits: list[Fit]) -> Estimate:
    statuses = {fit.estimate.status for fit in fits}
    return Estimate(status=next(s for s in ("ok", "not_converged", "failed", "skipped") if s in statuses))


def _add_up(whole: Scored) -> None:
    """The cell's metrics are means over its regions."""
    parts = [scored for _, scored in whole.regions]
    for name in dict.fromkeys(name for part in parts for name in part.metrics):
        values = np.array([part.metrics[name] for part in parts if name in part.metrics])
        is_root = name.startswith("rmse.")
        whole.metrics[name] = float(np.sqrt(np.mean(values**2)) if is_root else values.mean())
    if whole.metrics.get("wis_baseline"):
        whole.metrics["relative_wis"] = whole.metrics["wis"] / whole.metrics["wis_baseline"]
        whole.metrics["forecast_targets"] = sum(part.metrics.get("forecast_targets", 0.0) for part in parts)
    if "seconds" in whole.metrics:
        whole.metrics["seconds"] = float(np.mean([fit.seconds for fit in whole.outcome.fits]))
    for name in dict.fromkeys(name for part in parts for name in part.scores):
        whole.scores[name] = np.mean([part.scores[name] for part in parts if name in part.scores], axis=0)
    for part in parts:
        whole.faults |= part.faults
