"""Turns a least-squares optimum into an estimate whose intervals suit its residuals."""

import math
from collections.abc import Mapping

import numpy as np

from episweep import Estimate, Problem, Remark
from episweep.stats import PATTERNED, Starts, invert, is_patterned, sandwich, varies_in_size
from episweep_plugins.annotations import TINY, Array

NO_SOLUTION = Estimate(
    status="failed", message="the model has no solution at any start; check fit.start and fit.bounds"
)
_SUMMED_ERRORS = Remark(
    "narrow_intervals",
    "a running total carries its errors forward, so these intervals are far too narrow",
    "use estimator=mle",
)


def least_squares_estimate(
    problem: Problem,
    *,
    point: Array,
    residuals: Array,
    jacobian: Array,
    traces: Mapping[str, Array],
    advice: str | None,
    intervals: str,
    hessian: Array | None = None,
    starts: Starts | None = None,
) -> Estimate:
    """`advice` says what to change when the optimiser did not converge, and is None when it did.

    A cost other than the plain sum gives its `hessian`, and as `jacobian` how its gradient follows each row.
    """
    squares = float(residuals.dot(residuals))
    if not math.isfinite(squares):
        return NO_SOLUTION
    dof: float = residuals.size - point.size
    moments = jacobian.T.dot(jacobian)
    bread = invert(moments if hessian is None else hessian)
    remarks = [Remark("not_converged", "did not converge", advice)] if advice else []
    if dof < 1:
        covariance = np.diag(np.full(point.size, np.inf))
    elif intervals == "robust" or (
        intervals == "auto" and varies_in_size(residuals, problem.observed + residuals)
    ):
        covariance, dof = _robust(bread, residuals, jacobian, dof)
    else:
        covariance = sandwich(bread, squares / dof * (1.0 if hessian is None else moments))
    if is_patterned(residuals, problem.observed):
        totals = any(stream.is_total for stream in problem.streams.values())
        remarks.append(_SUMMED_ERRORS if totals else PATTERNED)
    return Estimate(
        problem.named(point),
        "not_converged" if advice else "ok",
        remarks=remarks,
        covariance=covariance,
        dof=dof,
        traces=traces,
        diagnostics={"sse": squares} | (starts.diagnostics if starts else {}),
        figures=starts.figures if starts else {},
    )


def _robust(bread: Array, residuals: Array, jacobian: Array, dof: float) -> tuple[Array, float]:
    """The HC3 sandwich, with Satterthwaite's degrees of freedom: a few large values may carry the fit."""
    influence = jacobian @ np.where(np.isinf(bread), 0.0, bread)
    leverage = (influence * jacobian).sum(axis=1)
    leverage = np.minimum(leverage * len(bread) / (leverage.sum() + TINY), 0.99)
    scores = jacobian * (residuals / (1 - leverage))[:, None]
    shares = (influence * residuals[:, None]) ** 2
    effective = 3 * shares.sum(axis=0) ** 2 / ((shares**2).sum(axis=0) + TINY)
    return sandwich(bread, scores.T @ scores), float(
        np.clip(np.round(np.median(effective)), min(3, dof), dof)
    )
