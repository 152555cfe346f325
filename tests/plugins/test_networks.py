import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from episweep import create_estimator
from episweep_plugins.estimators.neural._inverse import InverseProblem
from helpers import cell, fit, problem, score

# EPISWEEP_TEST_SEEDS=10 gives the figures in the manual.
SEEDS = int(os.environ.get("EPISWEEP_TEST_SEEDS", 1))
STUDY_1 = ("experiment=finite_differences", "estimator=pinn", "data.integrator=accurate")
RT = "experiment=reproduction_number"


def worst_error(*overrides):
    outcome = score(*overrides, f"replicates={SEEDS}", "metrics=[]").outcome
    assert len(outcome.ok) == SEEDS
    worst = max(
        np.abs(outcome.estimates[name] / outcome.truth[name] - 1).max() for name in outcome.problem.unknowns
    )
    print(f"worst relative error {worst:.1e}: {' '.join(overrides)}")
    return worst


@pytest.mark.parametrize(
    ("activation", "depth", "squash"), [("tanh", 2, False), ("sin", 1, True), ("softplus", 3, False)]
)
@pytest.mark.parametrize(
    "overrides",
    [
        ("model=seir", "lockdown.window=[20,40]", "fit.also=[E_0]", "data.observe=[I,R]"),
        ("experiment=oscillator", "fit.also=[v_0]"),
    ],
)
def test_written_out_jacobians_agree_with_autograd(activation, depth, squash, overrides):
    options = create_estimator("pinn", activation=activation, depth=depth, collocation=10)
    task = InverseProblem(problem(*overrides, "data.points=9"), options, squash, 4)
    rng = np.random.default_rng(0)
    weights = task.initial_weights(rng, True)
    weights = weights + 0.01 * torch.tensor(rng.normal(size=len(weights)))
    for _, term in [*task.terms(0.5, True), *task.terms(0.5, False)]:
        reference = torch.autograd.functional.jacobian(lambda w, term=term: term(w)[0], weights)
        torch.testing.assert_close(
            term(weights)[1](), reference, rtol=1e-8, atol=1e-10 * float(reference.abs().max())
        )
    at = np.array([0.3, 0.3 + 1e-6])
    done = task.network.forward(weights, task.network.inputs(at))
    np.testing.assert_allclose(done.rate.mean(0), done.value.diff(dim=0)[0] / 1e-6, rtol=1e-4, atol=1e-8)


def test_study_one():
    assert worst_error(*STUDY_1) < 1e-4


@pytest.mark.parametrize(("observe", "within"), [("[S,I,R]", 0.002), ("[I]", 0.01)])
@pytest.mark.parametrize(
    ("gamma", "beta", "end"),
    [(0.35, 0.5, 200), (0.25, 0.5, 200), (0.45, 0.5, 400), (0.35, 0.4, 400), (0.35, 0.6, 200)],
)
def test_the_dinn_settings(observe, within, gamma, beta, end):
    assert (
        worst_error(
            "experiment=dinn",
            f"data.truth.gamma={gamma}",
            f"data.truth.beta={beta}",
            f"data.end={end}",
            f"data.observe={observe}",
        )
        < within
    )


def test_the_oscillator_and_sirc():
    assert worst_error("experiment=oscillator") < 0.005
    assert worst_error("experiment=sirc", "estimator=pinn", "noise=none", "data.integrator=accurate") < 0.02


@pytest.mark.slow
def test_a_noisy_lockdown_is_near_gauss_newton():
    ours, reference = (
        score("experiment=lockdown", f"estimator={name}", f"replicates={6 * SEEDS}").metrics
        for name in ("pinn", "gauss_newton")
    )
    print(f"RMSE of f over that of gauss_newton: {ours['rmse.f'] / reference['rmse.f']:.2f}")
    assert ours["failure_rate"] == 0 and ours["rmse.f"] <= 2 * reference["rmse.f"]


