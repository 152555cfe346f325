import numpy as np
import pytest

from helpers import fit, problem, score

SIRC = "experiment=sirc"
TRUTH = {"nu": 14, "mu": 0.015, "beta": 2e-4, "epsilon": 1.2, "gamma": 0.05, "q": 0.8, "gamma_c": 0.03}
GAUSSIAN = ("noise=gaussian", "noise.level=7")


def median_errors(*overrides):
    metrics = score(SIRC, "replicates=200", "metrics=[accuracy]", *overrides).metrics
    return np.array([metrics[f"median_error.{name}"] for name in TRUTH]), metrics["coverage"]


@pytest.mark.parametrize("estimator", ["ols", "rls", "iv", "chain"])
def test_noise_free_euler_data_give_all_seven(estimator):
    found = fit(SIRC, "noise=none", f"estimator={estimator}")
    assert {name: found.parameters[name] for name in TRUTH} == pytest.approx(TRUTH, rel=1e-6)
    assert found.status == "ok" and TRUTH.keys() <= found.intervals.keys()


def test_errors_under_process_noise():
    errors, coverage = median_errors("estimator=ols")
    assert (
        errors <= 1.25 * np.array([0.053, 0.047, 0.071, 0.17, 0.042, 0.032, 0.071])
    ).all() and coverage > 0.9


@pytest.mark.slow
def test_instruments_remove_the_bias_of_observation_noise():
    (ols, _), (iv, coverage) = (
        median_errors("estimator=ols", *GAUSSIAN),
        median_errors("estimator=iv", *GAUSSIAN),
    )
    assert (ols <= 1.25 * np.array([0.24, 0.24, 0.084, 0.65, 0.15, 0.051, 0.25])).all()
    assert (iv <= 1.25 * np.array([0.008, 0.007, 0.010, 0.030, 0.005, 0.006, 0.009])).all()
    assert (5 * iv <= ols).all() and coverage > 0.9
    assert "estimator=iv" in fit(SIRC, "estimator=ols", *GAUSSIAN).message


def test_sums_of_equations():
    found = fit(SIRC, "estimator=ols", "noise=none", "estimator.equations=[S+I]", "data.observe=[S,I]")
    assert found.parameters == pytest.approx({"nu": 14, "mu": 0.015, "gamma": 0.05})
    fits = score(SIRC, "estimator=ols", "estimator.equations=[S+I+C+R]", "replicates=20").outcome.fits
    assert all("determined: nu, mu" in f.estimate.message or f.undetermined == ("nu", "mu") for f in fits)


@pytest.mark.parametrize("forgetting", [1, 0.97])
def test_rls_is_the_textbook_recursion(forgetting):
    overrides = ("noise=flow_multiplicative", "noise.level=0.1")
    s, i, r = problem(*overrides).observations.values.values()
    x = np.array([[-s * i / 1000, 0 * i], [s * i / 1000, -i], [0 * i, i]]).transpose(2, 0, 1)[:-1]
    y = np.diff([s, i, r]).T
    inverse = np.linalg.inv(np.einsum("sek,sel->kl", x[:29], x[:29]))
    path = [inverse @ np.einsum("sek,se->k", x[:29], y[:29])]
    for rows, target in zip(x[29:], y[29:], strict=True):
        gain = inverse @ rows.T @ np.linalg.inv(forgetting * np.eye(3) + rows @ inverse @ rows.T)
        path.append(path[-1] + gain @ (target - rows @ path[-1]))
        inverse = (inverse - gain @ rows @ inverse) / forgetting
    found = fit(*overrides, "estimator=rls", f"estimator.forgetting={forgetting}")
    np.testing.assert_allclose(
        np.column_stack([found.curves["beta"].values, found.curves["gamma"].values]), path, rtol=1e-8
    )
    assert [found.parameters["beta"], found.parameters["gamma"]] == pytest.approx(path[-1])


def test_rls_without_forgetting_ends_at_ols():
    assert fit(SIRC, "estimator=rls").parameters == pytest.approx(fit(SIRC, "estimator=ols").parameters)
    assert fit(SIRC, "estimator=rls", "estimator.forgetting=schedule").parameters["beta"] == pytest.approx(
        2e-4, rel=0.4
    )


@pytest.mark.parametrize("known", ["true", "false"])
def test_rls_follows_a_halving_of_beta(known):
    halved = (
        "data.truth={beta:0.18,f:0.5}",
        "lockdown.window=[50,null]",
        f"lockdown.known={known}",
        "noise=flow_multiplicative",
        "noise.level=0.05",
    )
    path = fit(*halved, "estimator=rls", "estimator.forgetting=0.8").curves["beta"]
    assert path.values[path.times <= 50] == pytest.approx(0.18, rel=0.08)
    assert path.values[path.times >= 70] == pytest.approx(0.09, rel=0.08)


@pytest.mark.parametrize("forgetting", [0.01, 0.7])
def test_a_diverging_recursion_names_its_setting(forgetting):
    found = fit(SIRC, "estimator=rls", f"estimator.forgetting={forgetting}")
    assert found.status != "ok" and "estimator.forgetting" in found.message


@pytest.mark.parametrize("grid", ["{}", "{q:[0,1],gamma_c:[0,0.1]}"])
def test_bayes_grid_is_within_a_step_on_clean_data(grid):
    found = fit(SIRC, "estimator=bayes_grid", "noise=none", f"estimator.grid={grid}")
    assert all(
        abs(found.parameters[n] - TRUTH[n]) <= found.diagnostics[f"grid_step.{n}"] for n in ("q", "gamma_c")
    )


def test_bayes_grid_matches_the_conjugate_posterior():
    overrides = ("noise=state_additive", "noise.level=1", "data.end=30")
    _, i, r = problem(*overrides).observations.values.values()
    precision = i[:-1] @ i[:-1] / 9 + 0.002**-2
    mean = (i[:-1] @ np.diff(r) / 9 + 0.11 / 0.002**2) / precision
    found = fit(
        *overrides, "estimator=bayes_grid", "estimator={equations:[R],noise_sd:3,prior:{gamma:[0.11,0.002]}}"
    )
    assert found.diagnostics["posterior_mean.gamma"] == pytest.approx(mean, rel=1e-6)
    assert found.intervals["gamma"] == pytest.approx(
        mean + np.array([-1.96, 1.96]) / np.sqrt(precision), rel=2e-4
    )


def test_a_posterior_at_the_edge_of_its_grid_says_so():
    found = fit(SIRC, "estimator=bayes_grid", "estimator.grid={q:[0,0.05]}")
    assert found.status == "not_converged" and "estimator.grid" in found.message


def test_a_chain_carries_uncertainty_forward():
    chained = fit(SIRC, "estimator=chain", "estimator.steps=[{name:ols,keep:[nu,gamma]},{name:ols}]")
    fixed = {name: chained.parameters[name] for name in ("nu", "gamma")}
    second = fit(SIRC, "estimator=ols", *(f"fit.fixed.{name}={value!r}" for name, value in fixed.items()))
    assert chained.parameters["mu"] == pytest.approx(second.parameters["mu"])
    assert np.ptp(chained.intervals["mu"]) > 2 * np.ptp(second.intervals["mu"])
