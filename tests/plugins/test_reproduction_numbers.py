import numpy as np
import pandas as pd
import pytest
from scipy import stats

from episweep import Curve, Estimate, Estimator, Needs
from episweep_plugins.estimators.renewal._banded import Posterior
from helpers import cell, fit

GENERATION = [0, 0.1, 0.25, 0.3, 0.2, 0.1, 0.05]


def renewal_process(rt, size=None, seed=0):
    rng, counts = np.random.default_rng(seed), [200.0] * 7
    for value in rt[7:]:
        mean = value * np.dot(counts[:-7:-1], GENERATION[1:])
        counts.append(mean if size is None else float(rng.poisson(mean * rng.gamma(size, 1 / size))))
    return np.array(counts)


def estimate(estimator, counts, step=1, *overrides):
    pd.DataFrame(
        {"date": pd.date_range("2020-01-06", periods=len(counts), freq=f"{step}D"), "cases": counts}
    ).to_csv("in.csv", index=False)
    return fit(
        "data=file",
        "data.path=in.csv",
        "data.observe.new_I=cases",
        f"estimator={estimator}",
        f"estimator.generation_interval={GENERATION}",
        *overrides,
    )


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_cori_matches_epiestim(run, real_data, kind):
    interval = real_data / "Flu2009_si.csv" if kind == "nonparametric" else "{mean:2.6,sd:1.5}"
    study = run(
        "data=file",
        f"data.path={real_data}/Flu2009_incidence.csv",
        "data.time=dates",
        "++data.observe.new_I=I",
        "estimator=cori",
        f"estimator.generation_interval={interval}",
    )
    ours, expected = (
        study.series.query("name == 'Rt'"),
        pd.read_csv(real_data / f"Flu2009_expected_R_{kind}.csv"),
    )
    assert list(ours.date) == list(expected.date_end)
    np.testing.assert_allclose(
        ours[["estimate", "lower", "upper"]],
        expected[["Mean(R)", "Quantile.0.025(R)", "Quantile.0.975(R)"]],
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize(("column", "within"), [("incidence", 0.02), ("obs_incidence", 0.04)])
def test_renewal_on_the_gostic_file(real_data, column, within):
    path = real_data / "gostic_seir_true_rt.csv"
    rt = fit(
        "data=file",
        f"data.path={path}",
        "data.time=time",
        f"data.observe.new_I={column}",
        "estimator=renewal",
        f"estimator.generation_interval={real_data}/gostic_generation_interval.csv",
    ).curves["Rt"]
    assert (
        np.abs(rt.values[(rt.times >= 21) & (rt.times <= 280)] - pd.read_csv(path).true_rt[20:280]).mean()
        <= within
    )


def test_renewal_keeps_a_sharp_drop_and_covers():
    truth, covered = np.where(np.arange(90) < 40, 1.6, 0.7), []
    for seed in range(5):
        found = estimate("renewal", renewal_process(truth, 50, seed))
        rt = found.curves["Rt"]
        assert rt.values[rt.times == 38] > 1.4
        assert rt.values[rt.times == 41] < 0.85
        covered += list((rt.lower <= truth[1:]) & (truth[1:] <= rt.upper))[10:]
    assert np.mean(covered) > 0.92


def test_renewal_finds_the_noise_of_the_reports():
    means, rng = renewal_process(np.full(200, 1.03)), np.random.default_rng(0)
    assert 25 < estimate("renewal", rng.poisson(means * rng.gamma(50, 1 / 50, 200))).diagnostics["size"] < 100


@pytest.mark.parametrize("estimator", ["cori", "renewal"])
def test_weekly_counts_and_gaps_give_the_daily_answer(estimator):
    daily = renewal_process(np.full(140, 1.2))
    for counts, step in (
        (daily.reshape(-1, 7).sum(axis=1), 7),
        (np.where(np.arange(140) % 17 == 5, np.nan, daily), 1),
    ):
        rt = estimate(estimator, counts, step).curves["Rt"]
        assert rt.values[(rt.times > 30) & (rt.times < 130)] == pytest.approx(1.2, rel=0.015)


def test_renewal_does_not_take_a_weekend_for_a_change():
    counts = renewal_process(np.full(84, 1.1)) * np.tile([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5], 12)
    assert estimate("renewal", counts).curves["Rt"].values[20:] == pytest.approx(1.1, rel=0.02)


@pytest.mark.parametrize("estimator", ["cori", "renewal"])
def test_few_cases_and_the_last_days_are_flagged(estimator):
    rt = estimate(estimator, np.append(np.tile([1, 0, 1], 8), np.full(20, 30))).curves["Rt"]
    flags = dict(zip(rt.times, rt.flags, strict=True))
    assert (flags[15], flags[35], flags[40], flags[41], flags[43]) == (
        "few_cases",
        "",
        "",
        "recent",
        "recent",
    )


def test_unreported_last_days_are_pointed_out():
    found = estimate("renewal", np.append(np.full(60, 1000), [0, 0, 0]))
    assert "not reported yet" in found.message and found.parameters["Rt_last"] == pytest.approx(1, abs=0.01)


def test_week_numbers_are_not_taken_for_days():
    pd.DataFrame({"week": range(1, 21), "cases": range(50, 30, -1)}).to_csv("in.csv", index=False)
    assert (
        "not weeks"
        in cell(
            "data=file",
            "data.path=in.csv",
            "data.observe.new_I=cases",
            "estimator=cori",
            "estimator.generation_interval=[0,1]",
        ).unmet
    )


@pytest.mark.parametrize(("days", "step"), [(91, 1), (91, 7), (280, 1)])
def test_a_delay_dates_rt_by_infection(days, step):
    delay = stats.poisson(7).pmf(np.arange(25))
    truth = np.where(np.arange(days + 25) % 140 < 75, 1.25, 0.75)
    means = np.convolve(renewal_process(truth), delay)[25 : days + 25]
    counts = np.random.default_rng(0).poisson(means).reshape(-1, step).sum(axis=1)
    found = estimate("renewal", counts, step, f"reporting.delay={(delay / delay.sum()).tolist()}")
    rt = found.curves["Rt"]
    truth = truth[25 + step - 1 + rt.times.astype(int)]
    assert "by date of infection" in found.message
    assert np.mean(np.abs(rt.values - truth) < 0.05) > 0.9
    assert np.mean((rt.lower <= truth) & (truth <= rt.upper)) > 0.88
    widths = np.log(rt.upper / rt.lower)
    assert widths[-1] > 3 * np.median(widths)


def test_the_banded_posterior_is_that_of_dense_least_squares():
    rng, size, width = np.random.default_rng(0), 30, 6
    firsts = np.tile(np.arange(size - width + 1), 3)
    rows, targets, precisions = rng.normal(size=(75, width)), rng.normal(size=75), rng.uniform(1, 2, 75)
    design = np.array(
        [np.roll(np.pad(row, (0, size - width)), first) for row, first in zip(rows, firsts, strict=True)]
    )
    covariance = np.linalg.inv(design.T * precisions @ design)
    posterior = Posterior(rows, firsts, targets, precisions, size)
    means, variances = posterior.moments(rows, firsts)
    np.testing.assert_allclose(means, design @ covariance @ design.T @ (precisions * targets))
    np.testing.assert_allclose(variances, np.diag(design @ covariance @ design.T))
    draws = posterior.last_deviations(8, 40_000, rng)
    np.testing.assert_allclose(np.cov(draws.T), covariance[-8:, -8:], atol=0.03 * covariance[-8:, -8:].max())


def test_two_report_days_a_week_leave_rt_as_it_is():
    counts = np.random.default_rng(0).poisson(10 * renewal_process(np.full(300, 0.98)))
    is_reported = (np.arange(300) < 150) | np.isin(np.arange(300) % 7, (1, 2))
    rt = estimate("renewal", np.diff(np.maximum.accumulate(counts.cumsum() * is_reported), prepend=0)).curves[
        "Rt"
    ]
    assert rt.values[(rt.times > 150) & (rt.times < 285)] == pytest.approx(0.98, abs=0.03)
    assert ((rt.lower < 0.98) & (rt.upper > 0.98))[rt.times > 150].all()


def test_one_day_does_not_settle_a_trend_and_is_named():
    found = estimate("renewal", np.append(np.random.default_rng(0).poisson(3, 60), [3, 0, 0, 1, 24]))
    assert found.intervals["Rt_last"][0] < 1
    assert found.parameters["Rt_last"] < 1.5
    assert "the count of 2020-03-10, 24, is far from those before it" in found.message


def test_a_forecast_from_a_new_flare_up_stays_within_the_population():
    counts = np.concatenate(
        [np.round(170 * np.exp(-(np.linspace(-4, 8, 100) ** 2) / 6)), 1.25 ** np.arange(18) // 1]
    )
    found = estimate("renewal", counts, 1, "forecast.ahead=28", "model.population=1.5e6")
    assert np.quantile(found.forecast["new_I"][:, -7:].sum(axis=1), 0.975) < 150_000
    assert not [remark for remark in found.remarks if remark.kind.startswith("implausible")]


def test_a_region_without_cases_is_skipped(cli):
    days = pd.date_range("2030-01-01", periods=40)
    table = pd.concat(pd.DataFrame({"date": days, "area": area, "n": n}) for area, n in (("A", 50), ("B", 0)))
    table.to_csv("in.csv", index=False)
    settings = (
        "data.path=in.csv data.observe.new_I=n data.region_column=area data.region=all tracking.enabled=false"
    )
    status, said = cli(*settings.split(), "estimator=renewal", f"estimator.generation_interval={GENERATION}")
    assert status == 0
    assert "every value is 0" in said


@pytest.mark.parametrize(
    ("rt", "words"),
    [(1.3, "was growing"), (1.1, "likely growing"), (1.0, "had no clear trend"), (0.9, "likely shr")],
)
def test_the_trend_has_five_grades_and_a_forecast_against_it_is_pointed_out(run, install, rt, words):
    class Given(Estimator):
        name, needs = "given", Needs(model=False)

        def fit(self, problem, rng):
            last = Curve(problem.observations.times[-1:], *np.array([[rt], [rt / 1.2], [rt * 1.2]]))
            return Estimate(curves={"Rt": last}, forecast={"new_I": rng.poisson(80, (99, 7))})

    install("estimator", Given)
    pd.DataFrame({"date": pd.date_range("2030-01-01", periods=40), "n": 100}).to_csv("in.csv", index=False)
    said = repr(run("data.path=in.csv", "data.observe.new_I=n", "estimator=given", "forecast.ahead=7"))
    assert words in said
    assert ("So the forecast is lower, although" in said) == (rt > 1)


@pytest.mark.parametrize("fault", ["missed_days", "two_report_days", "backlogs", "change_of_rhythm"])
def test_reporting_faults_move_cases_and_lose_none(fault):
    study = cell(
        "data.observe=[new_I]",
        "model.population=1e6",
        "data.end=300",
        "noise=reporting_faults",
        "noise.level=0",
        f"noise.fault={fault}",
    )
    means, counts = (each.values["new_I"][1:] for each in (study.dataset.observations, study.noisy(0)[0]))
    assert counts.sum() == pytest.approx(means.sum(), rel=0.005)
    assert np.max(means.cumsum() - counts.cumsum()) > means.max() / 20
