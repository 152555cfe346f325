import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from episweep import create_estimator
from episweep_plugins.estimators.trajectory._costs import integral, summed
from episweep_plugins.estimators.trajectory._varying import VaryingRates
from helpers import central_differences, fit, problem, score

WAVES = (
    "data.truth.beta='0.25*(1+0.4*sin(2*pi*t/50))'",
    "data.observe=[I,R]",
    "estimator=adjoint",
    "estimator.vary=[beta]",
)


@pytest.mark.parametrize("cost", [summed, integral])
@pytest.mark.parametrize(
    ("overrides", "point"),
    [
        (
            ("lockdown.window=[20.5,40.5]", "fit.also=[t1,t2,I_0]", "data.observe=[I]"),
            [0.3, 0.12, 0.4, 19.3, 42.4, 8],
        ),
        (("model=seir", "fit.also=[E_0,R_0]", "data.observe=[I,R]"), [0.5, 0.2, 0.1, 4, 30]),
        (("model=sirc", "data.observe=[S,C]"), [12, 0.02, 2.5e-4, 1, 0.06, 0.7, 0.04]),
    ],
)
def test_the_gradient_agrees_with_sensitivities_and_differences(cost, overrides, point):
    objective, point = cost(problem("noise=gaussian", *overrides)), np.array(point, float)
    gradient = objective.gradient(point)[1]
    residuals, jacobian = objective.linearise(point)
    np.testing.assert_allclose(gradient, residuals @ jacobian, rtol=1e-6)
    np.testing.assert_allclose(
        gradient, central_differences(lambda x: objective.gradient(x)[0], point), rtol=1e-5
    )


def test_the_integral_cost_is_the_integral():
    posed = problem("experiment=assimilation", "data.points=12")
    times, data = posed.observations.times, posed.observations.values
    path = solve_ivp(
        lambda _, x: [-1.2 * x[0] * x[1], 1.2 * x[0] * x[1] - 0.4 * x[1], 0.4 * x[1]],
        (0, 5),
        [0.8, 0.15, 0.05],
        rtol=1e-11,
        atol=1e-13,
        dense_output=True,
    ).sol

    def misfit(t):
        return (path(t)[1] - np.interp(t, times, data["I"])) ** 2 + (
            path(t)[2] - np.interp(t, times, data["R"])
        ) ** 2

    cost = create_estimator("adjoint", cost="integral").objective(posed)(np.array([1.2, 0.4, 0.15, 0.05]))[0]
    assert cost == pytest.approx(0.5 * quad(misfit, 0, 5, points=times)[0], rel=1e-7)


def test_assimilation_reaches_the_bounds():
    scored = score("experiment=assimilation", "replicates=300")
    for name, bound in {"beta": 0.038, "gamma": 0.012, "I_0": 0.0074, "R_0": 0.0083}.items():
        assert scored.metrics[f"crb.{name}"] == pytest.approx(bound, rel=0.02)
        assert scored.metrics[f"rmse.{name}"] <= 1.15 * bound
    states = np.array([scored.outcome.estimates[name] for name in ("S_0", "I_0", "R_0")])
    assert scored.metrics["failure_rate"] == 0 and states.min() >= 0
    np.testing.assert_allclose(states.sum(axis=0), 1)


@pytest.mark.parametrize(
    ("option", "within"), [("optimiser=lbfgs", 1e-4), ("optimiser=descent", 5e-3), ("cost=integral", 2e-2)]
)
def test_it_ends_where_gauss_newton_does(option, within):
    ours, reference = (
        fit("experiment=assimilation", f"estimator.{option}"),
        fit("experiment=assimilation", "estimator=gauss_newton"),
    )
    assert ours.status == "ok" and ours.parameters["beta"] == pytest.approx(
        reference.parameters["beta"], rel=within
    )


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_the_gradient_by_basis_weights(basis):
    rates = VaryingRates(
        problem(*WAVES, "lockdown.window=[20,30]"), {"beta": 0.3, "gamma": 0.1, "f": 0.5}, ["beta"], basis, 9
    )
    objective, z = rates.objective(summed(rates.problem), 3.0), rates.start + 0.1 * np.cos(np.arange(11))
    reference = central_differences(lambda x: objective(x)[0], z, 1e-4)
    np.testing.assert_allclose(objective(z)[1], reference, atol=1e-5 * np.abs(reference).max())


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_a_varying_rate_gives_rt(run, basis):
    rt = run(*WAVES, f"estimator.basis={basis}").series.query("name == 'Rt' and 5 <= time <= 95")
    assert len(rt) == 91 and (rt.estimate - rt.truth).abs().mean() < 0.002


def test_the_band_of_a_varying_rate_covers():
    metrics = score(*WAVES, "noise=gaussian", "noise.level=3", "replicates=8").metrics
    assert (
        metrics["curve_error.Rt"] < 0.05
        and metrics["curve_coverage.Rt"] > 0.9
        and metrics["failure_rate"] == 0
    )


def test_every_rate_may_vary():
    found = fit("estimator=adjoint", "estimator.vary=[beta,gamma]", "noise=gaussian", "data.end=40")
    assert found.intervals["gamma_last"][0] < 0.1 < found.intervals["gamma_last"][1]
