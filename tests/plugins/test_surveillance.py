"""Periods, usable counts, forecasts from any fit, and the checks against the data."""

import dataclasses
import os
import pickle
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import episweep
from episweep import Curve, Estimate, Estimator, Needs, Observations, Remark, stats, surveillance
from episweep.testing import check_estimator
from helpers import COMMAND, fit, problem, score

FILE = ("data.path=in.csv", "data.time=date", "data.observe.new_I=n")
LATE = (*FILE, "data.report_time=reported")
INTERVAL = "estimator.generation_interval={mean:5,sd:3}"
MODEL = ("model.population=1e8", "fit.fixed.gamma=0.2", "fit.also=[I_0]")


def write(counts, start="2030-01-07", freq="D", **more):
    dates = pd.date_range(start, periods=len(counts), freq=freq)
    pd.DataFrame({"date": dates, "n": counts, **more}).to_csv("in.csv", index=False)


def write_late(daily, weekly=False):
    """Each day's cases come in over eight days. The file is drawn on the last day."""
    rng, dates = np.random.default_rng(0), pd.date_range("2030-01-07", periods=len(daily))
    rows = [
        (date - pd.Timedelta(days=date.weekday() * weekly), date + pd.Timedelta(days=delay), count)
        for date, mean in zip(dates, daily, strict=True)
        for delay, count in enumerate(rng.poisson(mean * np.array([3, 12, 22, 25, 19, 11, 6, 2]) / 100))
    ]
    table = pd.DataFrame(rows, columns=["date", "reported", "n"]).query("reported <= @dates.max()")
    table.groupby(["date", "reported"]).n.sum().reset_index().to_csv("in.csv", index=False)


def week_ahead(*overrides):
    return np.median(fit(*overrides, "forecast.ahead=7").forecast["new_I"].sum(axis=1))


class Flat(Estimator):
    """A third party's forecaster, which knows nothing of late reports."""

    name, needs = "flat", Needs(model=False)

    def fit(self, problem, rng):
        counts = problem.observations.values["new_I"]
        level = counts[np.isfinite(counts)][-3:].mean()
        return Estimate(forecast={"new_I": rng.poisson(level, (200, problem.horizon.times.size))})


def returning(estimate, needs=None):
    class Given(Estimator):
        name = "given"

        def fit(self, problem, rng):
            return estimate(problem)

    Given.needs = needs or Needs(model=False)
    return Given


def test_the_answer_compares_a_forecast_with_the_last_week_as_completed(run):
    write_late([300] * 85)
    said = repr(run(*LATE, "estimator=ensemble", "forecast.ahead=7"))
    completed = said.partition("once all reports are in, about ")[2].partition(".")[0]
    assert float(completed.replace(",", "")) == pytest.approx(2100, rel=0.06)


def test_a_members_forecast_does_not_depend_on_the_others():
    write_late([300] * 85)
    renewal = "{name:renewal,generation_interval:{mean:5,sd:3},weight:1e6}"
    alone, beside = (
        fit(
            *LATE,
            *MODEL,
            "estimator=ensemble",
            "estimator.trials=0",
            "forecast.ahead=7",
            f"estimator.members={m}",
        )
        for m in (f"[{renewal}]", f"[gauss_newton,{renewal}]")
    )
    np.testing.assert_array_equal(*(np.sort(each.forecast["new_I"], axis=0) for each in (alone, beside)))
    assert np.median(beside.forecast["new_I"].sum(axis=1)) == pytest.approx(2100, rel=0.1)


def test_a_third_partys_forecaster_gets_usable_counts(install):
    install("estimator", Flat)
    write_late([300] * 85)
    assert week_ahead(*LATE, "estimator=flat") == pytest.approx(2100, rel=0.1)
    write([300] * 30 + [0, 0], freq="7D")
    assert week_ahead(*FILE, "estimator=flat") == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize("needs", [Needs(model=False, reports=True), Needs(model=False)])
def test_a_method_that_declares_or_reads_the_reports_gets_the_counts_as_reported(install, needs):
    def last_values(posed):
        data = posed.observations
        return Estimate({"gap": data.values["new_I"][-1] - data.reports["new_I"][-1, 0]})

    install("estimator", returning(last_values, needs))
    write_late([300] * 85)
    assert fit(*LATE, "estimator=given").parameters == {"gap": 0}


@pytest.mark.parametrize("member", ["mle", "{name:nuts,ess:100}", "{name:kalman,intervals:wald}"])
def test_a_model_can_be_a_member(member):
    write(np.random.default_rng(0).poisson(200 * np.exp(0.01 * np.arange(50))))
    found = fit(
        *FILE, *MODEL, "estimator=ensemble", f"estimator.members=[trend,{member}]", "forecast.ahead=7"
    )
    assert "member_left_out" not in [remark.kind for remark in found.remarks]
    assert np.median(found.forecast["new_I"][:, 0]) == pytest.approx(200 * np.exp(0.5), rel=0.1)


