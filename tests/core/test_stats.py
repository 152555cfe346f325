import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from episweep.stats import LogPosterior, Prior, family, maximise
from helpers import central_differences, fit, problem, score

TRIALS = np.full(40, 60.0)
SCIPYS = {
    "gaussian": lambda y, m, sd: stats.norm.logpdf(y, m, sd),
    "lognormal": lambda y, m, sd: stats.lognorm.logpdf(y, sd, scale=m),
    "student_t": lambda y, m, sd: stats.t.logpdf(y, 4, m, sd),
    "poisson": lambda y, m, _: stats.poisson.logpmf(y, m),
    "negative_binomial": lambda y, m, size: stats.nbinom.logpmf(y, size, size / (size + m)),
    "binomial": lambda y, m, _: stats.binom.logpmf(y, 60, m / 60),
    "beta_binomial": lambda y, m, k: stats.betabinom.logpmf(y, 60, k * m / 60, k * (1 - m / 60)),
}


@pytest.mark.parametrize("name", SCIPYS)
@given(st.integers(0, 999), st.floats(0.3, 3))
def test_a_family_agrees_with_scipy(name, seed, dispersion):
    chosen, rng, reference = family(name, trials=TRIALS), np.random.default_rng(seed), SCIPYS[name]
    mean = rng.uniform(5, 50, 40)
    y = chosen.sample(mean, dispersion, rng)
    np.testing.assert_allclose(
        chosen.log_density(y, mean, dispersion), reference(y, mean, dispersion), rtol=1e-9
    )
    slopes = (reference(y, mean + 1e-5, dispersion) - reference(y, mean - 1e-5, dispersion)) / 2e-5
    np.testing.assert_allclose(chosen.score(y, mean, dispersion), slopes, atol=1e-6)
    if chosen.dispersion:
        best = chosen.best_dispersion(y, mean, 10.0)
        others = max(
            reference(y, mean, factor * best).sum()
            for factor in (0.99, 1.01)
            if factor * best > chosen.limits(y)[0]
        )
        assert reference(y, mean, best).sum() > others


@pytest.mark.parametrize("name", SCIPYS)
def test_a_familys_samples_have_its_information(name):
    chosen, mean = family(name, trials=TRIALS), np.full((2000, 40), 20.0)
    dispersion = 0.4 if chosen.dispersion == "sd" else 30.0
    scores = chosen.score(chosen.sample(mean, dispersion, np.random.default_rng(0)), mean, dispersion)
    assert abs(scores.mean()) < 0.02 * scores.std()
    assert scores.var() == pytest.approx(chosen.information(mean, dispersion).mean(), rel=0.03)


def test_the_posteriors_gradient_matches_differences():
    posed = problem(
        *(
            "streams.a={formula:new_I,likelihood:negative_binomial}",
            "streams.b={formula:I,likelihood:student_t}",
        ),
        *("noise=likelihood", "lockdown.window=[20.5,null]", "fit.also=[fraction_a,t1]", "data.end=50"),
        "fit.priors={beta:'lognormal(-1,1)',fraction_a:'beta(5,1.5)',t1:'normal(20,3)',sd_b:'gamma(2,2)'}",
    )
    posterior = LogPosterior(posed, priors={"gamma": Prior.parse("exponential(2)")})
    position = posterior.around(maximise(posterior.likelihood, profiles=False), 1, np.random.default_rng(0))[
        0
    ]
    value, gradient = posterior.with_gradient(position)
    assert value == pytest.approx(posterior(position), abs=0.05)
    reference = central_differences(lambda u: np.float64(posterior.with_gradient(u)[0]), position, 1e-6)
    np.testing.assert_allclose(gradient, reference, rtol=1e-3)


def test_the_posterior_is_a_density_in_its_coordinates_also_beside_a_bound():
    posed = problem(
        "data.observe=[new_I]",
        "data.end=5",
        "noise=poisson",
        "fit.fixed.gamma=0.1",
        "fit.bounds.beta=[0.2,0.3]",
    )
    posterior, positions = (
        LogPosterior(posed, "poisson", {"beta": Prior.parse("gamma(4,30)")}),
        np.linspace(-4, 1, 4000)[:, None],
    )
    ours = special.softmax(posterior(positions)) @ posterior.values(positions)["beta"]
    grid = np.linspace(0.2, 0.3, 4000)
    logs = stats.poisson.logpmf(posed.observed, posed.predict(grid[:, None])).sum(axis=1)
    assert ours == pytest.approx(
        special.softmax(logs + stats.gamma.logpdf(grid, 4, scale=1 / 30)) @ grid, rel=1e-4
    )


def test_the_interval_of_r0_is_its_profiles():
    school = ("experiment=boarding_school", "estimator=mle", "estimator.likelihood=poisson")
    found, posed = fit(*school), problem(*school)
    for end in found.intervals["R0"]:
        best = optimize.minimize_scalar(
            lambda gamma, r0=end: (
                -stats.poisson.logpmf(posed.observed, posed.predict([r0 * gamma, gamma])).sum()
            ),
            bounds=(0.3, 0.7),
        )
        assert found.diagnostics["log_likelihood"] + best.fun == pytest.approx(
            stats.chi2.ppf(0.95, 1) / 2, abs=0.01
        )


@pytest.mark.parametrize("estimator", ["mle", "gauss_newton"])
def test_early_growth_alone_sets_no_upper_end_to_r0(estimator):
    counts = np.append(30, np.random.default_rng(1).poisson(30 * np.exp(0.4 * np.arange(1, 12))))
    pd.DataFrame({"day": range(12), "I": counts}).to_csv("in.csv", index=False)
    found = score(
        "data.path=in.csv", "data.observe.I=I", "model.population=5e8", f"estimator={estimator}"
    ).outcome.fits[0]
    assert found.estimate.intervals["R0"][1] == np.inf and "R0" in found.undetermined
    assert "not identifiable" in found.estimate.message


def test_bands_stay_within_what_is_possible(run):
    series = run(
        "noise=gaussian", "noise.level=300", "data.observe=[S]", "data.end=60", "data.points=12"
    ).series
    band = series.query("name == 'S'")
    assert (band.lower > 0).all() and band.upper.max() == pytest.approx(1000)
    assert (band.lower < band.estimate / 2).any()