def test_gaps_uneven_times_and_an_unknown_initial_state():
    times = np.append(0, np.sort(np.random.default_rng(1).uniform(3, 90, 40)))
    posed = problem(
        f"data.times={times.tolist()}", "data.observe=[I,R]", "fit.also=[I_0]", "fit.start.I_0=40"
    )
    values = {
        name: np.where(np.arange(41) % (3 + k) == 0, np.nan, x)
        for k, (name, x) in enumerate(posed.observations.values.items())
    }
    found = create_estimator("dinn").fit(
        posed._replicate(posed.observations.with_values(values), posed.start), np.random.default_rng(0)
    )
    assert found.parameters == pytest.approx({"beta": 0.25, "gamma": 0.1, "I_0": 10}, rel=1e-3)


@pytest.mark.parametrize("estimator", ["pinn", "dinn"])
def test_bounds_hold(estimator):
    found = fit(f"estimator={estimator}", "fit.bounds.beta=[0.1,0.2]", "estimator.steps=40")
    assert 0.1 <= min(found.traces["beta"]) <= max(found.traces["beta"]) <= 0.2 + 1e-12


@pytest.mark.parametrize("option", ["optimiser:adam", "optimiser:adam,scheduler:plateau", "optimiser:lbfgs"])
def test_the_other_optimisers_learn(option):
    found = fit(*STUDY_1, f"estimator={{{option},steps:1000}}")
    assert found.parameters["beta"] == pytest.approx(0.25, rel=0.03)
    assert {"loss_data", "loss_physics", "loss_initial", "beta", "gamma"} <= found.traces.keys()


@pytest.mark.parametrize("option", ["steps:4", "optimiser:adam,steps:50,learning_rate:1000"])
def test_a_failed_training_is_admitted(option):
    found = fit("experiment=lockdown", "estimator=pinn", f"estimator={{{option}}}")
    assert found.status == "not_converged" and "estimator.steps" in found.message


def test_a_model_that_cannot_be_identified_says_so():
    assert "not identifiable" in fit("experiment=oscillator", "fit.fixed={m:null,k:null}").message


def test_an_ensemble_gives_a_spread_and_no_interval(run):
    study = run(*STUDY_1, "estimator.ensemble=3")
    beta = study.results.set_index("parameter").loc["beta"]
    assert 0 < beta.spread < 1e-4 and np.isnan(beta.lower) and "not a 95% interval" in beta.message
    assert study.series.query("name == 'I'").spread.notna().all()


@pytest.mark.parametrize("form", ["joint", "split"])
@pytest.mark.parametrize("observe", ["I", "new_I", "cum_I"])
def test_rt_over_two_waves(form, observe):
    for noise, within in [("none", 0.02), ("proportional", 0.10)][: 1 if observe == "cum_I" else 2]:
        outcome = score(
            RT, f"estimator.form={form}", f"data.observe=[{observe}]", f"noise={noise}", f"replicates={SEEDS}"
        ).outcome
        times = np.arange(5, 206)
        truth = 1 + 0.6 * np.cos(2 * np.pi * times / 120) * np.exp(-times / 400)
        worst = max(np.abs(each.estimate.curves["Rt"].values[times] - truth).mean() for each in outcome.fits)
        print(f"worst mean absolute error {worst:.1e}: {form} {observe} {noise}")
        assert len(outcome.ok) == SEEDS and worst < within


def test_rt_does_not_chase_noise():
    found = fit(RT, "data.truth.Rt=1.1", "noise=proportional", "noise.level=0.2")
    assert np.abs(found.curves["Rt"].values - 1.1).max() < 0.1


def test_rt_pinn_asks_for_gamma():
    assert "fit.fixed.gamma" in cell(RT, "fit.fixed.gamma=null").unmet


def test_torch_is_not_loaded_for_other_methods():
    script = "import sys, episweep; episweep.run('tracking.enabled=false'); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
