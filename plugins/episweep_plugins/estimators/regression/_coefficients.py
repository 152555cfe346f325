"""Solves a regression, and turns its coefficients into parameters with a covariance."""

import dataclasses

import numpy as np

from episweep import Estimate, Problem
from episweep.stats import invert
from episweep_plugins._covariance import long_run_variance, sandwich
from episweep_plugins._types import Array
from episweep_plugins.estimators.regression._regression import Regression, Unsolvable


def _listed(regression: Regression, chosen: Array) -> str:
    return ", ".join(name for name, flag in zip(regression.names, chosen, strict=True) if flag)


def bread(regression: Regression) -> Array:
    """The inverse of X'X, or Unsolvable with the parameters at fault."""
    inverse = invert(regression.moments)
    lost = np.isinf(inverse.diagonal())
    if lost.any():
        names = _listed(regression, np.abs(regression.exponents[lost]).sum(axis=0))
        raise Unsolvable(
            f"the regressors are singular, so the data cannot determine {names}; "
            "set fit.fixed, or use data in which the state changes"
        )
    return inverse


def least_squares(regression: Regression) -> tuple[Array, Array]:
    """The coefficients, and a covariance that allows for unequal and correlated errors."""
    inverse = bread(regression)
    scale = np.linalg.norm(regression.design, axis=0)
    coefficients = np.linalg.lstsq(regression.design / scale, regression.target.ravel())[0] / scale
    return coefficients, sandwich(
        inverse, score_variance(regression, regression.regressors, coefficients, inverse)
    )


def score_variance(regression: Regression, instruments: Array, coefficients: Array, inverse: Array) -> Array:
    """The variance of Z'e. Each step is judged by a fit without it, since a few steps may carry the fit."""
    residuals = regression.residuals(coefficients)
    leverage = regression.regressors @ inverse @ instruments.transpose(0, 2, 1)
    left_out = np.linalg.solve(np.eye(residuals.shape[1]) - 0.999 * leverage, residuals[..., None])[..., 0]
    scores = np.einsum("sek,se->sk", instruments, left_out)
    return long_run_variance(scores) if _is_serial(residuals) else scores.T @ scores


def _is_serial(residuals: Array) -> bool:
    """By signs, because the residuals' size follows the epidemic."""
    signs = np.sign(residuals)
    agreement = [abs(np.sum(signs[lag:] * signs[:-lag])) for lag in (1, 2)]
    return bool(max(agreement) > 2.5 * residuals.shape[1] ** 0.75 * np.sqrt(len(residuals)))


def recovery(exponents: Array, strengths: Array) -> Array:
    """Powers (parameters, coefficients) whose products give the parameters from the strongest coefficients.

    The row of a parameter that the products do not determine is NaN.
    """
    basis: list[int] = []
    for term in np.argsort(-strengths):
        if strengths[term] >= 0 and np.linalg.matrix_rank(exponents[[*basis, term]]) > len(basis):
            basis.append(term)
    powers = np.zeros(exponents.T.shape)
    powers[:, basis] = np.round(np.linalg.pinv(exponents[basis]), 9)
    powers[np.abs(powers @ exponents - np.eye(len(powers))).max(axis=1) > 1e-6] = np.nan
    return powers


def recovered(coefficients: Array, powers: Array) -> Array:
    """For coefficients (..., terms)."""
    values: Array = np.prod(
        np.where(coefficients == 0, 1e-150, coefficients)[..., None, :] ** powers, axis=-1
    )
    return values


def to_values(regression: Regression, coefficients: Array, moments: Array) -> tuple[Array, Array]:
    """The parameters whose products come closest to the coefficients, and d parameters / d coefficients."""
    exponents = regression.exponents
    powers = recovery(exponents, coefficients**2 * moments.diagonal())
    if np.isnan(powers).any():
        names = _listed(regression, np.isnan(powers[:, 0]))
        raise Unsolvable(
            f"only products or ratios of {names} appear in these equations; put one of them in fit.fixed"
        )
    values = recovered(coefficients, powers)
    root = np.sqrt(moments.diagonal())
    weight = np.linalg.cholesky(moments / root / root[:, None] + 1e-14 * np.eye(root.size)).T * root
    spare = len(exponents) > values.size  # Then the further products have their say too.
    for _ in range(20 if spare else 1):
        if not np.isfinite(values).all():
            raise Unsolvable("the coefficients belong to no real parameters; try estimator=gauss_newton")
        fitted = regression.coefficients(values)
        slopes = weight @ (exponents * fitted[:, None])
        norms = np.linalg.norm(slopes, axis=0) + 1e-300
        response = (values / norms)[:, None] * (np.linalg.pinv(slopes / norms, rcond=1e-15) @ weight)
        if spare:
            values = values + response @ (coefficients - fitted)
    return values, response


def to_estimate(
    problem: Problem,
    regression: Regression,
    coefficients: Array,
    covariance: Array,
    moments: Array | None = None,
) -> Estimate:
    values, response = to_values(regression, coefficients, regression.moments if moments is None else moments)
    left_out = [name for name in problem.unknowns if name not in regression.names]
    eigenvalues = np.linalg.eigvalsh(2 * regression.moments)
    residuals = regression.residuals(coefficients)
    spare = max(regression.usable.sum() - coefficients.size, 0)
    remarks = [f"not estimated by these equations: {', '.join(left_out)}"] if left_out else []
    inflation = invert(regression.moments).diagonal() * regression.moments.diagonal()
    # Here chance trends pass for signal, so that even the standard errors are too small.
    collinear = (inflation > 200) & (covariance.diagonal() > (0.05 * coefficients) ** 2)
    if collinear.any():
        names = _listed(regression, np.abs(regression.exponents[collinear]).sum(axis=0))
        remarks.append(
            f"the regressors hardly differ, which leaves weakly determined: {names} (add equations)"
        )
    return Estimate(
        dict(zip(regression.names, values.tolist(), strict=True)),
        message="; ".join(remarks),
        covariance=response @ covariance @ response.T if spare else np.diag(np.full(values.size, np.inf)),
        # A robust variance is itself uncertain, about as if it came from this many rows.
        dof=min(max(round(1.15 * np.sqrt(len(residuals))), 2), spare),
        traces={"loss": [float(np.sum(residuals**2))]},
        diagnostics={f"hessian_eigenvalue.{i + 1}": value for i, value in enumerate(eigenvalues.tolist())},
    )


def with_noise_warning(estimate: Estimate, regression: Regression, lag: int = 1) -> Estimate:
    """Differences of noisy observations alternate in sign, and noisy regressors bias least squares."""
    values = np.array([estimate.parameters[name] for name in regression.names])
    residuals = regression.residuals(regression.coefficients(values))
    squares = np.sum(residuals**2)
    if (
        squares > 1e-16 * np.sum(regression.target**2)
        and np.sum(residuals[lag:] * residuals[:-lag]) < -0.35 * squares
    ):
        return with_remark(
            estimate, "observation noise biases this method, and its intervals ignore that (try estimator=iv)"
        )
    return estimate


def with_remark(estimate: Estimate, remark: str) -> Estimate:
    return dataclasses.replace(estimate, message="; ".join(filter(None, [estimate.message, remark])))


def fit_least_squares(problem: Problem, regression: Regression, lag: int = 1) -> Estimate:
    return with_noise_warning(to_estimate(problem, regression, *least_squares(regression)), regression, lag)
