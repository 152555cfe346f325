from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from episweep import ConfigError, Study, lag_distribution
from helpers import ROOT, cell, fit, problem, score

THREE = (
    *("model.population=1e6", "model.initial.I=20", "fit.fixed.gamma=0.2", "lockdown.window=[30,null]"),
    "streams.cases={formula:new_I,fraction:0.3,delay:{mean:6,sd:3},likelihood:negative_binomial}",
    "streams.deaths={formula:new_I,fraction:0.01,delay:{mean:18,sd:9},likelihood:poisson}",
    "streams.ww={formula:I,fraction:37000,likelihood:lognormal}",
    *("data.end=120", "data.truth={beta:0.45,f:0.35}", "estimator=mle"),
)


def clean(*overrides):
    return cell(*overrides).dataset.observations.values


def test_each_stream_has_its_own_formula_delay_fraction_and_times():
    week = np.array([1, 2, 1, 1, 1, 0.5, 0.5])
    values = clean(
        *(
            "data.end=28",
            "data.observe=[new_I,I,S,a,b,c,d,e]",
            "streams.new_I.fraction=1",
            "reporting.fraction=0.5",
        ),
        "streams.a={formula:new_I,delay:{mean:4,sd:2}}",
        f"streams.b={{formula:'2*cum_I',fraction:0.1,weekday:{week.tolist()}}}",
        "streams.c={formula:'beta*I/S+t',delay:[0,1]}",
        "streams.d={formula:new_I,interval:7}",
        "streams.e={formula:cum_I/N,trials:200}",
    )
    infections, infected, days = np.nan_to_num(values["new_I"]), values["I"], np.arange(29)
    delayed = np.convolve(infections, lag_distribution({"mean": 4, "sd": 2}, ""))[:29]
    np.testing.assert_allclose(values["a"][1:], 0.5 * delayed[1:], rtol=1e-7)
    np.testing.assert_allclose(values["b"], 0.2 * np.cumsum(infections * week[days % 7]), rtol=1e-7)
    np.testing.assert_allclose(values["c"][1:], (0.25 * infected / values["S"] + days)[:-1], rtol=1e-7)
    np.testing.assert_allclose(values["d"][7::7], 0.5 * infections[1:].reshape(4, 7).sum(axis=1), rtol=1e-7)
    assert np.isfinite(values["d"]).sum() == 4
    np.testing.assert_allclose(values["e"], 200 * infections.cumsum() / 1000, rtol=1e-7)
    assert not cell("streams.e={formula:cum_I/N,trials:200}").dataset.stream("e").is_total


def test_cases_deaths_and_wastewater_are_fitted_together():
    also = "fit.also=[fraction_deaths,delay_deaths,fraction_ww]"
    starts = "fit.start={fraction_deaths:0.2,delay_mean_deaths:5,fraction_ww:1}"
    scored = score(*THREE, also, starts, "noise=likelihood", "data.truth.sd_ww=0.3", "replicates=12")
    truth, metrics = scored.outcome.truth, scored.metrics
    assert (truth["delay_mean_deaths"], truth["fraction_ww"], truth["sd_ww"]) == (18, 37000, 0.3)
    assert metrics["failure_rate"] == 0 and metrics["gradient_check"] < 1e-5 and metrics["coverage"] > 0.85
    assert metrics["rmse_over_crb"] == pytest.approx(1, abs=0.3) and metrics["error.sd_ww"] < 0.1


@pytest.mark.parametrize("likelihood", ["binomial", "beta_binomial"])
def test_a_share_of_trials_reaches_its_bound(likelihood):
    stream = f"streams.positive={{formula:I/N,trials:300,likelihood:{likelihood}}}"
    settings = (stream, "noise=likelihood", "noise.level=0.01", "estimator=mle", "estimator.intervals=wald")
    metrics = score(*settings, "replicates=30", "forecast.days=10").metrics
    assert metrics["rmse_over_crb"] == pytest.approx(1, abs=0.3) and metrics["gradient_check"] < 1e-5
    assert metrics["forecast_coverage_95"] > 0.9


def test_a_compartment_called_cum_d_is_a_compartment():
    text = (ROOT / "conf/model/sird.yaml").read_text()
    results = []
    for name in ("D", "cum_D"):
        Path("m.yaml").write_text(text.replace("R, D]", f"R, {name}]").replace("to: D", f"to: {name}"))
        results.append(problem("model.path=m.yaml", "noise=poisson").observed)
    np.testing.assert_array_equal(*results)


