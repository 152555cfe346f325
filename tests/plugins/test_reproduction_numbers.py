import numpy as np
import pandas as pd
import pytest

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


@pytest.mark.parametrize(("column", "within"), [("incidence", 0.025), ("obs_incidence", 0.07)])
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
        assert (
            rt.values[rt.times == 38] > 1.4
            and rt.values[rt.times == 41] < 0.85
            and 25 < found.diagnostics["size"] < 100
        )
        covered += list((rt.lower <= truth[1:]) & (truth[1:] <= rt.upper))[10:]
    assert np.mean(covered) > 0.92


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
