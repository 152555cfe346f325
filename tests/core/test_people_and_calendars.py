"""Compartments outside the population, calendars, flows at given times, and R0 from the flows."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from episweep import ConfigError
from episweep.stochastic import Simulator
from helpers import cell, estimates, problem

INFECTION = {"from": "S", "to": "I", "rate": "beta * S * I / N"}
RECOVERY = {"from": "I", "to": "R", "rate": "0.25 * I"}
SIR = {"compartments": ["S", "I", "R"], "parameters": ["beta"], "flows": [INFECTION, RECOVERY]}
SIR |= {"population": 10_000, "initial": {"I": 10}, "example": {"parameters": {"beta": 0.5}}}


def saved(**changes):
    Path("own.yaml").write_text(yaml.safe_dump(SIR | changes, sort_keys=False))
    return "model.path=own.yaml"


def truth(*overrides):
    return cell(*overrides).dataset.truth


WITH_WATER = {
    "compartments": ["S", "I", "R", "W"],
    "flows": [
        INFECTION | {"rate": "beta * S * W / N"},
        RECOVERY,
        {"to": "W", "rate": "I"},
        {"from": "W", "rate": "W"},
    ],
    "initial": {"I": 10, "W": 4000},
}


def test_only_people_are_taken_from_the_population(run):
    assert truth(saved(**WITH_WATER, people=["S", "I", "R"])).initial_state().tolist() == [9990, 10, 0, 4000]
    assert "S = 9,990, I = 10 and W = 4,000" in repr(run("model.path=own.yaml", "metrics=[summary]"))


def test_a_file_without_people_keeps_its_meaning_and_is_warned(run):
    assert truth(saved(**WITH_WATER)).initial_state()[0] == 5990
    assert "people: [S, I, R]" in repr(run("model.path=own.yaml", "metrics=[summary]"))


def test_each_group_leaves_out_what_is_not_people():
    strata = {"groups": {"young": 4000, "old": 6000}, "contacts": [[1, 1.5], [1, 1.5]]}
    flows = [INFECTION, *WITH_WATER["flows"][1:]]
    system = truth(saved(**WITH_WATER | {"flows": flows}, people=["S", "I", "R"], strata=strata))
    sizes = dict(zip(system.model.compartments, system.initial_state(), strict=True))
    assert (sizes["S_young"], sizes["S_old"], sizes["W_old"]) == pytest.approx((3996, 5994, 2400))


def test_only_the_initial_size_that_was_typed_is_overruled():
    system = truth(saved(initial={"I": 10, "R": 5000}), "model.initial.I=100")
    assert system.initial_state().tolist() == [4900, 100, 5000]


def test_a_compartment_below_zero_is_named_with_its_time_and_flow(run):
    flows = [INFECTION, RECOVERY, {"from": "S", "to": "R", "rate": "200"}]
    message = run(saved(flows=flows), "data.observe=[R]").results.message[0]
    assert all(words in message for words in ("S is below zero", "time 46", "rate 200")), message


def test_an_input_of_counts_acts_in_its_own_period():
    pd.DataFrame({"day": [7, 14, 21], "cases": [1, 2, 3], "doses": [70, 700, 0]}).to_csv("d.csv", index=False)
    model = saved(inputs=["doses"], flows=[INFECTION, {"from": "S", "to": "R", "rate": "doses"}])
    data = ("data.path=d.csv", "data.t0=0", "data.observe.new_I=cases", "data.inputs.doses=doses")
    system = problem(model, *data, "data.per_period=[doses]").system.with_values({"beta": 0.0})
    assert system.solve(np.array([7.0, 14, 21]))[:, 2] == pytest.approx([70, 770, 770])


def test_a_campaign_moves_its_share_in_the_solver_and_at_random():
    campaign = {"from": "S", "to": "R", "share": 0.3, "at": 5, "every": 10}
    system = truth(saved(flows=[INFECTION, campaign], initial={"I": 1}, population=10_001)).with_values(
        {"beta": 0.0}
    )
    assert system.solve(np.array([5, 5.1, 15.1, 100]))[:, 0] == pytest.approx(
        1e4 * 0.7 ** np.array([0, 1, 2, 10])
    )
    for step in (None, 1.0):
        start = np.tile([1000, 0, 0], (2000, 1))
        left = Simulator(system, step).advance(0, 20, start, np.random.default_rng(0))[0][:, 0]
        assert left.mean() == pytest.approx(490, abs=1.5)  # Binomial, with p = 0.49.
        assert left.var() == pytest.approx(1000 * 0.49 * 0.51, rel=0.12)


@pytest.mark.parametrize("flow", [{"share": 0.3}, {"share": 3, "at": 1}, {"amount": 1, "rate": "1", "at": 1}])
def test_a_wrong_flow_at_given_times_is_refused(flow):
    with pytest.raises(ConfigError, match="needs"):
        cell(saved(flows=[INFECTION, {"from": "S", "to": "R"} | flow]))


@settings(max_examples=8)
@given(data=st.data())
def test_small_models_agree_with_scipy_and_keep_their_people(data):
    people, pick = ["S", "I", "R"], lambda *choices: data.draw(st.sampled_from(choices))
    names = people + pick([], ["W"])
    period, share, start = pick(3, 7.5), pick(0.1, 0.5), pick(0, 1.25)
    factors = (
        "1",
        f"piecewise(2, mod(t - {start}, {period}) < {share * period}, 0.5)",
        f"(1 + floor(t / {period}))",
    )
    flows = [{"from": "S", "to": "I", "rate": f"beta * {pick(*factors)} * S * {pick(*names[1:])} / N"}]
    for source, target in data.draw(st.lists(st.permutations(people).map(lambda x: x[:2]), max_size=3)):
        flows.append(
            {"from": source, "to": target, "rate": f"{pick(0.05, 0.2)} * {pick(*factors)} * {source}"}
        )
    flows += [{"to": "W", "rate": "0.3 * I"}, {"from": "W", "rate": "0.1 * W"}] * ("W" in names)
    initial = {name: pick(5, 300) for name in names[1:]}
    overruled = {pick(*names[1:]): pick(0, 70)}
    model = saved(compartments=names, people=people, flows=flows, initial=initial)
    system = truth(model, *(f"model.initial.{name}={size}" for name, size in overruled.items()))

    def slopes(t, state):
        known = dict(zip(names, state, strict=True)) | {"t": t, "N": 10_000, "beta": 0.5, "floor": math.floor}
        known |= {"mod": lambda a, b: a % b, "piecewise": lambda a, holds, b: a if holds else b}
        rates = [eval(flow["rate"], known) for flow in flows]
        return [
            sum(r * ((f.get("to") == x) - (f.get("from") == x)) for r, f in zip(rates, flows, strict=True))
            for x in names
        ]

    sizes, times = initial | overruled, np.arange(1.0, 21)
    first = [10_000 - sizes["I"] - sizes["R"], *sizes.values()]
    expected = solve_ivp(slopes, (0, 20), first, t_eval=times, rtol=1e-9, atol=1e-7, max_step=0.1).y.T
    assert system.solve(times) == pytest.approx(expected, rel=1e-5, abs=1e-3)
    assert system.solve(times)[:, :3].sum(axis=1) == pytest.approx(10_000)


# Each from its source's closed form, at the example's values.
@pytest.mark.parametrize(
    ("model", "r0"),
    [
        ("sirs", 0.3 / 0.1),
        ("vector_borne", 2 * 0.35**2 * 0.5 / (0.1 * 0.2)),
        ("cholera", (0.25 + 0.5) / 0.25),
    ],
)
def test_r0_follows_from_the_flows(run, model, r0):
    assert estimates(run(f"model={model}", "metrics=[summary]"))["R0"] == pytest.approx(r0, rel=1e-4)


def test_r0_of_two_variants_is_the_larger(run):
    flows = [
        INFECTION,
        RECOVERY,
        {"from": "S", "to": "J", "rate": "0.6 * S * J / N"},
        {"from": "J", "to": "R", "rate": "0.2 * J"},
    ]
    model = saved(compartments=["S", "I", "J", "R"], flows=flows, initial={"I": 10, "J": 1})
    assert estimates(run(model, "metrics=[summary]"))["R0"] == pytest.approx(3)
