from pathlib import Path

import numpy as np
import pytest

from episweep import ConfigError, Model
from episweep._runner.plan import make_plan

DECAY = "compartments: [I, R]\nparameters: [k]\nexample: {population: 9, parameters: {k: 0.1}}\n"


def plan(*overrides, config_dir=None):
    return make_plan(overrides, True, config_dir)


def model(rate):
    return Model({"compartments": ["S", "I"], "parameters": ["k"], "flows": [{"to": "I", "rate": rate}]})


def nested(pattern, depth, inner="k"):
    for _ in range(depth):
        inner = pattern.format(inner)
    return inner


def repeating(first, line, levels=12):
    """Each line mentions the one before it eight times."""
    return "\n".join([first, *(line(f"x{level + 1}", f"x{level}") for level in range(levels))])


@pytest.mark.parametrize(
    "overrides",
    [
        "seed=range(0,1000000000)",
        "seed=range(100001)",
        "seed=range(400) replicates=range(1,400)",
        "noise.level=range(0,1,1e-12)",
        "noise.level=range(0,inf)",
        "seed=sort(shuffle(int(range(0,1e12))))",
        "seed=tag(a,shuffle(range(1000000000)))",
        "hydra.sweeper.params.seed=range(1000000000)",
        "seed=range(400) +hydra.sweeper.params={replicates:'range(1,400)'}",
        "grids=[['seed=range(60000)'],['replicates=range(1,60000)']]",
        "experiment=boarding_school,lockdown seed=range(40000)",
    ],
)
def test_a_sweep_is_counted_before_it_is_made(overrides):
    with pytest.raises(ConfigError, match="limit of 100,000 cells"):
        plan(*overrides.split())


def test_regions_count_as_cells():
    rows = [f"r{region},{day},{day + 1}" for region in range(200) for day in range(3)]
    Path("cases.csv").write_text("\n".join(["place,day,cases", *rows]))
    reading = ["data.path=cases.csv", "data.time=day", "data.observe.I=cases", "data.region_column=place"]
    with pytest.raises(ConfigError, match="limit of 100,000 cells"):
        plan(*reading, "seed=range(1000)")


def test_replicates_have_a_limit():
    assert plan("replicates=10000000").cells[0].settings.replicates == 10_000_000
    with pytest.raises(ConfigError, match=r"replicates.*10000000"):
        plan("replicates=10000001")


FILES = {
    "keys and values": repeating("x0: &x0 [1]", lambda new, old: f"{new}: &{new} [{f'*{old},' * 8}]"),
    "holds itself": "x: &x [1, *x]",
    "levels of nesting": "x: " + "[" * 5000 + "]" * 5000,
    "32 levels": repeating("x0: &x0 [1]", lambda new, old: f"{new}: &{new} [*{old}]", levels=40),
    "characters": f"x: &x {'a' * 100_000}\ny: [*x, *x, *x]",
    "bytes": "# " + "a" * 300_000,
}


@pytest.mark.parametrize("message", FILES)
@pytest.mark.parametrize(
    ("path", "override"),
    [
        ("big.yaml", "model.path=big.yaml"),
        ("big.yaml", "experiment=big.yaml"),
        ("conf/model/big.yaml", "model=big"),
        ("mine/experiment/big.yaml", "experiment=big"),
    ],
)
def test_yaml_is_measured_before_it_is_built(message, path, override):
    Path("mine").mkdir()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(FILES[message])
    with pytest.raises(ConfigError, match=message):
        plan(override, config_dir="mine")


def test_ordinary_aliases_work():
    Path("mine.yaml").write_text(DECAY + "flows: [&out {from: I, to: R, rate: k * I}, {<<: *out, to: null}]")
    (cell,) = plan("model.path=mine.yaml").cells
    assert cell.problem.model.stoichiometry.tolist() == [[-1, -1], [1, 0]]


@pytest.mark.parametrize("form", ["'{}'", "[{}]"])
def test_interpolations_cannot_multiply(form):
    mention = "${{{}}}" if form.startswith("'") else "'${{{}}}',"
    text = repeating("x0: a", lambda new, old: f"{new}: {form.format(mention.format(old) * 8)}")
    Path("mine.yaml").write_text(text)
    with pytest.raises(ConfigError, match="limit of 1,000 references"):
        plan("experiment=mine.yaml")


def test_an_override_cannot_nest_without_end():
    with pytest.raises(ConfigError, match="32 levels"):
        plan("metrics=" + "[" * 3000 + "]" * 3000)


FORMULAS = {
    "choices": nested("min({}, I + 1)", 22),
    "powers": "**".join(["k"] * 30),
    "brackets": nested("({})", 300),
    "terms": "+".join(["k"] * 501),
    "thousands of terms": "+".join(["k"] * 4000),
    "signs": "-" * 9000 + "k",
    "factors": "*".join(f"(k+{number})" for number in range(200)),
    "length": "k" + " " * 10_000,
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_a_formula_past_a_limit_is_refused_briefly(kind):
    with pytest.raises(ConfigError, match="past the limit") as refusal:
        model(FORMULAS[kind]).stoichiometry  # noqa: B018
    assert len(str(refusal.value)) < 300


def test_a_true_formula_has_the_same_limits():
    with pytest.raises(ConfigError, match="20 levels"):
        plan(f"data.truth.beta='{nested('min({}, t + 1)', 22, inner='t')}'")


@pytest.mark.parametrize("rate", [nested("({})**64", 9, "2*k"), "k*" + nested("exp({})", 6, "5")])
def test_huge_numbers_are_not_computed(rate):
    with pytest.raises(ConfigError, match="no finite real value"):
        model(rate).stoichiometry  # noqa: B018


def test_formulas_just_within_the_limits_work():
    deep = model(nested("min({}, I + 1)", 20))
    assert deep.jacobians(0.0, np.array([1.0, 2.0]), {"k": 0.5})[1].tolist() == [[0], [1]]
    assert model("+".join(["k"] * 500)).rhs(0.0, np.zeros(2), {"k": 0.5})[1] == 250


def test_an_equation_is_not_multiplied_out_without_end():
    with pytest.raises(ConfigError, match="limit of 1,000 terms"):
        model("(k + S + I + N + t)**60").regressors(["k"], 0.0, np.ones(2), {"N": 1})
