"""Data that say when they were reported, the nowcast, and Rt from counts as agencies report them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from episweep import ConfigError
from helpers import cell, fit, score

DAYS = pd.date_range("2030-01-07", periods=110)
DELAY = np.array([0.1, 0.2, 0.25, 0.2, 0.1, 0.06, 0.04, 0.03, 0.02])
GENERATION = np.array([0, 0.1, 0.25, 0.3, 0.2, 0.1, 0.05])
RT = f"estimator.generation_interval={GENERATION.tolist()}"
GROWTH = 0.03
TRUE_RT = 1 / (GENERATION @ np.exp(-GROWTH * np.arange(GENERATION.size)))
AS_OF = "2030-04-07"  # Day 90.
FILE = (
    "data.path=in.csv",
    "data.time=onset",
    "data.observe.new_I=cases",
    "model.population=1e8",
    "model.initial.I=9",
)
TRIANGLE = (*FILE, "data.report_time=reported")


def triangle(level=200, seed=0):
    counts = np.random.default_rng(seed).poisson(
        np.outer(level * np.exp(GROWTH * np.arange(DAYS.size)), DELAY)
    )
    rows = [(DAYS[t], DAYS[t] + pd.Timedelta(days=d), n) for (t, d), n in np.ndenumerate(counts)]
    table = pd.DataFrame(rows, columns=["onset", "reported", "cases"])
    table.to_csv("in.csv", index=False)
    return table


def rt_of(counts, estimator, *overrides):
    pd.DataFrame({"onset": DAYS[: len(counts)], "cases": counts}).to_csv("in.csv", index=False)
    return fit(*FILE, f"estimator={estimator}", RT, *overrides)


def steady(level=200):
    return np.random.default_rng(1).poisson(level, 105).astype(float)


def test_a_triangle_a_line_list_and_versions_tell_the_same():
    table = triangle(level=8)
    known = table[table.reported <= AS_OF]
    first = cell(*TRIANGLE, f"data.as_of={AS_OF}").dataset.observations
    assert list(first.values["new_I"]) == list(known.groupby("onset").cases.sum())
    assert first.reports["new_I"][-3, :3].tolist() == known.cases[known.onset == DAYS[88]].cumsum().tolist()
    assert np.isnan(first.reports["new_I"][-3, 3])

    versions = table.assign(cases=table.groupby("onset").cases.cumsum())
    for rows, settings in (
        (table.loc[table.index.repeat(table.cases)], (*TRIANGLE, "data.line_list=true")),
        (versions.sample(frac=1, random_state=0), (*FILE, "data.version=reported")),
    ):
        rows.to_csv("in.csv", index=False)
        other = cell(*settings, f"data.as_of={AS_OF}").dataset.observations
        np.testing.assert_array_equal(other.values["new_I"], first.values["new_I"])
        np.testing.assert_array_equal(other.reports["new_I"], first.reports["new_I"])


@pytest.mark.parametrize("method", [["estimator=nowcast"], ["estimator=renewal", RT], ["estimator=cori", RT]])
def test_nothing_reported_later_changes_a_result(method):
    table = triangle()
    before = fit(*TRIANGLE, f"data.as_of={AS_OF}", *method)
    is_later = table.reported > AS_OF
    table.loc[is_later, "cases"] *= 7
    table.loc[is_later, "reported"] += pd.Timedelta(days=30)
    table.loc[len(table)] = [DAYS[0] - pd.Timedelta(days=9), DAYS[-1], 5]
    table.to_csv("in.csv", index=False)
    after = fit(*TRIANGLE, f"data.as_of={AS_OF}", *method)
    assert before.status == "ok" and (before.parameters, before.intervals) == (
        after.parameters,
        after.intervals,
    )


def test_a_backtest_writes_trailing_sums_beside_what_came(run):
    final = triangle().groupby("onset").cases.sum().rolling(7).sum()
    study = run(
        *TRIANGLE,
        "estimator=nowcast",
        "forecast.origins={start:2030-03-20,end:2030-04-03,every:7}",
        "forecast.behind=12",
        "forecast.sum_days=7",
    )
    table = study.forecasts
    assert len(table) == len(pd.read_csv(study.output / "forecasts.csv")) == 3 * 13 * 23
    assert set(table.origin) == {"2030-03-20", "2030-03-27", "2030-04-03"}
    medians = table[table["quantile"] == 0.5]
    assert list(medians.observed) == list(final[medians.date])
    np.testing.assert_allclose(medians.value, medians.observed, rtol=0.06)


def test_a_users_own_forecasts_file_is_left_alone(cli):
    triangle()
    Path("out").mkdir()
    Path("out/forecasts.csv").write_text("mine\n")
    assert (
        cli(*TRIANGLE, "estimator=nowcast", f"data.as_of={AS_OF}", "output=out", "tracking.enabled=false")[0]
        == 0
    )
    assert Path("out/forecasts.csv").read_text() == "mine\n"


@pytest.mark.parametrize("level", [3, 300])
def test_the_nowcast_covers(level):
    covered = []
    for seed in range(12):
        final = triangle(level, seed).groupby("onset").cases.sum().to_numpy()
        curve = fit(*TRIANGLE, f"data.as_of={AS_OF}", "estimator=nowcast").curves["new_I"]
        covered += list(((curve.lower <= final[:91]) & (final[:91] <= curve.upper))[-5:])
    assert np.mean(covered) >= 0.87


def test_a_report_before_its_event_counts_as_no_delay_and_swapped_columns_are_named():
    table = triangle()
    table.loc[20, "reported"] = DAYS[0]
    table.to_csv("in.csv", index=False)
    dataset = cell(*TRIANGLE).dataset
    assert dataset.observations.reports["new_I"][2, 0] == table.cases[[18, 20]].sum()
    assert "1 rows were reported before their own time" in " ".join(dataset.notes)
    with pytest.raises(ConfigError, match="swapped"):
        cell(*FILE, "data.time=reported", "data.report_time=onset")


@pytest.mark.parametrize("days", [1, 2, 4, 9, 14])
def test_the_first_days_of_an_outbreak_get_a_nowcast(days):
    final = triangle(level=8).groupby("onset").cases.sum().to_numpy()[:days].sum()
    settings = (*TRIANGLE, f"data.as_of={DAYS[days - 1]:%Y-%m-%d}", "estimator=nowcast")
    so_far = cell(*settings).dataset.observations.values["new_I"].sum()
    low, high = fit(*settings, f"estimator.delay={DELAY.tolist()}").intervals["missing"]
    assert low <= final - so_far <= high
    assert fit(*settings).status == "ok"


def test_a_known_delay_narrows_a_short_nowcast_and_a_longest_one_ends_it():
    triangle(level=30)
    settings = (*TRIANGLE, "data.as_of=2030-01-18", "estimator=nowcast")
    free, known = (
        np.ptp(fit(*settings, *more).intervals["missing"])
        for more in ([], [f"estimator.delay={DELAY.tolist()}"])
    )
    assert known < 0.8 * free
    assert fit(*settings, "estimator.longest_delay=8").nowcast["new_I"].shape[1] == 8


def test_a_files_own_flag_of_incomplete_rows_is_suggested_and_heeded(cli):
    mondays = pd.date_range("2030-01-07", periods=30, freq="7D")
    counts = np.append(np.full(27, 200), [120, 60, 10])
    table = {"week": mondays.isocalendar().week, "date": mondays, "cases": counts, "pending": counts < 200}
    pd.DataFrame(table).to_csv("in.csv", index=False)
    assert "data.incomplete=pending" in cli("read", "data.path=in.csv")[1]
    settings = ("data.path=in.csv", "data.time=date", "data.observe.new_I=cases", "data.incomplete=pending")
    assert fit(*settings, "estimator=renewal", RT).parameters["Rt_last"] == pytest.approx(1, abs=0.01)
    assert cell(*settings, "estimator=cori").dataset.observations.periods[0].tolist() == [-1, 6]


@pytest.mark.parametrize("estimator", ["renewal", "cori"])
def test_incomplete_last_days_are_allowed_for_or_pointed_out(estimator):
    table = triangle()
    with_reports = fit(*TRIANGLE, f"data.as_of={AS_OF}", f"estimator={estimator}", RT)
    counts = table[table.reported <= AS_OF].groupby("onset").cases.sum().to_numpy()
    with_delay = rt_of(counts, estimator, f"estimator.truncation={DELAY.tolist()}")
    for found in (with_reports, with_delay):
        assert found.parameters["Rt_last"] == pytest.approx(TRUE_RT, abs=0.05)
    assert "fall away" in rt_of(counts, estimator).message and "fall away" not in with_delay.message


def test_simulated_late_reports_reach_the_methods():
    common = (
        "model.population=1e8",
        "model.initial.I=2000",
        "data.truth={beta:0.23,gamma:0.2}",
        "data.end=90",
    )
    common += ("data.observe=[new_I]", "noise=late_reports", "fit.fixed.gamma=0.2")
    outcome = score(*common, "estimator=renewal", "estimator.generation_interval={mean:5.5,sd:5}").outcome
    assert outcome.fits[0].estimate.parameters["Rt_last"] == pytest.approx(
        outcome.true_curves["Rt"][-1], abs=0.1
    )
    modelled = fit(*common, "estimator=mle")
    assert "still being reported" in modelled.message
    assert modelled.parameters["beta"] == pytest.approx(0.23, abs=0.001)


def test_a_model_is_fitted_to_completed_counts():
    final = triangle(level=2000).groupby("onset").cases.sum().to_numpy()[:91]
    shown = score(
        *TRIANGLE, f"data.as_of={AS_OF}", "estimator=gauss_newton"
    ).outcome.problem.observations.values["new_I"]
    too_early = int((DELAY.cumsum() < 0.7).sum())
    assert np.isnan(shown[-too_early:]).all()
    np.testing.assert_allclose(shown[:-too_early], final[:-too_early], rtol=0.015)


def test_a_line_list_marks_its_imported_cases():
    cases = pd.DataFrame({"onset": DAYS[[0, 0, 1, 2, 2, 2]], "travel": ["Yes", "no", "", "yes", "1", "0"]})
    cases.to_csv("in.csv", index=False)
    data = cell(*FILE, "data.line_list=true", "data.imported=travel", "estimator=cori").dataset.observations
    assert (list(data.values["new_I"]), list(data.imported["new_I"])) == ([1, 1, 1], [1, 0, 2])
    cases.replace("no", "Spain").to_csv("in.csv", index=False)
    with pytest.raises(ConfigError, match=r"line 3.*Spain"):
        cell(*FILE, "data.line_list=true", "data.imported=travel")


def test_rt_pinn_gets_the_cleaned_counts():
    counts = steady()[:60]
    counts[30] += 3000
    counts[40:42], counts[42] = 0, counts[40:43].sum()
    pd.DataFrame({"onset": DAYS[:60], "cases": counts}).to_csv("in.csv", index=False)
    found = fit(*FILE[:3], "model=reduced_sir", "fit.fixed.gamma=0.2", "estimator=rt_pinn")
    assert found.curves["Rt"].values == pytest.approx(1, abs=0.05)
    assert "backlog" in found.message and "without a report" in found.message


@pytest.mark.parametrize("estimator", ["renewal", "cori"])
def test_an_uncertain_generation_interval_widens_rt_as_euler_lotka_says(estimator):
    counts, rate = np.round(1e4 * np.exp(0.1 * np.arange(45))), 0.1

    def log_rt(mean):  # Of a gamma distribution with an sd of 2, shifted by one day.
        return rate + ((mean - 1) / 2) ** 2 * np.log1p(rate * 4 / (mean - 1))

    sure = rt_of(counts, estimator, "estimator.generation_interval={mean:5,sd:2}")
    unsure = rt_of(counts, estimator, "estimator.generation_interval={mean:5,sd:2,mean_se:1}")
    before, after = (
        np.log(each.intervals["Rt_last"][1] / each.parameters["Rt_last"]) for each in (sure, unsure)
    )
    assert np.sqrt(after**2 - before**2) == pytest.approx(1.96 * (log_rt(6) - log_rt(4)) / 2, rel=0.08)
    assert unsure.intervals["growth_rate_last"] == sure.intervals["growth_rate_last"]


@pytest.mark.parametrize("estimator", ["renewal", "cori"])
@pytest.mark.parametrize("habit", ["weekly later on", "no weekends", "now and then", "backlog", "not yet"])
def test_habits_of_reporting_leave_rt_at_1(estimator, habit):
    counts, days = steady(), np.arange(105)
    is_reported = {
        "weekly later on": (days < 56) | (days % 7 == 6),
        "no weekends": days % 7 < 5,
        "now and then": np.random.default_rng(2).random(105) < 0.3,
        "not yet": days < 101,
    }.get(habit, days >= 0)
    counts = np.diff(np.maximum.accumulate(counts.cumsum() * is_reported), prepend=0)
    counts[70] += 3000 * (habit == "backlog")
    found = rt_of(counts, estimator)
    rt = found.curves["Rt"]
    assert rt.values[rt.times > 25] == pytest.approx(1, abs=0.12)
    assert {"backlog": "2030-03-18", "not yet": "not reported yet"}.get(
        habit, "without a report"
    ) in found.message


def test_zeros_in_a_small_outbreak_stay():
    found = rt_of(np.random.default_rng(0).negative_binomial(0.7, 0.2, 80), "renewal")
    assert "zeros" not in found.message and "backlog" not in found.message


@pytest.mark.parametrize("estimator", ["renewal", "cori"])
def test_rt_starts_from_earlier_rows_and_ends_at_the_last_count(estimator):
    found = rt_of(np.append(steady(2000)[:90], [np.nan] * 9), estimator, "data.start=2030-03-01")
    rt = found.curves["Rt"]
    assert (rt.times[0], rt.times[-1], found.times["Rt_last"]) == (0, 36, 36)
    assert rt.values == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("rate", "name"), [(0.05, "doubling_time_last"), (-0.04, "halving_time_last")])
def test_the_growth_figures_are_those_of_the_counts(rate, name):
    found = rt_of(np.round(5000 * np.exp(rate * np.arange(60))), "renewal")
    assert found.parameters["growth_rate_last"] == pytest.approx(rate, abs=0.004)
    assert found.intervals[name][0] < np.log(2) / abs(rate) < found.intervals[name][1]
    assert found.parameters["probability_above_1"] == pytest.approx(float(rate > 0), abs=0.01)


def test_the_probability_above_1_agrees_with_coris_interval():
    found = rt_of(steady(20), "cori")
    mean, upper = found.parameters["Rt_last"], found.intervals["Rt_last"][1]
    shape = optimize.brentq(lambda a: stats.gamma(a, scale=mean / a).ppf(0.975) - upper, 5, 1e5)
    assert found.parameters["probability_above_1"] == pytest.approx(
        stats.gamma(shape, scale=mean / shape).sf(1)
    )


def test_cori_with_imports_matches_epiestim(real_data):
    settings = (f"data.path={real_data}/mers_2014.csv", "data.observe.new_I=local", "data.imported=imported")
    rt = fit(*settings, "estimator=cori", "estimator.generation_interval={mean:6.8,sd:4.1}").curves["Rt"]
    expected = pd.read_csv(real_data / "mers_2014_expected_R.csv")[["with_imports", "lo", "hi"]]
    np.testing.assert_allclose(np.column_stack([rt.values, rt.lower, rt.upper]), expected, atol=1e-6, rtol=0)


def test_the_preset_scores_the_last_days(run):
    metrics = run("experiment=last_days", "replicates=2").metrics.set_index(["metric", "estimator"]).value
    assert metrics["curve_error_last.Rt"].max() < 0.2 and metrics["curve_coverage_last.Rt", "renewal"] > 0.5
