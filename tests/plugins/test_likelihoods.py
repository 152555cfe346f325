import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from episweep.stats import family as family_named
from episweep.surveillance import QUANTILE_LEVELS, weighted_interval_score
from helpers import estimates, fit, problem, score

SCHOOL = "experiment=boarding_school"
COUNTS = (
    *(
        "estimator=mle",
        "model.population=1e6",
        "model.initial.I=20",
        "data.truth={beta:0.45,f:0.35}",
        "fit.fixed.gamma=0.2",
    ),
    *("lockdown.window=[25,60]", "data.end=70", "data.observe=[new_I]", "reporting.delay={mean:5,sd:2}"),
    *("noise=negative_binomial", "fit.also=[I_0]", "fit.start.I_0=100"),
)


def log_likelihood(counts, mean, size):
    return stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()


@given(st.integers(0, 999), st.floats(-1, 4), st.floats(-1, 5), st.floats(-2, 6))
def test_the_best_size_from_any_guess(seed, size_digits, mean_digits, guess_digits):
    rng, family = np.random.default_rng(seed), family_named("negative_binomial")
    mean = 10**mean_digits * rng.uniform(1, 5, 40)
    counts = family.sample(mean, 10**size_digits, rng)
    size = family.best_dispersion(counts, mean, 10**guess_digits)
    best = max(log_likelihood(counts, mean, other) for other in np.geomspace(0.01, 1e6, 300))
    assert log_likelihood(counts, mean, size) > best - 1e-3
    assert family.log_density(counts, mean, size).sum() == pytest.approx(
        log_likelihood(counts, mean, size), rel=1e-8
    )


def test_boarding_school_by_maximum_likelihood():
    found, posed = fit(SCHOOL, "estimator=mle"), problem(SCHOOL)
    beta, gamma, size = (found.parameters[name] for name in ("beta", "gamma", "size"))
    assert (round(beta, 4), round(gamma, 4), round(size, 2)) == (1.7266, 0.5410, 11.97)
    top = log_likelihood(posed.observed, posed.predict([beta, gamma]), size)
    assert found.diagnostics["aic"] == pytest.approx(6 - 2 * top)
    for end in found.intervals["beta"]:
        profile = optimize.minimize(
            lambda x, b=end: -log_likelihood(posed.observed, posed.predict([b, np.exp(x[0])]), np.exp(x[1])),
            [-0.6, 2],
            method="Nelder-Mead",
        )
        assert top + profile.fun == pytest.approx(7 * np.log1p(stats.t.ppf(0.975, 12) ** 2 / 12), abs=0.01)


def test_the_gaussian_likelihood_is_least_squares():
    ours, reference = (
        fit(SCHOOL, "estimator=mle", "estimator={likelihood:gaussian,intervals:wald}"),
        fit(SCHOOL),
    )
    assert ours.parameters["sd"] == pytest.approx(np.sqrt(4121.94 / 14), rel=1e-5)
    assert ours.intervals["beta"] == pytest.approx(reference.intervals["beta"], rel=1e-5)


def test_overdispersion_is_pointed_out_to_poisson():
    assert "negative_binomial" in fit(SCHOOL, "estimator=mle", "estimator.likelihood=poisson").message
    assert not fit(*COUNTS, "noise=poisson", "estimator.likelihood=poisson").message


def test_noise_that_grows_is_pointed_out_to_the_gaussian_likelihood():
    assert "varies in size" in fit("estimator=mle", "noise=proportional").message
    assert not fit("estimator=mle", "noise=gaussian").message


@pytest.mark.parametrize("days", [8, 21, 30, 48, 60])
def test_a_series_of_any_length(days):
    assert fit("estimator=mle", "noise=poisson", "data.observe=[I]", f"data.end={days}").status == "ok"


@pytest.mark.parametrize(
    ("overrides", "caution"),
    [
        (["reporting.delay={mean:7,sd:3}"], "data.t0"),
        (["model.population=1000"], "more people than model.population"),
        (["lockdown.window=[90,null]"], "outside the data"),
        (["data.observe={new_I:null,cum_I:total}", "estimator=gauss_newton"], "estimator=mle"),
    ],
)
def test_a_likely_mistake_is_named(overrides, caution):
    counts = np.random.default_rng(0).poisson(20 * np.exp(np.arange(40) / 10))
    pd.DataFrame({"t": range(40), "new": counts, "total": counts.cumsum()}).to_csv("in.csv", index=False)
    common = [
        "data.path=in.csv",
        "data.observe.new_I=new",
        "model.population=1e8",
        "fit.fixed.gamma=0.2",
        "fit.also=[I_0]",
        "estimator=mle",
    ]
    assert caution in fit(*common, *overrides).message
    assert {remark.kind for remark in fit(*common).remarks} <= {"process_noise"}


def test_a_miss_is_not_hidden_by_a_quiet_start(real_data):
    germany = (
        f"data.path={real_data}/ecdc_daily.csv",
        "data.observe.new_I=cases",
        "data.region_column=geoId",
        "data.region=DE",
    )
    assert (
        "model"
        in fit(
            *germany, "model.population=83e6", "fit.fixed.gamma=0.2", "fit.also=[I_0]", "estimator=mle"
        ).message
    )
    assert (
        "too narrow" in fit(*germany, "estimator=cori", "estimator.generation_interval={mean:5,sd:3}").message
    )


@pytest.mark.slow
def test_profile_intervals_cover():
    metrics = score(*COUNTS, "replicates=500").metrics
    assert metrics["failure_rate"] == 0 and metrics["gradient_check"] < 1e-5
    for name in ("beta", "f", "I_0"):
        assert 0.925 <= metrics[f"coverage.{name}"] <= 0.975
    assert metrics["coverage.R0"] == metrics["coverage.beta"]