@pytest.mark.parametrize("name", ["robust", "ols"])
def test_any_fit_with_a_covariance_forecasts(install, name):
    class Robust(Estimator):
        name = "robust"

        def fit(self, problem, rng):
            return stats.maximise(stats.Likelihood(problem, "student_t"), profiles=False).estimate()

    install("estimator", Robust)
    outcome = score(
        f"estimator={name}", "noise=gaussian", "noise.level=1", "data.end=40", "forecast.days=7"
    ).outcome
    low, middle, high = np.quantile(outcome.fits[0].estimate.forecast["I"], [0.025, 0.5, 0.975], axis=0)
    truth = outcome.dataset.observations.values["I"][-7:]
    assert middle == pytest.approx(truth, rel=0.1)
    assert ((low < truth) & (truth < high)).all()


def test_a_nowcaster_a_generator_and_a_metric_of_nowcasts_meet_in_a_backtest(install, run):
    class Steady(episweep.DataGenerator):
        name = "steady"

        def generate(self, system, rng):
            return episweep.Dataset(Observations(np.arange(80.0), {"new_I": np.full(80, 300.0)}))

    class LastRow(episweep.Metric):
        name = "last_row"

        def compute(self, outcome):
            (only,), row = outcome.fits, outcome.problem.observations.times.size - 1
            return {"last_row": only.final["new_I"][row] - np.median(only.estimate.nowcast["new_I"][:, -1])}

    nowcaster = returning(
        lambda _: Estimate(nowcast={"new_I": np.full((9, 2), 300.0)}), Needs(model=False, reports=True)
    )
    for group, stage in (("data", Steady), ("metric", LastRow), ("estimator", nowcaster)):
        install(group, stage)
    study = run("data=steady", "noise=late_reports", "estimator=given", "forecast.origins=[40,50]")
    assert set(study.forecasts.groupby("cell").time.max()) == {40, 50}
    last = study.forecasts.groupby("cell")["observed"].last()
    errors = study.metrics.query("metric == 'last_row'").set_index("cell").value
    assert (errors == last[errors.index] - 300).all()
    assert last.between(200, 400).all()
    assert "Nowcasts\nBacktest over 2 origins" in repr(study)


def test_the_forecast_of_no_change_starts_from_completed_counts(install):
    install("estimator", Flat)
    write_late([300] * 85)
    metrics = score(*LATE, "estimator=flat", "forecast.ahead=7", "data.as_of=2030-03-10").metrics
    assert 0.3 < metrics["relative_wis"] < 3


def test_check_fails_a_forecaster_with_one_sample_and_its_days_reversed():
    class Backwards(Estimator):
        name, needs = "backwards", Needs(model=False, horizon=True)

        def fit(self, problem, rng):
            data = problem.observations
            line = np.polyfit(data.times[-20:], np.log(data.values["new_I"][-20:]), 1)
            return Estimate(forecast={"new_I": np.exp(np.polyval(line, problem.horizon.times))[None, ::-1]})

    for check, reason in (("forecast_width", "no width"), ("forecast_shape", "falls where the counts rise")):
        with pytest.raises(AssertionError, match=reason):
            check_estimator(Backwards(), check)


@pytest.mark.parametrize(("freq", "expected"), [("MS", "02-01 03-01 04-01"), ("ME", "02-29 03-31 04-30")])
def test_months_follow_the_calendar_and_are_scored(run, freq, expected):
    dates = pd.date_range("2029-01-01", "2032-04-30", freq=freq)
    write(100 * dates.days_in_month, dates[0], freq)
    dated = f"data.dated={'start' if freq == 'MS' else 'end'}"
    study = run(*FILE, dated, "estimator=trend", "forecast.ahead=92", f"data.as_of={dates[-4]:%Y-%m-%d}")
    medians = study.forecasts.query("quantile == 0.5")
    assert " ".join(medians.date.str[5:]) == expected
    assert list(medians.observed) == [2900, 3100, 3000]
    assert list(medians.value) == pytest.approx([2900, 3100, 3000], rel=0.01)


def test_a_week_that_is_dated_by_its_start_is_exported_by_its_end(run, cli):
    write([200] * 30, "2024-09-01", "7D")
    study = run(*FILE, "data.dated=start", "estimator=trend", "forecast.ahead=28")
    assert cli("export", study.output)[0] == 0
    (path,) = study.output.glob("model-output/*/*.csv")
    assert pd.read_csv(path).query("horizon == 0").target_end_date.unique().tolist() == ["2025-04-05"]


