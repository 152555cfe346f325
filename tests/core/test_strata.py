from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.integrate import solve_ivp

from episweep import ConfigError
from helpers import cell, central_differences, fit, problem, score

GROUPS = {"0-19": 2e5, "20-64": 5e5, "65+": 1e5}
NAMES = ["0_19", "20_64", "65plus"]
CONTACTS = np.array([[9.0, 4.0, 0.5], [1.6, 7.0, 1.0], [1.0, 5.0, 2.0]])
BETA, PEOPLE = np.array([0.03, 0.05, 0.08]), np.array(list(GROUPS.values()))
SEIR = {
    "compartments": ["S", "E", "I", "R"],
    "parameters": ["beta", "sigma", "gamma"],
    "definitions": {"force": "beta * I / N"},
    "flows": [
        {"from": "S", "to": "E", "rate": "force * S"},
        {"from": "E", "to": "I", "rate": "sigma * E"},
        {"from": "I", "to": "R", "rate": "gamma * I"},
    ],
    "lockdown": "beta",
    "derived": {"R0": "beta / gamma", "period": "1 / gamma"},
    "strata": {"groups": GROUPS, "contacts": "contacts.csv", "by_group": ["beta"]},
}
TRUTH = ",".join(f"beta_{name}:{beta}" for name, beta in zip(NAMES, BETA, strict=True))
MODEL = ("model.path=ages.yaml", "model.initial.I=80", "fit.fixed.sigma=0.3")
SIMULATED = (*MODEL, f"data.truth={{{TRUTH},gamma:0.25}}")


@pytest.fixture(autouse=True)
def files(empty_folder):
    Path("ages.yaml").write_text(yaml.safe_dump(SEIR, sort_keys=False))
    pd.DataFrame(CONTACTS, index=list(GROUPS), columns=list(GROUPS)).iloc[::-1, [1, 2, 0]].to_csv(
        "contacts.csv"
    )


def by_scipy():
    """(S, E, I and the inflow of I, groups, days)."""

    def slopes(t, y):
        s, e, i, _ = y.reshape(4, -1)
        new = BETA * s * (CONTACTS @ (i / PEOPLE))
        return np.concatenate([-new, new - 0.3 * e, 0.3 * e - 0.25 * i, 0.3 * e])

    seeds = 80 * PEOPLE / PEOPLE.sum()
    start = np.concatenate([PEOPLE - seeds, 0 * seeds, seeds, 0 * seeds])
    return solve_ivp(slopes, (0, 100), start, t_eval=range(101), rtol=1e-11, atol=1e-9).y.reshape(4, 3, -1)


def test_the_groups_and_their_sum_follow_scipy_and_rt_the_eigenvalue():
    outcome = score(*SIMULATED, "data.observe=[I_*,cum_I]", "metrics=[]").outcome
    values, (s, _, i, total) = outcome.dataset.observations.values, by_scipy()
    np.testing.assert_allclose([values[f"I_{name}"] for name in NAMES], i, rtol=1e-6)
    np.testing.assert_allclose(values["cum_I"], total.sum(axis=0), rtol=1e-6)

    def radius(susceptible):
        return np.linalg.eigvals((BETA * susceptible)[:, None] * CONTACTS / PEOPLE / 0.25).real.max()

    assert outcome.truth["R0"] == pytest.approx(radius(PEOPLE), rel=1e-9)
    np.testing.assert_allclose(outcome.true_curves["Rt"], list(map(radius, s.T)), rtol=1e-6)
    found = outcome.fits[0].estimate.parameters
    assert [found[name] for name in ("beta_65plus", "R0", "period")] == pytest.approx(
        [0.08, radius(PEOPLE), 4], 1e-4
    )


def test_forward_and_adjoint_gradients_match_differences():
    posed = problem(*SIMULATED, "data.observe=[new_I_0_19,I]", "fit.also=[I_0,N]", "lockdown.window=[30,50]")
    point = posed._vector({"gamma": 0.25, "I_0": 60, "N": 9e5, "f": 0.6} | {f"beta_{n}": 0.05 for n in NAMES})
    expected = central_differences(lambda x: posed.predict(x, 1e-12), point) * point
    np.testing.assert_allclose(
        posed.linearise(point)[1] * point, expected, atol=1e-5 * np.abs(expected).max()
    )
    weights = np.random.default_rng(0).random(len(expected))
    np.testing.assert_allclose(posed.pullback(point)[1](weights) * point, weights @ expected, rtol=1e-4)


def test_a_long_table_and_a_column_per_group_give_the_truth_and_its_seed():
    wide = pd.DataFrame(np.diff(by_scipy()[3]).T.round(), columns=list(GROUPS)).assign(day=range(1, 101))
    wide.melt("day", var_name="age", value_name="cases").to_csv("long.csv", index=False)
    wide.set_axis([*"abc", "day"], axis=1).to_csv("wide.csv", index=False)
    common = (*MODEL[::2], "data.time=day", "data.t0=0", "fit.also=[I_0]", "fit.fixed.gamma=0.25")
    long = fit(*common, "data.path=long.csv", "data.group_column=age", "data.observe.new_I=cases")
    columns = [f"data.observe.new_I_{name}={column}" for name, column in zip(NAMES, "abc", strict=True)]
    assert fit(*common, "data.path=wide.csv", *columns).parameters == pytest.approx(long.parameters)
    assert [long.parameters[name] for name in ("beta_0_19", "I_0")] == pytest.approx([0.03, 80], rel=0.005)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n", "2 rows of 2 numbers, but there are 3 groups"),
        ("1,2,3\n4,5\n7,8,9\n", "2 or 3 numbers"),
        (",a,b,c\na,1,2,3\nb,1,2,3\nc,1,2,3\n", "labelled a, b, c"),
        ("1,2,3\n4,-5,6\n7,8,9\n", "0 or more"),
        ("1,2,3\n4,x,6\n7,8,9\n", "'x'"),
        ("", "empty"),
    ],
)
def test_a_wrong_contact_matrix_is_refused(text, cause):
    Path("contacts.csv").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        cell(*SIMULATED)


def test_a_population_that_is_written_as_a_sum_is_refused():
    Path("ages.yaml").write_text(
        yaml.safe_dump(SEIR | {"definitions": {"force": "beta * I / (S + E + I + R)"}})
    )
    with pytest.raises(ConfigError, match="Write N"):
        cell(*SIMULATED)


def test_groups_that_mix_at_random_are_the_plain_model():
    strata = "model.strata={groups:{a:300,b:700},contacts:[[0.3,0.7],[0.3,0.7]]}"
    plain, split = (
        score("model=sird", "data.observe=[new_I,D]", "metrics=[]", *more).outcome for more in ([], [strata])
    )
    np.testing.assert_allclose(split.problem.observed, plain.problem.observed, rtol=1e-6, atol=1e-9)
    assert split.truth["R0"] == pytest.approx(plain.truth["R0"])
