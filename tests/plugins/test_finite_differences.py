import numpy as np
import pytest

from episweep import create_estimator
from helpers import fit, problem, score

STUDY = "experiment=finite_differences"


@pytest.mark.parametrize(
    ("scheme", "integrator", "beta", "gamma"),
    [
        ("forward", "euler", 0.25, 0.1),
        ("backward", "euler", 0.2512538, 0.0989405),
        ("centered", "euler", 0.2506269, 0.0994702),
        ("forward", "accurate", 0.2489919, 0.1003805),
        ("backward", "accurate", 0.2506797, 0.0995133),
        ("centered", "accurate", 0.2498230, 0.0999447),
    ],
)
def test_reference_values(scheme, integrator, beta, gamma):
    found = fit(STUDY, f"estimator={scheme}_difference", f"data.integrator={integrator}")
    assert (found.parameters["beta"], found.parameters["gamma"]) == pytest.approx((beta, gamma), abs=1e-7)
    assert 0 < found.diagnostics["hessian_eigenvalue.1"] < found.diagnostics["hessian_eigenvalue.2"]


@pytest.mark.parametrize(("scheme", "order"), [("forward", 1), ("backward", 1), ("centered", 2)])
def test_order_on_uneven_steps(scheme, order):
    def error(pairs):
        times = np.cumsum(np.append(0, np.tile([30, 70], pairs))) / pairs
        return abs(
            fit(f"estimator={scheme}_difference", f"data.times={times.tolist()}").parameters["beta"] - 0.25
        )

    assert np.log2(error(200) / error(400)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("fixed", ["{}", "{beta:0.4}", "{f:0.3}"])
def test_a_lockdown_in_euler_data_is_recovered_exactly(fixed):
    found = fit(
        "model=seir",
        "estimator=forward_difference",
        "data.integrator=euler",
        "lockdown.window=[20,40]",
        "data.truth.f=0.3",
        f"fit.fixed={fixed}",
    )
    truth = {"beta": 0.4, "sigma": 0.25, "gamma": 0.125, "f": 0.3}
    assert len(truth.keys() & found.parameters.keys()) >= 3
    assert all(
        found.parameters.get(name, value) == pytest.approx(value, rel=1e-9) for name, value in truth.items()
    )


def test_missing_values_drop_only_their_steps():
    posed = problem("data.integrator=euler")
    values = {name: column.copy() for name, column in posed.observations.values.items()}
    values["I"][[5, 30]] = values["R"][50] = np.nan
    found = create_estimator("forward_difference").fit(
        posed._replicate(posed.observations.with_values(values), {}), None
    )
    assert found.parameters == pytest.approx({"beta": 0.25, "gamma": 0.1}, rel=1e-9)


def test_singular_data_are_refused():
    posed = problem()
    without_cases = posed.observations.with_values({**posed.observations.values, "I": np.zeros(101)})
    found = create_estimator("forward_difference").fit(posed._replicate(without_cases, {}), None)
    assert found.status == "failed" and "singular" in found.message and "fit.fixed" in found.message


def test_intervals_cover_under_process_noise():
    metrics = score(
        STUDY, "estimator=forward_difference", "noise=rate_jitter", "noise.level=0.02", "replicates=200"
    ).metrics
    assert 0.85 <= metrics["coverage"] <= 0.99


def test_initial_rate_is_the_textbook_formula():
    overrides = ("estimator=initial_rate", "estimator.infectious_period=8", "data.observe=[S,I]")
    s, i = problem(*overrides).observations.values.values()
    found = fit(*overrides).parameters
    assert (found["beta"], found["gamma"]) == pytest.approx(((s[0] - s[1]) * 1000 / (s[0] * i[0]), 1 / 8))


@pytest.mark.parametrize("estimator", ["centered_difference", "ols", "iv"])
def test_rows_too_far_apart_are_pointed_out(estimator):
    spring = (
        "model=oscillator",
        "fit.fixed.m=1",
        f"estimator={estimator}",
        "noise=gaussian",
        "noise.level=0.001",
    )
    for rows in ((), ("data.end=2", "data.points=100")):
        message = fit(*spring, *rows).message
        assert "too far apart" in message or "spacing" in message
    # The rates are exact here, though the differential equations' curve is not that of Euler's steps.
    [remark] = fit("data.integrator=euler", "estimator=forward_difference").message.split("; ")
    assert remark.startswith("the fit visibly misses") and "from row to row" in remark
