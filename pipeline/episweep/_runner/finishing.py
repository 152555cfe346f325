"""What the runner adds to any estimate: derived quantities, intervals, scenarios and warnings."""

from episweep._analysis import chance
from episweep._analysis.inference import Inference
from episweep._analysis.misfit import misfit_by_iteration
from episweep._analysis.plausibility import objections
from episweep._analysis.residuals import worst_miss
from episweep._arrays import replaced
from episweep._problem.advice import methods_for
from episweep._problem.estimate import Estimate
from episweep._problem.outcome import Fit
from episweep._problem.problem import Problem
from episweep._problem.remarks import MISFIT, Remark
from episweep._runner.cell import SCENARIO, Cell
from episweep._views.digits import rounded
from episweep.surveillance._periods import when


def finish(cell: Cell, replicate: int, problem: Problem, fit: Fit, inference: Inference) -> Fit:
    """`problem` is the one that the estimator was given."""
    estimator, is_written = cell.estimator, replicate < max(cell.settings.series_replicates, 1)
    estimate, undetermined, on_bound = inference.complete(fit.estimate.with_remarks(*cell.cautions))
    if cell.warns_of_process_noise and chance.is_too_sure(problem, estimate, estimator.takes_likelihoods):
        estimate = estimate.with_remarks(chance.remark())
    # A quick method's thousands of replicates rely on its own test of the residuals.
    looks_at_the_model = estimator.needs.model and (is_written or estimator.takes_likelihoods)
    first = objections(problem, estimate, solves=estimator.needs.model and is_written)
    first += _misfit(cell, problem, estimate) if looks_at_the_model else []
    if first:
        estimate = replaced(estimate, remarks=()).with_remarks(*first, *estimate.remarks)
    if cell.scenarios:
        keeps_curves = replicate < cell.settings.series_replicates
        estimate = cell.scenarios.added_to(estimate, cell.stream(replicate, SCENARIO), keeps_curves)
    if cell.settings.forecast.ahead and estimate.status == "ok" and not estimate.forecast:
        advice = f"use {methods_for('forecasts')}"
        estimate = estimate.with_remarks(Remark("no_forecast", "this fit gives no forecast", advice))
    if replicate == 0 and estimator.needs.model and (misfit := misfit_by_iteration(problem, estimate)):
        estimate = replaced(estimate, traces={**estimate.traces, **misfit})
    if not is_written:  # These are large.
        estimate = replaced(estimate, draws={}, traces={}, figures={}, noise={})
    return replaced(fit, estimate=estimate, undetermined=undetermined, on_bound=on_bound)


def _misfit(cell: Cell, problem: Problem, estimate: Estimate) -> list[Remark]:
    if estimate.status != "ok" or not (miss := worst_miss(problem, estimate)):
        return []
    text, data = f"the fit visibly misses {miss.name}", problem.observations
    # The details would keep the remarks of replicates and regions from being counted together.
    if cell.settings.replicates > 1 or cell.is_a_member:
        return [Remark(MISFIT, text)]
    fitted, observed = (rounded(mean, is_prose=True) for mean in (miss.fitted, miss.observed))
    text += f": from {when(data, miss.begin)} to {when(data, miss.end)} it averages {fitted} where the data "
    cause = "a delay, a ramp or another phase may be missing"
    if cell.estimator.needs.linear_rates:
        cause = f"this method fits the changes from row to row, and {methods_for('curves')} the curve itself"
    return [Remark(MISFIT, f"{text}average {observed}", cause)]
