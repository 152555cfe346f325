"""Solves a regression, and turns its coefficients into parameters with a covariance."""

import numpy as np

from episweep import Estimate, Problem, Remark
from episweep.stats import invert, sandwich
from episweep_plugins.annotations import TINY, Array
from episweep_plugins.estimators.regression._regression import Regression, Unsolvable

_LEVERAGE_SHARE = 0.999  # Below 1, so that a step which alone determines a coefficient stays finite.
_SERIAL_LIMIT = 2.5  # Standard deviations by which the signs of neighbouring residuals may agree by chance.
_WHOLE_POWER = 1e-6  # How far a recovered power may lie from the exact one.
_NEARLY_ZERO = 1e-150  # Stands for a coefficient of 0, so that its negative powers stay finite.
_RIDGE = 1e-14  # Lets the Cholesky factor exist despite rounding.
_GAUSS_NEWTON_STEPS = 20
# A coefficient is weakly determined above both this variance inflation and this relative standard error.
_MOST_INFLATION = 200
_MOST_RELATIVE_ERROR = 0.05
_DOF_PER_ROOT_STEP = 1.15  # A robust variance is as uncertain as one from this * sqrt(steps) rows.
_EXACT_FIT = 1e-16  # The share of the target's squares below which residuals are rounding errors.
_NOISY_AUTOCORRELATION = -0.35  # Observation noise alone gives -0.5, and process noise 0.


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
    remaining = np.eye(residuals.shape[1]) - _LEVERAGE_SHARE * leverage
    left_out = np.linalg.solve(remaining, residuals[..., None])[..., 0]
    scores = np.einsum("sek,se->sk", instruments, left_out)
    return _long_run_variance(scores) if _is_serial(residuals) else scores.T @ scores


def _is_serial(residuals: Array) -> bool:
    """Whether residuals are correlated in time. Uses their signs, as their size follows the epidemic."""
    signs = np.sign(residuals)
    agreement = [abs(np.sum(signs[lag:] * signs[:-lag])) for lag in (1, 2)]
    return bool(max(agreement) > _SERIAL_LIMIT * residuals.shape[1] ** 0.75 * np.sqrt(len(residuals)))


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
    powers[np.abs(powers @ exponents - np.eye(len(powers))).max(axis=1) > _WHOLE_POWER] = np.nan
    return powers


def recovered(coefficients: Array, powers: Array) -> Array:
    """The parameters (..., names), from coefficients (..., terms) and the powers of `recovery`."""
    values: Array = np.prod(
        np.where(coefficients == 0, _NEARLY_ZERO, coefficients)[..., None, :] ** powers, axis=-1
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
    weight = np.linalg.cholesky(moments / root / root[:, None] + _RIDGE * np.eye(root.size)).T * root
    is_overdetermined = len(exponents) > values.size  # Then all products are fitted, by least squares.
    for _ in range(_GAUSS_NEWTON_STEPS if is_overdetermined else 1):
        if not np.isfinite(values).all():
            raise Unsolvable("the coefficients belong to no real parameters; try estimator=gauss_newton")
        fitted = regression.coefficients(values)
        slopes = weight @ (exponents * fitted[:, None])
        norms = np.linalg.norm(slopes, axis=0) + TINY
        response = (values / norms)[:, None] * (np.linalg.pinv(slopes / norms, rcond=1e-15) @ weight)
        if is_overdetermined:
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
    eigenvalues = np.linalg.eigvalsh(2 * regression.moments)
    residuals = regression.residuals(coefficients)
    spare = max(regression.usable.sum() - coefficients.size, 0)
    remarks = []
    inflation = invert(regression.moments).diagonal() * regression.moments.diagonal()
    # Here chance trends pass for signal, so that even the standard errors are too small.
    collinear = (inflation > _MOST_INFLATION) & (
        covariance.diagonal() > (_MOST_RELATIVE_ERROR * coefficients) ** 2
    )
    if collinear.any():
        names = _listed(regression, np.abs(regression.exponents[collinear]).sum(axis=0))
        text = f"the regressors hardly differ, which leaves weakly determined: {names}"
        remarks.append(Remark("weakly_determined", text, "add equations"))
    return Estimate(
        dict(zip(regression.names, values.tolist(), strict=True)),
        remarks=remarks,
        covariance=response @ covariance @ response.T if spare else np.diag(np.full(values.size, np.inf)),
        dof=min(max(round(_DOF_PER_ROOT_STEP * np.sqrt(len(residuals))), 2), spare),
        traces={"loss": [float(np.sum(residuals**2))]},
        diagnostics={f"hessian_eigenvalue.{i + 1}": value for i, value in enumerate(eigenvalues.tolist())},
    )


def with_noise_warning(estimate: Estimate, regression: Regression, lag: int = 1) -> Estimate:
    """Differences of noisy observations alternate in sign, and noisy regressors bias least squares."""
    values = np.array([estimate.parameters[name] for name in regression.names])
    residuals = regression.residuals(regression.coefficients(values))
    squares = np.sum(residuals**2)
    is_inexact = squares > _EXACT_FIT * np.sum(regression.target**2)
    alternates = np.sum(residuals[lag:] * residuals[:-lag]) < _NOISY_AUTOCORRELATION * squares
    if is_inexact and alternates:
        text = "observation noise biases this method, and its intervals ignore that"
        return estimate.with_remarks(Remark("narrow_intervals", text, "try estimator=iv"))
    return estimate


def fit_least_squares(problem: Problem, regression: Regression, lag: int = 1) -> Estimate:
    estimate = to_estimate(problem, regression, *least_squares(regression))
    return with_noise_warning(estimate, regression, lag=lag)


def _long_run_variance(scores: Array) -> Array:
    """The variance of the sum of rows that are correlated in time (Newey and West's estimate)."""
    lags = int(1.3 * np.sqrt(len(scores)))
    variance: Array = scores.T @ scores
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        cross = scores[lag:].T @ scores[:-lag]
        variance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return variance
