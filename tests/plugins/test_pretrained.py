"""The network that was trained on simulations, and the hubs' files and rules."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from episweep.surveillance import QUANTILE_LEVELS
from episweep_plugins.estimators.forecasting._paths import Paths
from episweep_plugins.estimators.forecasting._revisions import completed
from episweep_plugins.estimators.forecasting.network import layers, training
from episweep_plugins.estimators.forecasting.network.epidemics import Draws, Mix
from episweep_plugins.estimators.forecasting.network.features import History, features
from episweep_plugins.estimators.forecasting.network.reporting import reports
from helpers import fit

FILE = ("data.path=in.csv", "data.time=date", "data.observe.new_I=value")


def write(values, step="7D", start="2030-01-05"):
    dates = pd.date_range(start, periods=len(values), freq=step)
    pd.DataFrame({"date": dates, "value": values}).to_csv("in.csv", index=False)


def kinds(estimate):
    return {remark.kind for remark in estimate.remarks}


def test_the_weights_are_small_and_run_without_torch():
    assert layers.WEIGHTS.stat().st_size <= 5e6
    write([10, 14, 22, 31, 40])
    script = f"""
import sys, episweep
study = episweep.run([*{FILE}, "estimator=ensemble", "forecast.ahead=28", "tracking.enabled=false",
"figures=sketch"])
print(len(study.forecasts), "torch" in sys.modules)"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "92 False\n"
    )


@pytest.mark.slow
def test_a_training_in_miniature_learns_and_repeats_itself():
    command = [sys.executable, "-m", training.__name__, "--windows", "30000", "--to", "small.npz"]
    subprocess.run(command, check=True)
    again = training.train(seed=0, member=1, count=30000)
    np.testing.assert_array_equal(np.load("small.npz")["1/last"], again["1/last"])
    inputs, targets, _ = training.windows(np.random.default_rng(99), 16)

    def error(path):
        return np.abs(layers.predict(inputs, path)[0][..., layers.LEVELS.size // 2] - targets).mean()

    assert error(layers.WEIGHTS) < error(Path("small.npz").absolute()) < np.abs(targets).mean()


def test_on_fresh_simulations_rows_sums_and_peaks_are_covered():
    rng, ranks = np.random.default_rng(12345), []
    draw = Draws(rng, 150, 2)
    simulated, paths = reports(draw, Mix(0.6, 0.2, 10), 7.0, 200), Paths(8, rng)
    for _ in range(4):
        history, future, _ = training.history_and_future(draw, simulated, 7.0)
        inputs, scale = features(history)
        quantiles, noise = layers.predict(inputs[:, 0])
        for k in np.flatnonzero(np.nan_to_num(history.values[:, 0, -3:]).min(axis=1) > 10):
            drawn = np.exp(paths.of(quantiles[k], noise[k], 8) + scale.anchor[k, 0]) - scale.offset[k, 0]
            summaries = (
                lambda x: x[..., 3],
                lambda x: x.sum(-1),
                lambda x: x.max(-1),
                lambda x: x[..., 3] - x[..., 2],
            )
            ranks.append([np.mean(of(drawn) < of(future[k, 0])) for of in summaries])
    assert len(ranks) > 250
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.4, axis=0) == pytest.approx(0.8, abs=0.07)


@given(st.lists(st.floats(0.01, 1e4) | st.just(np.nan), min_size=1, max_size=130), st.floats(1e-6, 1e6))
def test_a_rates_forecast_is_ordered_and_does_not_depend_on_its_unit(values, unit):
    def seen(factor):
        ones = np.ones((1, 1, 1))
        return features(History(factor * np.array([[[1.0, *values]]]), 7.0, 20 * ones, ones < 0, 0 * ones))[0]

    np.testing.assert_allclose(seen(unit), seen(1.0), atol=2e-3)
    assert (np.diff(layers.predict(seen(unit)[0])[0]) > 0).all()


def test_revisions_are_learned_from_all_regions():
    shares = np.array([0.8, 0.95, 1.0, 1.0])
    releases = np.full((5, 30, 1), 1000.0) * shares
    releases[:, np.arange(4) > np.arange(30)[::-1, None]] = np.nan
    releases[0, :-1] = np.nan  # A region that has no earlier releases.
    latest = np.tile(1000 * shares[np.minimum(np.arange(30)[::-1], 3)], (5, 1))
    values, errors = completed(latest, releases, are_counts=True)
    assert values[:, -1] == pytest.approx(1000, rel=0.01)
    assert errors.max() < 0.02


def test_months_follow_their_season():
    means = 300 * np.exp(np.sin(2 * np.pi * np.arange(102) / 12))
    write(np.random.default_rng(0).poisson(means[:96]), "MS", "2020-01-01")
    found = fit(*FILE, "estimator=pretrained", "forecast.ahead=183")
    assert np.median(found.forecast["new_I"], axis=0) == pytest.approx(means[96:], rel=0.25)
    assert not found.remarks


def test_days_without_a_report_are_forecast_once():
    write(np.tile([300, 100, 100, 100, 100, 0, 0], 12), "D", "2030-01-07")
    medians = np.median(fit(*FILE, "estimator=ensemble", "forecast.ahead=7").forecast["new_I"], axis=0)
    assert medians == pytest.approx([300, 100, 100, 100, 100, 0, 0], rel=0.1, abs=1)
    mixed = fit(*FILE, "estimator=ensemble", "estimator.pretrained=0", "forecast.ahead=7").forecast["new_I"]
    assert np.median(mixed[:, 0]) == pytest.approx(300, rel=0.2)


@pytest.mark.parametrize(("step", "rows", "ahead"), [("7D", 30, 70), ("3D", 30, 9), ("D", 9, 5)])
def test_past_its_range_it_says_so_and_the_ensemble_leans_on_the_others(step, rows, ahead):
    write(np.random.default_rng(0).poisson(50, rows), step)
    found = fit(*FILE, "estimator=ensemble", f"forecast.ahead={ahead}")
    assert "beyond_training" in kinds(found)
    assert 0 < found.diagnostics["weight.pretrained"] < found.diagnostics["weight.trend"]


def test_one_sharp_wave_that_has_passed_does_not_come_back_a_thousandfold():
    write(np.round(700 * np.exp(-(((np.arange(28) - 13) / 6) ** 2))).cumsum(), "D")
    totals = fit(*FILE[:2], "data.observe.cum_I=value", "estimator=ensemble", "forecast.ahead=14").forecast[
        "cum_I"
    ]
    assert np.quantile(totals[:, -1], 0.975) < 2 * totals.min()


@pytest.mark.parametrize("estimator", ["ensemble", "trend"])
def test_a_share_is_neither_rounded_nor_above_one(estimator):
    write(np.round(1 / (1 + np.exp(3 - 0.25 * np.arange(22))), 3))
    found = fit(*FILE, f"estimator={estimator}", "forecast.ahead=28")
    assert 0.2 < np.quantile(found.forecast["new_I"], 0.1) < found.forecast["new_I"].max() == 1
    assert "share" in kinds(found)


def test_a_region_that_stopped_and_summers_without_reports_cost_nothing(run):
    dates = pd.date_range("2026-01-04", periods=240, freq="7D")
    cases = np.round(200 * np.exp(np.cos(2 * np.pi * dates.day_of_year / 365) + (dates.month == 10)))
    table = pd.DataFrame({"date": dates, "value": cases})
    parts = {"whole": table, "stopped": table[:60], "winters": table[~dates.month.isin([5, 6, 7, 8, 9])]}
    pd.concat(parts, names=["area", "row"]).to_csv("in.csv")
    study = run(
        *FILE, "data.region_column=area", "data.region=all", "estimator=ensemble", "forecast.ahead=28"
    )
    results = study.results.set_index("region")
    assert set(results.status) == {"ok"}
    assert "stopped" in results.remarks["stopped"]
    assert results.remarks["whole"] == ""


def hubverse_files():
    """Whole releases on Wednesdays, of the weeks up to the Saturday before."""
    weeks = pd.date_range("2029-09-01", periods=24, freq="7D")
    rows = [
        (weeks[release] + pd.Timedelta(days=4), weeks[week], place, target, value)
        for release in range(15, 24)
        for week in range(release + 1)
        for place in ("01", "02", "99")
        for count in [round((100 + 3 * week) * (0.8 if week == release else 1))]
        for target, value in (("wk inc hosp", count), ("wk inc prop", count / 1e4))
    ]
    pd.DataFrame(rows, columns=["as_of", "target_end_date", "location", "target", "observation"]).to_parquet(
        "in.parquet"
    )
    dates = [str(week.date()) for week in pd.date_range("2029-09-01", periods=40, freq="7D")]
    allowed = {
        "reference_date": dates,
        "location": ["01", "02"],
        "horizon": [0, 1, 2],
        "target_end_date": dates,
    }
    about = [
        {"target_id": target, "target_units": units, "is_step_ahead": True, "time_unit": "week"}
        for target, units in (("wk inc hosp", "count"), ("wk inc prop", "proportion"))
    ]
    task = {
        "task_ids": {
            name: {"optional": own}
            for name, own in (allowed | {"target": ["wk inc hosp", "wk inc prop"]}).items()
        },
        "output_type": {
            "quantile": {"output_type_id": {"required": QUANTILE_LEVELS[1::2]}, "value": {"minimum": 0}}
        },
        "target_metadata": about,
    }
    hub_round = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}
    Path("tasks.json").write_text(json.dumps({"rounds": [hub_round]}))