@pytest.mark.parametrize("settings", [["estimator=ensemble"], ["estimator=mle", *MODEL]])
def test_zeros_at_the_end_are_not_reported_yet_for_every_method(settings):
    write([*np.random.default_rng(0).poisson(300, 38), 0, 0], freq="7D")
    assert week_ahead(*FILE, *settings) == pytest.approx(300, rel=0.15)


def test_a_week_that_is_known_only_to_wednesday_is_compared_with_other_wednesdays():
    daily = 40 * np.exp(0.02 * np.arange(91))
    write_late(daily[:87], weekly=True)
    settings = (*LATE, "data.dated=start")
    last = fit(*settings, "estimator=nowcast").nowcast["new_I"][:, -1]
    assert np.median(last) == pytest.approx(daily[-7:].sum(), rel=0.15)
    assert fit(*settings, "estimator=renewal", INTERVAL).parameters["Rt_last"] == pytest.approx(1.1, abs=0.08)


def test_two_days_of_a_line_list_do_not_count_as_a_week():
    pd.DataFrame({"date": pd.date_range("2030-01-07", periods=58).repeat(30)}).to_csv("in.csv", index=False)
    found = fit(*FILE, "data.line_list=true", "data.interval=7", "estimator=renewal", INTERVAL)
    assert found.parameters["Rt_last"] == pytest.approx(1.0, abs=0.03)


def test_weekly_counts_in_daily_rows_are_forecast_and_scored_by_the_week(run):
    weeks = np.round(200 * 1.11 ** np.arange(18))
    write(np.where(np.arange(126) % 7 == 6, weeks.repeat(7), np.nan))
    settings = (
        *FILE,
        "data.gaps=accumulate",
        "estimator=ensemble",
        "forecast.ahead=14",
        "data.as_of=2030-04-28",
    )
    medians = run(*settings, "estimator.pretrained=0").forecasts.query("quantile == 0.5")
    assert list(medians.observed) == list(weeks[-2:])
    assert medians.value.iloc[0] == pytest.approx(weeks[-2], rel=0.06)
    # The network expects growth to fade in spring, however the weeks are written.
    from_days = fit(*settings).forecast["new_I"]
    write(weeks[:-2], start="2030-01-13", freq="7D")
    from_weeks = fit(*FILE, "estimator=ensemble", "forecast.ahead=14").forecast["new_I"]
    assert np.sort(from_days, axis=0) == pytest.approx(np.sort(from_weeks, axis=0))


def test_a_members_warning_reaches_the_user():
    write([7, 9, 8, 11])
    assert "few_rows" in [
        remark.kind for remark in fit(*FILE, "estimator=ensemble", "forecast.ahead=7").remarks
    ]


def test_days_that_usually_go_without_a_report_are_forecast_so():
    write(np.tile([300, 100, 100, 100, 100, 0, 0], 10))
    samples = fit(*FILE, "estimator=trend", "forecast.ahead=7").forecast["new_I"]
    assert np.median(samples, axis=0) == pytest.approx([300, 100, 100, 100, 100, 0, 0], rel=0.05)


def test_the_caution_follows_a_remarks_kind_and_not_its_words(run, install):
    write(np.random.default_rng(0).negative_binomial(5, 0.01, 60))
    study = run(*FILE, "estimator=cori", INTERVAL)
    assert "less certain than its intervals" in repr(study)
    assert "narrow_intervals" in study.results.remarks[0].split()


def test_message_and_remarks_follow_each_other():
    first = Remark("misfit", "it misses", "add a phase")
    estimate = pickle.loads(pickle.dumps(Estimate(message="mine", remarks=[first])))
    assert estimate.message == "mine; it misses (add a phase)"
    longer = dataclasses.replace(estimate, message=f"{estimate.message}; more")
    assert [remark.kind for remark in longer.remarks] == ["note", "misfit", "note"]
    assert dataclasses.replace(estimate, remarks=[first]).message == first
    assert dataclasses.replace(estimate, message="").remarks == ()
    assert Estimate(message=estimate.message).remarks[1].advice == "add a phase"


def test_a_fit_is_stored_whatever_happens_to_the_terminal():
    write([5, 9, 7, 8] * 5, area="Łódzkie")
    command = [
        *COMMAND,
        *FILE,
        "data.region_column=area",
        "estimator=cori",
        INTERVAL,
        "tracking.enabled=false",
    ]
    reader, writer = os.pipe()
    os.close(reader)
    assert subprocess.run([*command, "output=out"], stdout=writer, stderr=writer).returncode == 0
    os.close(writer)
    assert Path("out/report.html").exists()
    write([5, 9, 7, 8] * 5 + [3], area="Łódzkie")
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*command, "output=Łódź"], env=narrow, capture_output=True, encoding="cp1252")
    assert (done.returncode, "\\u0141ód" in done.stdout) == (0, True), done.stderr


