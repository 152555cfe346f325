import datetime
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from episweep import ConfigError
from episweep._commands.reading import print_series
from episweep._config.compose import Composer
from episweep._runner.plan import expand
from helpers import fit

DRIVEN = """
compartments: [S, I, R]
parameters: {beta: {bounds: [0, 2]}, gamma: {bounds: [0, 1]}}
inputs: [m]
flows:
  - {from: S, to: I, rate: beta*m*S*I/N}
  - {from: I, to: R, rate: gamma*I}
"""
FILE = ("data=file", "data.path=in.csv", "model.population=10000", "++model.initial.I=10")
INPUT = ("model.path=driven.yaml", "data.observe.new_I=cases", "data.inputs.m=mobility")
TESTS = (
    "streams.positive.formula=I/N",
    "streams.positive.likelihood=binomial",
    "data.observe.positive=hits",
    "streams.positive.trials=tests",
)
BOTH = ("data.observe.new_I=cases", "streams.deaths.formula=new_R", "data.observe.deaths=deaths")
TRUTH = {"beta": 0.5, "gamma": 0.2}
NAN = np.nan


def write(days=None, **columns):
    Path("driven.yaml").write_text(DRIVEN)
    rows = list(zip(*columns.values(), strict=True))
    lines = [",".join(["date", *columns])]
    for day, row in zip(days or range(len(rows)), rows, strict=True):
        date = datetime.date(2020, 3, 2) + datetime.timedelta(day)
        lines.append(",".join([date.isoformat(), *("" if x is None else str(x) for x in row)]))
    Path("in.csv").write_text("\n".join(lines) + "\n")


def read(*overrides):
    ((cell, _),) = expand(Composer(None), [*FILE, *overrides], multirun=False)
    return cell.dataset


def every(step, rows=22, first=0):
    return [50 + k if k % step == first else None for k in range(rows)]


def periods(data, name):
    return data.periods_of(name)[np.isfinite(data.values[name])].tolist()


def sir(mobility):
    """S, I and R of each day, with mobility[k] in force from day k on."""

    def slopes(t, y, m):
        infections, recoveries = TRUTH["beta"] * m * y[0] * y[1] / 1e4, TRUTH["gamma"] * y[1]
        return -infections, infections - recoveries, recoveries

    states = [[9990, 10, 0]]
    for m in mobility[:-1]:
        states.append(solve_ivp(slopes, (0, 1), states[-1], args=(m,), rtol=1e-11, atol=1e-11).y[:, -1])
    return np.transpose(states)


def assert_recovered(*overrides):
    found = fit(*FILE, *overrides).parameters
    assert {name: found[name] for name in TRUTH} == pytest.approx(TRUTH, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "expected", "baseline"),
    [("new_I", [5, 9, NAN, 12], {}), ("cum_I", [5, 9, NAN, 12], {"x": 5}), ("I", [5, 9, -1, 12], {})],
)
def test_the_formula_says_what_a_column_holds(formula, expected, baseline):
    write(x=[5, 9, -1, 12])
    data = read(f"streams.x.formula={formula}", "data.observe.x=x").observations
    np.testing.assert_equal(data.values["x"], expected)
    assert dict(data.baseline) == baseline


def test_a_compartment_is_a_level_however_it_is_spelt():
    write(x=[5, 9, 2, 12])
    Path("odd.yaml").write_text(DRIVEN.replace("R", "cum_D"))
    data = read("model.path=odd.yaml", "data.observe.cum_D=x").observations
    assert data.values["cum_D"].tolist() == [5, 9, 2, 12]
    assert not data.baseline


def test_a_line_list_fills_a_named_count_but_no_level():
    write(days=[0, 0, 2], age=[30, 41, 52])
    listed = ("data.line_list=true", "data.observe.x=cases")
    assert read(*listed, "streams.x.formula=new_I").observations.values["x"].tolist() == [2, 0, 1]
    with pytest.raises(ConfigError, match="line list gives one count"):
        read(*listed, "streams.x.formula=I")


def test_only_people_are_presumed_whole():
    write(x=["1.020", "2.017", "3.500"], place="AAA")
    regions = ("data.observe.new_I=x", "data.region_column=place")
    data = read(*regions, "streams.new_I.likelihood=lognormal").observations
    assert data.values["new_I"].tolist() == [1.02, 2.017, 3.5]
    with pytest.raises(ConfigError, match="could be 1020"):
        read(*regions)


@pytest.mark.parametrize(("interpolate", "bridged"), [("[]", 0.8), ("[m]", 0.6)])
def test_an_input_comes_from_all_rows_and_is_never_zero_filled(interpolate, bridged):
    write(days=[0, 1, 2, 4, 5], cases=[None, 20, 30, 40, 50], mobility=[1, 0.8, None, 0.2, 0.1])
    cut = ("data.start=2020-03-03", "data.end=2020-03-06")
    dataset = read(*INPUT, *cut, "data.gaps=zero", f"data.interpolate={interpolate}")
    assert dataset.inputs["m"].times.tolist() == [-1, 0, 3, 4]
    assert dataset.inputs["m"].at(1, {}) == pytest.approx(bridged)
    assert any("m is blank at 1 times" in note for note in dataset.notes)


