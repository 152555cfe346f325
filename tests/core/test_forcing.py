"""Inputs, ramps, switches and computed initial states: against SciPy, and against differences."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp

from episweep import ConfigError, Input, Model, Observations, Problem, System
from helpers import central_differences, fit, problem, score

DRIVEN = {
    "compartments": ["S", "I", "R"],
    "parameters": ["beta", "gamma", "effect", "seed", "onset"],
    "inputs": ["mobility"],
    "definitions": {"force": "contact * I / N", "contact": "beta * exp(effect * mobility)"},
    "flows": [
        {"from": "S", "to": "I", "rate": "force * S"},
        {"from": "I", "to": "R", "rate": "gamma * I * piecewise(1, t < onset, 1.5, 30 <= t < 35, 1.2)"},
    ],
    "lockdown": ["beta", "gamma"],
    "initial": {"I": "seed * N"},
    "streams": {"load": {"formula": "contact * I + new_I**2 / N", "delay": {"mean": 4, "sd": 2}}},
}
TRUTH = {"beta": 0.4, "gamma": 0.15, "effect": 0.5, "seed": 1e-3, "onset": 12.3, "N": 1e4, "f": 0.6}
TRUTH |= {"t1": 20.4, "t2": 41.7, "t0": -2.6, "ramp": 5.2, "delay_mean_load": 4.3, "delay_sd_load": 2.1}
DAYS = np.arange(61.0)
MOBILITY = np.random.default_rng(0).normal(size=DAYS.size)


def driven(linear, ramp):
    extras = ("t0", "delay_mean_load", *(["ramp"] if ramp else []))
    inputs = {"mobility": Input.column(DAYS, MOBILITY, linear)}
    return System(Model(DRIVEN), TRUTH, phases=1, inputs=inputs, extras=extras)


@pytest.mark.parametrize(("linear", "ramp"), [(False, False), (True, True)])
def test_the_solution_agrees_with_scipy(linear, ramp):
    def slope(t, x):
        mobility = np.interp(t, DAYS, MOBILITY) if linear else MOBILITY[max(int(np.floor(t)), 0)]
        factor = (
            np.interp(t, [20.4, 25.6, 41.7, 46.9], [1, 0.6, 0.6, 1]) if ramp else 1 - 0.4 * (20.4 <= t < 41.7)
        )
        infections = 0.4 * factor * np.exp(0.5 * mobility) * x[0] * x[1] / 1e4
        recoveries = 0.15 * factor * x[1] * (1 if t < 12.3 else 1.5 if 30 <= t < 35 else 1.2)
        return [-infections, infections - recoveries, recoveries]

    reference = solve_ivp(slope, (-2.6, 60), [9990, 10, 0], t_eval=DAYS, rtol=1e-11, atol=1e-11, max_step=0.5)
    system = driven(linear, ramp)
    np.testing.assert_allclose(system.solve(DAYS), reference.y.T, rtol=1e-6)
    rates = system.model.rhs(DAYS, reference.y.T, system.parameters_at(DAYS))
    np.testing.assert_allclose(rates, list(map(slope, DAYS, reference.y.T)), rtol=1e-10)


@pytest.mark.parametrize(("linear", "ramp"), [(False, False), (True, True)])
def test_every_gradient_matches_differences_forward_and_adjoint(linear, ramp):
    system = driven(linear, ramp)
    like = Observations(DAYS[1:], dict.fromkeys(["I", "S", "cum_R", "load"], DAYS[1:]))
    unknowns = [name for name in system.names if name in TRUTH]
    posed = Problem(dataclasses.replace(system, values={}), like, dict.fromkeys(unknowns, (-9, 9e9)))
    point = np.array([TRUTH[name] for name in posed.unknowns])
    jacobian = posed.linearise(point)[1]
    reference = central_differences(lambda x: posed.predict(x, 1e-13), point, 1e-4)
    assert (np.abs(jacobian - reference).max(axis=0) / np.abs(reference).max(axis=0)).max() < 1e-5
    weights = np.random.default_rng(0).normal(size=len(jacobian))
    np.testing.assert_allclose(posed.pullback(point)[1](weights), weights @ reference, rtol=1e-5)
    np.testing.assert_allclose(posed.predict(np.array([point, 0.9 * point]))[1], posed.predict(0.9 * point))


def test_a_rate_that_jumps_with_the_state_has_the_right_derivative():
    """x' = -a x above 1/2 and -2 a x below, so that x(t) = 2 exp(-2 a t) after the switch."""
    model = Model(
        {"compartments": ["x"], "parameters": ["a"], "equations": {"x": "-a*x*piecewise(1, x>0.5, 2)"}}
    )
    posed = Problem(System(model, {"x_0": 1}), Observations([2.0], {"x": [0.0]}), {"a": (0, 9)})
    value, slope = posed.linearise([1.0])
    assert (value[0], slope[0, 0]) == pytest.approx((2 * np.exp(-4), -8 * np.exp(-4)), rel=1e-4)


