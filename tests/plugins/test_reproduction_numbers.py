import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from episweep_plugins.estimators.renewal._walk import LOG_RT, STEP, Walk, evidence_of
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


def test_the_walk_on_a_grid_is_the_hidden_markov_model_of_the_textbook():
    counts, exposure, size = np.array([30.0, 45, 0, 400, 38, 20, 11]), np.full(7, 28.0), 40.0
    distances = np.abs(np.subtract.outer(np.arange(LOG_RT.size), np.arange(LOG_RT.size)))
    moves = (
        0.9 * special.ive(distances, (0.05 / STEP) ** 2)
        + 0.1 * stats.laplace(0, 0.3).pdf(distances * STEP) * STEP
    )
    moves /= moves.sum(axis=1, keepdims=True)
    densities = stats.nbinom(size, size / (size + np.outer(exposure, np.exp(LOG_RT)))).pmf(counts[:, None])
    densities += 1e-7 * densities.max(axis=1, keepdims=True)
    prior = stats.norm(0.5).pdf(LOG_RT)
    forward, backward = [prior / prior.sum() * densities[0]], [np.ones(LOG_RT.size)]
    for row in range(1, 7):
        forward.append(forward[-1] @ moves * densities[row])
        backward.insert(0, moves @ (densities[-row] * backward[0]))
    walk, evidence = Walk(0.05, 0.1), evidence_of(counts, exposure, size)[0]
    assert walk.log_likelihoods(counts, exposure, size).sum() == pytest.approx(
        np.log(forward[-1].sum()), abs=1e-3
    )
    np.testing.assert_allclose(
        walk.smooth(walk.filter(evidence), evidence),
        np.multiply(forward, backward) / forward[-1].sum(),
        atol=1e-4,
    )
