"""Forecasts past the last row, backtests, their scores and export, and scenarios."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from sklearn.metrics import mean_pinball_loss

from episweep import ConfigError
from episweep.surveillance import QUANTILE_LEVELS
from helpers import cell, fit, score

INTERVAL = "estimator.generation_interval={mean:5,sd:3}"
FILE = ("data.path=in.csv", "data.time=date", "data.observe.new_I=value")
MODEL = ("model.population=1e8", "fit.fixed.gamma=0.2", "fit.also=[I_0]")
FORECASTERS = {
    "trend": [],
    "ensemble": ["estimator.pretrained=0"],
    "pretrained": [],
    "renewal": [INTERVAL],
    "cori": [INTERVAL],
    "mle": MODEL,
    "nuts": [*MODEL, "estimator.draws=200"],
    "kalman": [*MODEL, "estimator.vary=[beta]", "estimator.intervals=wald"],
    "adjoint": [*MODEL, "estimator.vary=[beta]", "estimator.coefficients=6"],
    "rt_pinn": ["model=reduced_sir", "fit.fixed.gamma=0.2"],
}


def daily(counts):
    table = pd.DataFrame({"date": pd.date_range("2030-01-07", periods=len(counts)), "value": counts})
    table.to_csv("in.csv", index=False)
    return table


def hub_file():
    weeks, rng = pd.date_range("2029-01-06", periods=70, freq="7D"), np.random.default_rng(0)
    means = np.exp(1.5 * np.sin(np.arange(70) / 5))
    rows = [
        (week, week, place, count)
        for place, size in (("01", 40), ("02", 400), ("=x", 0))
        for week, count in zip(weeks, rng.poisson(size * means), strict=True)
    ]
    pd.DataFrame(rows, columns=["as_of", "date", "location", "value"]).to_csv("in.csv", index=False)


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_forecaster_follows_steady_growth_and_sees_nothing_later(name):
    means = 200 * np.exp(0.015 * np.arange(70))
    table = daily(np.random.default_rng(0).poisson(means)).assign(published=lambda rows: rows.date)
    settings = (
        *FILE,
        "data.version=published",
        "data.as_of=2030-03-03",
        "forecast.ahead=14",
        f"estimator={name}",
    )
    table.to_csv("in.csv", index=False)
    before = fit(*settings, *FORECASTERS[name]).forecast["new_I"]
    low, middle, high = np.quantile(before, [0.025, 0.5, 0.975], axis=0)
    assert (low < means[56:]).all() and (means[56:] < high).all() and high[-1] < 6 * low[-1]
    assert middle == pytest.approx(means[56:], rel=0.2)

    table.loc[56:, "value"] *= 5
    revised = table.assign(value=table.value * 3, published=pd.Timestamp("2030-04-01"))
    pd.concat([table, revised]).to_csv("in.csv", index=False)
    np.testing.assert_array_equal(fit(*settings, *FORECASTERS[name]).forecast["new_I"], before)


def test_a_model_that_has_drifted_off_the_data_widens_its_forecast_and_starts_from_them():
    days = np.arange(90)
    means = 500 * np.exp(0.01 * days + 0.4 * np.sin(days / 7))
    daily(np.random.default_rng(0).poisson(means))
    samples = fit(*FILE, *MODEL, "estimator=mle", "forecast.days=14").forecast["new_I"]
    low, middle, high = np.quantile(samples, [0.025, 0.5, 0.975], axis=0)
    assert (
        middle[0] == pytest.approx(means[76], rel=0.1)
        and np.mean((low < means[76:]) & (means[76:] < high)) > 0.9
    )


@pytest.mark.parametrize("counts", [[7, 9], [0] * 40, [0] * 30 + [1, 0, 3], [50, np.nan, 60, 70, np.nan]])
def test_a_short_or_empty_series_gets_a_forecast_with_width(counts):
    daily(counts)
    found = fit(*FILE, "estimator=ensemble", "forecast.ahead=7")
    assert found.status == "ok" and np.ptp(found.forecast["new_I"], axis=0).min() > 0


def test_trend_keeps_the_weekdays_and_goes_on_from_a_total():
    week = np.array([130, 120, 110, 110, 110, 70, 50])
    daily(np.tile(week, 12).cumsum())
    found = fit(*FILE[:2], "data.observe.cum_I=value", "estimator=trend", "forecast.ahead=7")
    assert np.median(np.diff(found.forecast["cum_I"], prepend=12 * week.sum()), axis=0) == pytest.approx(
        week, rel=0.06
    )


def test_a_backtest_is_ranked_scored_as_by_scikit_learn_and_exported(run, cli):
    hub_file()
    study = run("experiment=hub", "data.path=in.csv", "forecast.origins=[2030-02-02,2030-03-02]")
    table = study.forecasts
    assert len(table) == 2 * 2 * 3 * 4 * 23 and table.cell.nunique() == 4 and table.observed.notna().all()
    metrics = study.metrics.pivot(index="cell", columns="metric", values="value")
    for name, rows in table.groupby("cell"):
        losses = [
            mean_pinball_loss(q.observed, q.value, alpha=level) for level, q in rows.groupby("quantile")
        ]
        assert metrics.wis[name] == pytest.approx(2 * np.mean(losses))
    parts = metrics.wis_dispersion + metrics.wis_overprediction + metrics.wis_underprediction
    np.testing.assert_allclose(parts, metrics.wis)
    assert "Backtest over 2 origins" in repr(study)
    page = (study.output / "report.html").read_text()
    assert "2 origins" in page and "did best. Its error was" in page

    assert cli("export", study.output, "--target", "wk inc flu hosp")[0] == 0
    path = study.output / "model-output/episweep-ensemble/2030-02-09-episweep-ensemble.csv"
    exported = pd.read_csv(path, dtype={"location": str}, parse_dates=["reference_date", "target_end_date"])
    assert (
        ",".join(exported)
        == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    )
    assert sorted(set(exported.output_type_id)) == pytest.approx(QUANTILE_LEVELS) and set(
        exported.horizon
    ) == {
        0,
        1,
        2,
        3,
    }
    assert ((exported.target_end_date - exported.reference_date).dt.days == 7 * exported.horizon).all()
    assert set(exported.location) == {"01", "02", "'=x"}
    path.write_text("mine")
    assert cli("export", study.output)[0] == 2 and path.read_text() == "mine"


def test_an_epidemics_take_off_does_not_make_its_forecast_run_away(run):
    days = np.arange(100)
    counts = np.random.default_rng(0).poisson(6000 / (1 + np.exp(-0.3 * (days - 72))))
    pd.DataFrame({"day": days, "n": counts}).to_csv("in.csv", index=False)
    study = run("data.path=in.csv", "data.observe.new_I=n", "estimator=trend", "forecast.ahead=14")
    assert study.forecasts.query("quantile == 0.975").value.max() < 50 * counts.max()


def test_a_simulation_is_forecast_past_its_end(run):
    study = run("noise=poisson", "data.observe=[new_I]", "data.end=40", "estimator=mle", "forecast.ahead=5")
    assert not study.failed and sorted(set(study.forecasts.time)) == [41, 42, 43, 44, 45]


LOCKDOWN = (
    *("model.population=1e6", "model.initial.I=50", "data.truth={beta:0.4,gamma:0.2,f:0.3}", "data.end=70"),
    *(
        "lockdown.window=[30,null]",
        "data.observe=[new_I]",
        "noise=poisson",
        "estimator=mle",
        "fit.fixed.gamma=0.2",
    ),
)


def test_scenarios_match_scipy_and_cover():
    def cases(start, f):
        def slopes(t, y):
            new = 0.4 * (f if t >= start else 1) * y[0] * y[1] / 1e6
            return [-new, new - 0.2 * y[1]]

        return 1e6 - 50 - solve_ivp(slopes, (0, 70), [1e6 - 50, 50], rtol=1e-10, atol=1e-8).y[0, -1]

    scenarios = ("scenarios.earlier.t1=t1 - 7", "scenarios.weaker.f=(1 + f) / 2")
    scored = score(*LOCKDOWN, *scenarios, "replicates=20", "metrics=[accuracy]", "estimator.search=auto")
    truth = scored.outcome.truth
    assert truth["change_new_I@earlier"] == pytest.approx(cases(23, 0.3) - cases(30, 0.3), rel=1e-5)
    assert truth["total_new_I@weaker"] == pytest.approx(cases(30, 0.65), rel=1e-5)
    assert (
        scored.metrics["coverage.change_new_I@earlier"] >= 0.8
        and scored.metrics["error.total_new_I@weaker"] < 0.01
    )
    assert "new_I@earlier" in scored.outcome.fits[0].estimate.curves


def test_a_scenario_gives_an_input_another_path():
    Path("m.yaml").write_text(
        "{compartments: [X], parameters: [a], inputs: [u], flows: [{to: X, rate: a * u}], initial: {X: 1}}"
    )
    found = fit(
        *("model.path=m.yaml", "data.truth.a=2", "data.inputs.u=3", "data.end=10", "data.observe=[cum_X]"),
        "scenarios.later.u='piecewise(u / 3, t >= 6, u)'",
    )
    assert found.parameters["change_cum_X@later"] == pytest.approx(-2 * 2 * 4, rel=1e-5)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("scenarios.a.t9=3", "Unknown name in scenarios.a"),
        ("scenarios.a.f=open(1)", "not allowed"),
        ("forecast.ahead=0.5", "0 rows"),
        ("forecast.ahead=1e9", "1 to 1,000 rows"),
    ],
)
def test_what_has_no_meaning_is_refused(setting, cause):
    with pytest.raises(ConfigError, match=cause):
        cell(*LOCKDOWN, setting)
