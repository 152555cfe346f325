import ctypes
import pickle

import numpy as np
import pytest
import torch
import yaml

from episweep import ConfigError, Model, System
from episweep._models.model import derivation_of
from episweep._solver.native import Equations
from helpers import central_differences, fit, problem


def decay(rate, **more):
    return {
        "compartments": ["I", "E"],
        "parameters": ["gamma"],
        "flows": [{"from": "I", "to": "E", "rate": rate}],
        **more,
    }


@pytest.mark.parametrize(
    "rate",
    [
        "__import__('os').getcwd()",
        "I.real",
        "[gamma][0]",
        "gamma if I else 0",
        "'I'",
        "delta*I",
        "gamma*I/0",
        "9**9**9*gamma",
        "gamma *",
    ],
)
def test_only_arithmetic_is_read(rate):
    with pytest.raises(ConfigError, match="formula"):
        Model(decay(rate)).stoichiometry  # noqa: B018


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": [{"from": "X", "rate": "gamma"}]}, "Valid choices: I, E"),
        ({"parameters": ["gamma", "I"]}, "two meanings"),
        ({"parameters": ["gamma", "lambda"]}, "lambda_"),
        ({"parameters": ["gamma", "idle"]}, "in no rate"),
        ({"parameters": {"gamma": [2, 1]}}, "low to high"),
        ({"flow": []}, "Did you mean 'model.flows'"),
        ({"lockdown": "beta"}, "Valid choices: gamma"),
    ],
)
def test_a_wrong_declaration_is_explained(change, message):
    with pytest.raises(ConfigError, match=message):
        Model(decay("gamma*I") | change).stoichiometry  # noqa: B018


def test_names_that_sympy_reserves_are_the_users():
    system = System(Model(decay("gamma * I")), {"gamma": 0.3, "N": 5})
    assert system.solve([2.0])[0, 0] == pytest.approx(5 * np.exp(-0.6), rel=1e-8)


def test_functions_agree_on_numpy_torch_and_the_solver():
    model = Model(
        decay(
            "gamma*min(min(I, 7), 2*E + 1)*exp(-t/10)*sqrt(I)/max(E, 2) + abs(sin(I - 1))^2*tanh(E) + log(2)"
        )
    )
    state, values = np.array([[4.0, 1.0], [2.0, 3.0]]), {"gamma": 0.3, "N": 5}
    i, e = state.T
    rate = (
        0.3 * np.minimum(i, 2 * e + 1) * np.exp(-0.1) * np.sqrt(i) / np.maximum(e, 2)
        + np.sin(i - 1) ** 2 * np.tanh(e)
        + np.log(2)
    )
    np.testing.assert_allclose(model.rhs(1.0, state, values)[:, 1], rate)
    np.testing.assert_allclose(model.rhs(1.0, torch.tensor(state), values)[:, 1], rate)
    slopes = central_differences(lambda x: model.rhs(1.0, x, values), state[0])
    np.testing.assert_allclose(model.jacobians(1.0, state, values)[0][0], slopes, rtol=1e-6)
    moved = System(model, values | {"E_0": 1}, t0=1.0).solve([1 + 1e-6])[0, 1] - 1
    assert moved / 1e-6 == pytest.approx(rate[0], rel=1e-4)


def test_a_model_file_with_a_lockdown(tmp_path):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(decay("gamma*I", lockdown="gamma")))
    found = fit(
        "model.path=mine.yaml",
        "model.population=50",
        "data.truth={gamma:0.03,f:0.2}",
        "lockdown.window=[10,30]",
    )
    assert found.parameters == pytest.approx({"gamma": 0.03, "f": 0.2}, rel=1e-6)


@pytest.mark.parametrize("model", ["sir", "sir_mass_action", "seir", "sird", "sirc"])
def test_the_lockdown_applies_to_every_model(model):
    assert fit(f"model={model}", "lockdown.window=[15,35]", "data.truth.f=0.3").parameters[
        "f"
    ] == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("estimator", ["gauss_newton", "adjoint", "ols", "iv"])