def model_file(**changes):
    Path("m.yaml").write_text(yaml.safe_dump(DRIVEN | changes))
    truth = "data.truth={beta:0.4,gamma:0.15,effect:0.5,seed:0.001,onset:12.3}"
    return [
        "model.path=m.yaml",
        "model.population=1e4",
        "data.end=40",
        truth,
        "data.inputs.mobility='sin(t)'",
    ]


def test_a_driven_model_is_recovered_and_methods_that_would_ignore_the_input_are_skipped():
    settings = [*model_file(), "data.observe=[S,I,R]"]
    found = fit(*settings, "fit.bounds={onset:[5,25],seed:[1e-5,0.1]}").parameters
    expected = {name: TRUTH[name] for name in DRIVEN["parameters"]}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    for estimator in ("ols", "pinn", "centered_difference"):
        assert "cannot honour the input mobility" in fit(*settings, f"estimator={estimator}").message


def test_an_input_must_cover_the_fitted_period():
    with pytest.raises(ConfigError, match="mobility runs from 10 to 13, but the model needs it from 0 to 13"):
        problem(*model_file(), "data.times=[10,11,12,13]", "data.observe=[S,I,R]")
    with pytest.raises(ConfigError, match=r"data\.inputs\.mobility=COLUMN"):
        problem(*model_file()[:-1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"definitions": {"force": "contact", "contact": "force"}}, "circle"),
        ({"definitions": {"force": "beta * mobilty"}}, "Did you mean 'mobility'"),
        ({"definitions": {"force": "piecewise(beta, t == 3, 1)"}}, "Compare with"),
        ({"definitions": {"force": "piecewise(beta, t < 3)"}}, "OTHERWISE"),
        ({"initial": {"I": "seed * N", "S": "N"}}, "what the others leave"),
        ({"initial": {"I": "seed * N", "R": "2 * I_0"}}, "computed itself"),
        ({"initial": {"I": "seed * S"}}, "Unknown name"),
        ({"lockdown": ["beta", "delta"]}, "delta"),
    ],
)
def test_a_wrong_model_is_refused(changes, message):
    with pytest.raises(ConfigError, match=message):
        problem(*model_file(**changes))


def test_the_start_the_population_and_a_ramp_are_estimated():
    outcome = score(
        *(
            "metrics=[]",
            "model.population=3e4",
            "data.observe=[new_I]",
            "fit.fixed.gamma=0.1",
            "estimator=gauss_newton",
        ),
        *(
            "lockdown.window=[25,null]",
            "lockdown.ramp=3",
            "data.truth={t0:-6.5,N:8000,ramp:9}",
            "fit.also=[t0,N,ramp]",
        ),
    ).outcome
    found = outcome.fits[0].estimate.parameters
    assert [found[name] for name in ("t0", "N", "ramp", "f")] == pytest.approx([-6.5, 8000, 9, 0.5], rel=1e-4)
    assert outcome.problem.system.t0 == 0 and outcome.problem.observations.times[0] == 0
