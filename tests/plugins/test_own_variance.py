"""streams.NAME.variance, in each method that takes likelihoods."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.stats import norm

from episweep import ConfigError
from episweep.stats import Likelihood, LogPosterior
from episweep.stochastic import ParticleFilter
from helpers import cell, central_differences, fit, problem

TRUTH = {"beta": 0.5, "psi": 0.2, "reporting_fraction": 0.4}


@pytest.fixture
def settings():
    model = {
        "compartments": ["S", "I", "R"],
        "parameters": {"beta": None, "psi": {"search": [0.02, 1]}},
        "flows": [
            {"from": "S", "to": "I", "rate": "beta * S * I / N"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "streams": {"cases": {"formula": "new_I", "variance": "mean * (1 - fraction + psi ** 2 * mean)"}},
        "population": 100_000,
        "initial": {"I": 200},
    }
    Path("own.yaml").write_text(yaml.safe_dump(model))
    simulation = (
        "data.truth={beta:0.5,psi:0.2}",
        "reporting.fraction=0.4",
        "data.end=90",
        "noise=likelihood",
    )
    return "model.path=own.yaml", *simulation, "fit.also=[reporting_fraction]", "estimator=mle"


def test_the_density_is_a_rounded_normal_and_its_gradient_is_exact(settings):
    posed = problem(*settings)
    point, y = np.array([TRUTH[name] for name in posed.unknowns]), posed.observed
    mean = posed.predict(point)
    report = norm(mean, np.sqrt(mean * (0.6 + 0.04 * mean)))
    expected = np.log(report.cdf(y + 0.5) - np.where(y > 0, report.cdf(y - 0.5), 0)).sum()
    assert (y == 0).any()
    assert Likelihood(posed).at(point).log_density(mean, np.empty(0)) == pytest.approx(expected)
    posterior = LogPosterior(posed)
    position = posterior.positions(TRUTH) + 0.01
    gradient = central_differences(posterior, position, 1e-4)
    assert posterior.with_gradient(position)[1] == pytest.approx(gradient, rel=1e-3)


@pytest.mark.parametrize("estimator", ["mle", "kalman", "nuts", "mcmc"])
def test_a_parameter_of_the_variance_alone_is_estimated(settings, estimator):
    found = fit(*settings, f"estimator={estimator}")
    assert found.status == "ok"
    for name, value in TRUTH.items():
        assert found.parameters[name] == pytest.approx(value, rel=0.25 if name == "psi" else 0.08)


@pytest.mark.slow
def test_each_particle_takes_its_own_variance(settings):
    posed = problem(*settings)
    particles, rng = ParticleFilter(Likelihood(posed), 0.1), np.random.default_rng(0)
    points = [np.array([(TRUTH | {"psi": psi})[name] for name in posed.unknowns]) for psi in (0.05, 0.2, 0.8)]
    low, right, high = (particles.run(point, 256, rng).log_likelihoods.sum() for point in points)
    assert right > max(low, high) + 10


def test_a_likelihood_asks_for_the_point_that_it_needs(settings):
    posed = problem(*settings)
    with pytest.raises(ValueError, match=r"at\(point\)"):
        Likelihood(posed).log_density(posed.observed, np.empty(0))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("likelihood=poisson", "means normal errors"), ("variance=I", "name in the formula")],
)
def test_a_variance_that_cannot_hold_is_refused(settings, setting, cause):
    with pytest.raises(ConfigError, match=cause):
        cell(*settings, f"streams.cases.{setting}")