def test_a_new_model_in_yaml_alone(tmp_path, estimator):
    (tmp_path / "sirs.yaml").write_text(
        """
compartments: [S, I, R]
parameters: [beta, gamma, omega]
flows:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: I, to: R, rate: gamma * I}
  - {from: R, to: S, rate: omega * R}
"""
    )
    found = fit(
        *("model.path=sirs.yaml", "model.population=5000", "model.initial.I=20", f"estimator={estimator}"),
        "data.truth={beta:0.5,gamma:0.2,omega:0.03}",
        f"data.integrator={'euler' if estimator in ('ols', 'iv') else 'accurate'}",
    )
    assert found.parameters == pytest.approx({"beta": 0.5, "gamma": 0.2, "omega": 0.03, "R0": 2.5}, rel=1e-6)


def test_a_problem_holds_no_truth_and_cannot_be_changed():
    posed = problem("data.truth.beta=0.3141")
    sent = pickle.dumps(posed)
    assert b"0.3141" not in sent and np.float64(0.3141).byteswap().tobytes() not in sent
    assert posed.model._declaration.example.parameters == {} and posed.start == {}
    assert posed.search_ranges == problem("data.truth.beta=0.9").search_ranges
    with pytest.raises(ValueError, match="read-only"):
        posed.observations.values["I"][0] = 1
    with pytest.raises(TypeError, match="read-only"):
        posed.bounds["beta"] = (0, 1)


@pytest.mark.parametrize("rate", ["gamma * min(I, 1e20)", "gamma * max(-1e20, I)"])
def test_a_far_cap_changes_nothing(rate):
    model, values = Model(decay(rate)), {"gamma": 0.3, "N": 5}
    for state in (np.array([[4.1, 1.0]]), torch.tensor([[4.1, 1.0]], dtype=torch.float64)):
        assert model.rhs(0.0, state, values).tolist() == [[-0.3 * 4.1, 0.3 * 4.1]]
    assert System(model, values).solve([2.0])[0, 0] == pytest.approx(5 * np.exp(-0.6), rel=1e-8)


@pytest.mark.parametrize("point", [(4.0, 1.0), (0.05, 3.0), (2.0, 2.0), (-1.0, 0.1), (0.1, 0.1)])
def test_choices_and_their_derivatives_match_autograd_also_at_ties(point):
    def reference(x):
        i, e, gamma = x
        floor, cap = torch.tensor([0.1, 1e20], dtype=torch.float64)
        inner = torch.minimum(torch.minimum(i, e), cap)
        return gamma * torch.maximum(inner, floor) + torch.minimum(gamma * e, torch.tanh(i).abs())

    model = Model(decay("gamma * max(min(min(I, E), 1e20), 0.1) + min(gamma * E, abs(tanh(I)))"))
    x, values = torch.tensor([*point, 0.3], dtype=torch.float64), {"gamma": 0.3}
    rate, slopes = reference(x).item(), torch.autograd.functional.jacobian(reference, x).numpy()
    for state in (np.array(point), x[:2]):
        assert float(model.rhs(0.0, state, values)[1]) == pytest.approx(rate, rel=1e-14)
        found = np.concatenate([np.asarray(part)[1] for part in model.jacobians(0.0, state, values)])
        np.testing.assert_allclose(found, slopes, rtol=1e-13)

    def compiled(kind, y):
        arrays = np.array(y), np.array([0.3, 5.0, 1.0, 1.0, 0.0]), np.zeros(4)
        pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays]
        getattr(Equations.of(model, ()), kind).ctypes(0.0, *pointers)
        return arrays[-1]

    forward = compiled("forward", [*point, 2.0, 3.0])
    np.testing.assert_allclose(forward[[1, 3]], [rate, slopes @ [2, 3, 1]], rtol=1e-13)
    np.testing.assert_allclose(compiled("adjoint", [*point, 0.0, 1.0])[:3], slopes, rtol=1e-13)


def test_source_grows_linearly_with_nested_choices():
    from episweep._models.printing import shared_source

    def length(depth):
        rate = "gamma * I"
        for level in range(depth):
            rate = f"{('min', 'max')[level % 2]}({rate}, {level + 100})"
        symbolic = derivation_of(Model(decay(rate))).symbolic
        lines, results = shared_source([*symbolic.rhs, *symbolic.jacobian(symbolic.rhs)])
        return sum(map(len, [*lines, *results]))

    assert length(8) < 2.5 * length(4)
    assert length(16) < 2.5 * length(8)