def test_a_hubs_own_file_is_read_and_its_rules_are_followed(run, cli):
    hubverse_files()
    hub = ("experiment=hub", "estimator=ensemble", "data.path=in.parquet")
    study = run(*hub, "forecast.origins=[2030-01-30,2030-02-09,2030-03-23]")
    assert "and not 'wk inc prop'" in repr(study)
    status, said = cli("export", study.output, "--hub", "tasks.json", "--team", "Ours")
    assert (status, said.count("locations 99")) == (0, 1)
    files = sorted((study.output / "model-output/Ours-ensemble").iterdir())
    assert [file.name for file in files] == [
        f"2030-{day}-Ours-ensemble.csv" for day in ("02-02", "02-09", "03-23")
    ]
    for file in files:
        table = pd.read_csv(file, dtype={"location": str}, parse_dates=["reference_date", "target_end_date"])
        assert (len(table), set(table.horizon), set(table.target)) == (2 * 3 * 11, {0, 1, 2}, {"wk inc hosp"})
        assert table.value.dtype == int
        assert ((table.target_end_date - table.reference_date).dt.days == 7 * table.horizon).all()
    next_week = pd.read_csv(files[1]).query("horizon == 0 and output_type_id == 0.5").value
    assert next_week.tolist() == pytest.approx([169, 169], rel=0.07)  # The last week stood at 133.

    shares = run(*hub, "data.where.target=wk inc prop", "forecast.origins=[2030-02-06]")
    assert shares.forecasts.value.between(0.005, 0.05).all()
    export = ("export", shares.output, "--hub", ".")
    assert cli(*export, "--team", "Ours-net")[0] == 0
    assert (shares.output / "model-output/Ours-net/2030-02-09-Ours-net.csv").exists()
    for wrong in (["--team", "../x"], ["--team", "A", "--target", "wk inc hosp"], []):
        assert cli(*export, *wrong)[0] == 2