def test_an_input_is_not_added_over_rows():
    write(days=[0, 0, 1, 1], sex="fmfm", cases=[10, 20, 30, 45], mobility=[1, 1, 0.5, 0.5])
    assert read(*INPUT, "data.duplicates=sum").inputs["m"].levels.tolist() == [1, 0.5]
    write(days=[0, 0, 1, 1], sex="fmfm", cases=[10, 20, 30, 45], mobility=[1, 1, 0.5, 0.7])
    with pytest.raises(ConfigError, match=r"line 5.*cannot be added"):
        read(*INPUT, "data.duplicates=sum")
    for choice in (["data.where.sex=m"], ["data.region_column=sex", "data.region=m"]):
        assert read(*INPUT, *choice).inputs["m"].levels.tolist() == [1, 0.7]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.inputs.q=mobility", r"data\.inputs.*q.*m"),
        ("data.inputs.m=2020", r"data\.inputs\.m.*2020"),
        ("data.inputs.m=empty", "empty holds no numbers"),
        ("data.inputs.m=typo", "line 4.*'x' in typo"),
        ("data.interpolate=[q]", "q, which has no column"),
    ],
)
def test_bad_inputs_are_refused(override, message):
    write(cases=[10, 20, 30], mobility=[1, 1, 1], empty=[None] * 3, typo=[1, 2, "x"])
    with pytest.raises(ConfigError, match=message):
        read(*INPUT, "data.end=1", override)


def test_read_prints_trials_and_inputs(capsys):
    write(cases=[10, 20], hits=[1, 2], tests=[30, 40], mobility=[1, 0.5])
    print_series([*FILE, *INPUT, *TESTS], None)
    assert capsys.readouterr().out.splitlines() == [
        "time,date,new_I,positive,trials_positive,m",
        "0,2020-03-02,10,1,30,1",
        "1,2020-03-03,20,2,40,0.5",
    ]


def test_trials_are_a_column_or_a_number():
    write(hits=[5, None, 2], tests=[30, None, 40])
    data = read(*TESTS, "data.gaps=zero").observations
    np.testing.assert_equal([data.values["positive"], data.trials["positive"]], [[5, NAN, 2], [30, NAN, 40]])
    assert (
        read(*TESTS[:-1], "streams.positive.trials=50").observations.trials["positive"].tolist() == [50] * 3
    )


@pytest.mark.parametrize(
    ("trials", "message"), [(None, "no trials"), (-4, "negative"), (7.5, "no whole"), (2, "above its trials")]
)
def test_bad_trials_are_refused_with_their_line(trials, message):
    write(hits=[5, 3, 2], tests=[30, trials, 40])
    with pytest.raises(ConfigError, match=f"line 3.*{message}"):
        read(*TESTS)


@pytest.mark.parametrize("gaps", ["null", "zero", "missing"])
@pytest.mark.parametrize("deaths", [every(7), every(2), [9 if k % 7 in (0, 3) else None for k in range(22)]])
def test_a_rhythm_of_its_own_is_asked_about(gaps, deaths):
    write(cases=every(1), deaths=deaths)
    with pytest.raises(ConfigError, match=r"streams\.deaths\.interval.*data\.gaps"):
        read(*BOTH, f"data.gaps={gaps}")


@pytest.mark.parametrize("setting", ["streams.deaths.interval=7", "data.gaps=accumulate"])
@pytest.mark.parametrize(("dated", "first"), [("end", -5), ("start", 1)])
def test_each_count_covers_its_own_period(setting, dated, first):
    write(cases=every(1), deaths=every(7, first=2))
    data = read(*BOTH, setting, f"data.dated={dated}").observations
    assert periods(data, "deaths") == [[first + k, first + k + 7] for k in (0, 7, 14)]
    assert periods(data, "new_I") == [[k - 1, k] for k in range(22)]
    assert list(data.own_periods) == ["deaths"]
    assert np.isfinite(data.own_periods["deaths"]).all()


def test_each_column_accumulates_over_its_own_blanks():
    write(cases=[10, None, 30, 20], deaths=[4, 5, None, 9])
    data = read(*BOTH, "data.gaps=accumulate").observations
    assert periods(data, "new_I") == [[-1, 0], [0, 2], [2, 3]]
    assert periods(data, "deaths") == [[-1, 0], [0, 1], [1, 3]]


def test_zeros_fill_neither_a_weekly_count_nor_a_level():
    write(cases=[None, *every(1)[1:]], deaths=every(7), ill=every(3))
    data = read(*BOTH, "data.observe.I=ill", "streams.deaths.interval=7", "data.gaps=zero").observations
    assert [np.isfinite(data.values[name]).sum() for name in ("new_I", "deaths", "I")] == [22, 4, 8]


def test_scattered_blanks_of_a_second_count_can_be_zeros():
    write(cases=every(1), deaths=[1 if k in (0, 3, 8, 10, 17, 21) else None for k in range(22)])
    assert (read(*BOTH, "data.gaps=zero").observations.values["deaths"] == 0).sum() == 16


def test_overlapping_periods_are_refused():
    write(cases=every(1), deaths=every(1))
    with pytest.raises(ConfigError, match="count twice"):
        read(*BOTH, "streams.deaths.interval=7")


def test_a_fit_with_an_input_from_a_file():
    mobility = 1 - 0.4 * np.sin(np.arange(36) / 5) ** 2
    write(cases=[None, *-np.diff(sir(mobility)[0])], mobility=mobility)
    assert_recovered(*INPUT)


def test_a_fit_with_trials_from_a_file():
    tests = 10**8 * (1 + np.arange(36) % 3)  # So many that rounding the successes does not matter.
    write(hits=np.round(tests * sir(np.ones(36))[1] / 1e4).astype(int), tests=tests)
    assert_recovered(*TESTS, "estimator=mle")


def test_a_fit_with_weekly_deaths_beside_daily_cases():
    susceptible, _, removed = sir(np.ones(36))
    deaths = [removed[k] - removed[k - 7] if k and k % 7 == 0 else None for k in range(36)]
    write(cases=[None, *-np.diff(susceptible)], deaths=deaths)
    assert_recovered(*BOTH, "streams.deaths.interval=7")