def test_a_total_with_settings_of_its_own_is_fitted_by_its_differences():
    common = (
        "estimator=mle",
        "estimator.intervals=wald",
        "noise=poisson",
        "fit.fixed.gamma=0.1",
        "data.end=40",
    )
    for name, formula in (("cum_I", ""), ("total", "formula:cum_I,")):
        settings = (
            f"streams.{name}={{{formula}fraction:0.4}}",
            f"data.observe=[{name}]",
            f"fit.also=[fraction_{name}]",
        )
        scored = score(*common, *settings, "forecast.days=5")
        assert scored.metrics[f"error.fraction_{name}"] < 0.2 and scored.metrics["forecast_coverage_95"] > 0.5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["streams.a.formula=k*I"], "Unknown name in the formula 'k*I': 'k'"),
        (["streams.a.fraction=0.1"], "streams.a.formula"),
        (["data.observe=[a]"], "streams.a.formula"),
        (["streams.I.likelihood=normal"], "gaussian"),
        (["streams.I.likelihood=binomial"], "streams.I.trials"),
        (["streams.I.likelihood=poisson", "noise=gaussian"], "fractions"),
        (["streams.I.likelihood=poisson", "model.population=1", "estimator=mle"], "fractions"),
        (["streams.R.likelihood=lognormal"], "positive"),
        (["fit.also=[fraction_cases]"], "fraction_I"),
        (["fit.also=[fraction_new_R]"], "no observed stream"),
        (["fit.priors.I_0=normal(1,1)"], "not estimated"),
        (["fit.priors.gamma=normal(1,1)", "fit.fixed.gamma=0.1"], "not estimated"),
        (["estimator=mcmc", "estimator.priors.t0=normal(1,1)"], "t0"),
        (["estimator=mcmc", "estimator.priors.gamma=normal(1,1)", "fit.fixed.gamma=0.1"], "not estimated"),
        (["estimator=mle", "fit.fixed.size=3"], "Unknown dispersion of the gaussian"),
    ],
)
def test_a_wrong_setting_is_refused(overrides, message):
    with pytest.raises(ConfigError, match=message.replace("*", r"\*")):
        cell(*overrides)


@pytest.mark.parametrize(
    ("estimator", "stream"),
    [
        ("gauss_newton", "streams.I.likelihood=lognormal"),
        ("chain", "streams.I.likelihood=lognormal"),
        ("ols", "streams.I.fraction=0.5"),
        ("pinn", "streams.I.delay=[0,1]"),
        ("dinn", "streams.I.formula=I+R"),
    ],
)
def test_a_method_that_would_ignore_a_stream_is_skipped(estimator, stream):
    found = fit(f"estimator={estimator}", stream, "data.observe=[S,I,R]")
    assert found.status == "skipped" and "cannot honour" in found.message


def test_with_nothing_to_estimate_the_model_is_evaluated(cli):
    settings = ["experiment=boarding_school", "estimator=mle", "fit.fixed={beta:1.7,gamma:0.5,size:10}"]
    assert cli(*settings, "output=out", "tracking.enabled=false")[0] == 0
    series, metrics = Study("out").series.query("name == 'I'"), Study("out").metrics.set_index("metric").value
    expected = stats.nbinom.logpmf(series.observed, 10, 10 / (10 + series.estimate)).sum()
    assert metrics["log_likelihood"] == pytest.approx(expected) and set(Study("out").results.status) == {"ok"}


def test_a_dispersion_can_be_bounded_and_priors_reach_the_methods_that_take_them():
    school = ("experiment=boarding_school", "fit.priors.size=lognormal(0,0.01)")
    bounded = fit(*school, "estimator=mle", "fit.bounds.size=[20,50]")
    assert bounded.parameters["size"] == pytest.approx(20) and "takes no priors" in bounded.message
    sampled = fit(*school, "estimator=mcmc", "estimator.ess=400", "fit.fixed.gamma=0.5")
    assert sampled.parameters["size"] == pytest.approx(1, abs=0.02)


def test_the_growth_rate_allows_for_the_immune():
    counts = clean(
        "model.population=4e4",
        "model.initial.I=20",
        "data.truth={beta:0.45,gamma:0.2}",
        "data.observe=[new_I]",
    )
    pd.DataFrame({"day": range(101), "cases": counts["new_I"]}).to_csv("in.csv", index=False)
    common = (
        "data.path=in.csv",
        "data.observe.new_I=cases",
        "model.population=1e6",
        "model.initial.I=20",
        "fit.fixed.gamma=0.2",
    )
    assert fit(*common, "fit.also=[R_0]", "fit.start={R_0:9e5,beta:4}").parameters[
        "growth_rate"
    ] == pytest.approx(0.25, rel=1e-4)
    assert fit(*common, "fit.also=[N]").parameters["N"] == pytest.approx(4e4, rel=1e-4)