ABSURD = {
    "implausible_rt": lambda posed: Estimate(
        curves={"Rt": Curve(posed.observations.times, np.full(60, 0.7))}
    ),
    "implausible_forecast": lambda _: Estimate(forecast={"new_I": np.full((9, 7), 8e7)}),
    "implausible_nowcast": lambda _: Estimate(nowcast={"new_I": np.full((9, 3), 8e7)}),
}


@pytest.mark.parametrize("kind", ABSURD)
def test_an_absurd_answer_is_named_first_and_not_put_into_a_sentence(run, install, kind):
    install("estimator", returning(ABSURD[kind]))
    write(np.round(20 * np.exp(0.07 * np.arange(60))))
    study = run(*FILE, "estimator=given", "forecast.ahead=7")
    assert study.results.remarks[0].split()[0] == kind
    answers = study._cells()[0][1].answers
    assert len(answers) == 1
    assert answers[0].startswith("Do not rely on this result")


def test_a_forecast_near_zero_or_past_the_population_is_absurd(install):
    write([300] * 40)
    for value, words in ((1.0, "out of all reach"), (2000.0, "past the population")):
        install("estimator", returning(lambda _, x=value: Estimate(forecast={"new_I": np.full((9, 7), x)})))
        assert words in fit(*FILE, "model.population=1500", "estimator=given", "forecast.ahead=7").message


def test_a_negative_compartment_and_an_interval_past_its_bounds_are_named(install):
    Path("m.yaml").write_text("{compartments: [A, B], parameters: [k], flows: [{from: A, to: B, rate: k}]}")
    drained = fit("model.path=m.yaml", "model.population=100", "model.initial.B=1", "data.truth.k=2")
    assert "A is below zero from time 50 on" in drained.message
    wide = Estimate({"beta": 0.25, "gamma": 0.1}, intervals={"beta": (-1, 1)})
    install("estimator", returning(lambda _: wide, Needs()))
    assert fit("estimator=given").remarks[0].kind == "interval_beyond_bounds"


@given(st.lists(st.sampled_from([0, 0, 3, 40, 50, 60, 900]), min_size=3, max_size=40), st.booleans())
def test_usable_counts_invent_no_cases_and_are_usable_as_they_are(counts, is_total):
    name, values = ("cum_I", np.cumsum(counts)) if is_total else ("new_I", counts)
    posed = dataclasses.replace(
        problem("data.end=3"), observations=Observations(np.arange(len(counts)), {name: values})
    )
    once = surveillance.usable_counts(posed).problem
    data = once.with_increments().observations
    for (begin, end), count in zip(data.periods.astype(int), data.values["new_I"], strict=True):
        assert np.isnan(count) or count == sum(counts[begin + 1 : end + 1])
    np.testing.assert_array_equal(
        surveillance.usable_counts(once).problem.observations.values[name], once.observations.values[name]
    )


def test_weekday_factors_find_a_rhythm_that_changes_and_invent_none():
    rng, weeks = (
        np.random.default_rng(0),
        np.array([[1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5], [0.5, 1.5, 1, 1, 1, 1, 1]]),
    )
    rhythm = np.concatenate([np.tile(week, 20) for week in weeks])
    counts = rng.poisson(2000 * rhythm * np.exp(np.sin(np.arange(280) / 30)))
    for from_the_past in (False, True):
        factors = surveillance.weekday_factors(counts, from_the_past=from_the_past)
        assert factors[[98, 273]] == pytest.approx(weeks, abs=0.05)
    assert np.mean(surveillance.weekday_factors(rng.negative_binomial(10, 0.1, (20, 280))) == 1) > 0.97


def test_the_particle_filter_takes_a_likelihood_of_ones_own():
    from episweep.stochastic import ParticleFilter

    class Own(type(stats.family("negative_binomial"))):
        def log_density(self, y, mean, dispersion):
            return super().log_density(y, np.maximum(mean, 0) + 1e-6, dispersion) + 1

    posed = problem("data.observe=[new_I]", "noise=poisson", "data.end=20")
    compiled, own = (
        ParticleFilter(stats.Likelihood(posed, family), 0.5).run(
            [0.25, 0.1, 30], 256, np.random.default_rng(0)
        )
        for family in ("negative_binomial", Own())
    )
    assert own.log_likelihoods == pytest.approx(compiled.log_likelihoods + 1, abs=1e-6)