def test_a_total_is_fitted_by_its_differences():
    new = problem(*COUNTS).observations.values["new_I"]
    pd.DataFrame({"t": range(71), "new": new, "total": 500 + np.nancumsum(new)}).to_csv("in.csv", index=False)
    common = [entry for entry in COUNTS if not entry.startswith(("data", "noise"))] + [
        "data=file",
        "data.path=in.csv",
    ]
    assert fit(*common, "data.observe.cum_I=total").parameters == pytest.approx(
        fit(*common, "data.observe.new_I=new").parameters
    )


def test_boarding_school_by_mcmc(run):
    study = run(SCHOOL, "estimator=mcmc")
    rows = study.results.set_index("parameter")
    for name, (mean, lower, upper) in {
        "beta": (1.74, 1.64, 1.85),
        "gamma": (0.54, 0.45, 0.64),
        "R0": (3.22, 2.74, 3.83),
    }.items():
        assert rows.estimate[name] == pytest.approx(mean, abs=0.02)
        assert (rows.lower[name], rows.upper[name]) == pytest.approx((lower, upper), abs=0.03)
    (folder,) = (study.output / "cells").iterdir()
    assert set(rows.status) == {"ok"} and study.metrics.set_index("metric").value["ess"] >= 1000
    assert (
        pd.read_csv(folder / "draws.csv").beta.mean() == pytest.approx(rows.estimate["beta"])
        and (folder / "pairs.png").exists()
    )


def test_mcmc_matches_quadrature_under_a_strong_prior():
    overrides = ("data.observe=[new_I]", "data.end=5", "noise=poisson", "fit.fixed.gamma=0.1")
    posed, grid = problem(*overrides), np.linspace(0.01, 0.8, 800)
    weights = stats.poisson.pmf(posed.observed, posed.predict(grid[:, None])).prod(axis=1) * stats.gamma.pdf(
        grid, 4, scale=1 / 30
    )
    found = fit(
        *overrides, "estimator=mcmc", "estimator.likelihood=poisson", "++estimator.priors.beta=gamma(4,30)"
    )
    assert found.parameters["beta"] == pytest.approx(grid @ weights / weights.sum(), rel=0.01)


def test_chains_that_have_not_mixed_say_so():
    found = fit(SCHOOL, "estimator=mcmc", "estimator.steps=40")
    assert found.status == "not_converged" and "estimator.steps" in found.message


def test_the_weighted_interval_score_has_its_usual_form():
    quantiles, actual = stats.norm.ppf(QUANTILE_LEVELS), 1.7
    parts = [0.5 * abs(actual - quantiles[11])]
    for level, low, high in zip(QUANTILE_LEVELS[:11], quantiles, quantiles[::-1], strict=False):
        parts.append(level * (high - low + (max(low - actual, 0) + max(actual - high, 0)) / level))
    assert weighted_interval_score(quantiles[:, None], np.array([actual]))[0] == pytest.approx(
        sum(parts) / 11.5
    )


@pytest.mark.parametrize("observe", ["new_I", "cum_I"])
def test_forecasts_cover_and_beat_no_change(observe):
    scored = score(
        *COUNTS,
        f"data.observe=[{observe}]",
        "data.end=60",
        "forecast.days=14",
        "replicates=60",
        "estimator.intervals=wald",
    )
    assert (
        scored.outcome.problem.observations.times[-1] == 46
        and np.isnan(scored.outcome.problem.horizon.values[observe]).all()
    )
    assert (
        scored.metrics["forecast_coverage_95"] == pytest.approx(0.95, abs=0.04)
        and scored.metrics["relative_wis"] < 0.9
    )


def test_every_forecasting_method_is_scored_and_written(run):
    study = run(
        *(
            *COUNTS,
            "data.end=60",
            "forecast.days=7",
            "estimator=gauss_newton,adjoint,mcmc,cori,renewal",
            "options.mcmc.ess=400",
        ),
        *(f"options.{name}.generation_interval={{mean:5,sd:4}}" for name in ("cori", "renewal")),
    )
    ahead = study.series.query("flag == 'forecast'")
    assert len(ahead) == 35 and (ahead.lower < ahead.upper).all() and ahead.observed.notna().all()
    assert (study.metrics.query("metric == 'wis'").value > 0).sum() == 5


def test_italy(run, real_data):
    study = run("experiment=italy", f"data.path={real_data}/dpc-covid19-ita-andamento-nazionale.csv")
    assert estimates(study)["R0"] > 1.5 and estimates(study)["R0_phase1"] < 1
    assert (
        "2020-03-01" < study.results.set_index("parameter").date["t1"] < "2020-03-11"
    )  # The national lockdown.
    fitted = study.series.query("name == 'new_I'")
    assert fitted.estimate.max() == pytest.approx(fitted.observed.max(), rel=0.3)


@pytest.mark.slow
def test_all_of_italys_regions(run, real_data):
    study = run(
        "experiment=italy",
        f"data.path={real_data}/dpc-covid19-ita-regioni.csv",
        "data.region_column=denominazione_regione",
        "data.region=all",
        "fit.also=[I_0,t1]",
        "estimator.intervals=wald",
    )
    factors = study.results.query("parameter == 'f'")
    assert factors.region.nunique() == 21 and set(factors.status) == {"ok"} and (factors.upper < 1).all()


def test_germany(real_data):
    found = fit("experiment=germany", f"data.path={real_data}/dehning_jhu_germany.csv").parameters
    published = {"": (0.24, 0.37), "_phase1": (0.09, 0.15), "_phase2": (0.0, 0.05), "_phase3": (-0.05, -0.02)}
    assert all(low <= found[f"growth_rate{phase}"] <= high for phase, (low, high) in published.items())
