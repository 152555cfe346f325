"""What 2430fa5 added: cell ids, random draws, estimates, and a folder with forecasts, draws and regions.

Methods whose numbers may improve are held to the shape of their results.
`PYTHONPATH=tests python tests/released/test_second_release.py` adds the runs that the JSON file lacks.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep._runner.cell import NOISE
from episweep._runner.plan import make_plan
from helpers import cell, score

HERE = Path(__file__).parent
PINNED, STORED = HERE / "pinned_2430fa5.json", HERE / "format_1_regions"

SIZES = "model.population=1e4 model.initial.I=50 data.end=40 data.truth={beta:0.4,gamma:0.15}"
COUNTS = f"{SIZES} data.observe=[new_I] fit.fixed.gamma=0.15 noise=negative_binomial noise.level=0.02"
LATE = (
    "model=reduced_sir model.initial.I=2000 data.truth.Rt=1.1 fit.fixed.gamma=0.2 data.observe=[new_I] "
    "data.end=90 noise=late_reports"
)
INTERVAL = "estimator.generation_interval={mean:5,sd:3}"
DRAWS = {
    "late_reports": LATE,
    "likelihood": f"{COUNTS} noise=likelihood streams.new_I.likelihood=negative_binomial data.truth.size=20",
    "one of several regions": f"{COUNTS} data.regions=3 data.region=2 data.scatter.beta=0.2",
    "a ramp": f"{COUNTS} lockdown.window=[12,null] lockdown.ramp=5",
    "steps of whole people": f"{SIZES} noise=demographic process.step=0.5",
}
FITS = {
    "kalman": f"{COUNTS} noise=demographic estimator=kalman",
    "nuts": f"{COUNTS} estimator=nuts",
    "mle with a ramp": f"{COUNTS} lockdown.window=[12,null] lockdown.ramp=5 estimator=mle",
}
SHAPES = {
    "renewal": f"{LATE} estimator=renewal {INTERVAL} forecast.ahead=7",
    "nowcast": f"{LATE} estimator=nowcast",
    "trend": f"{COUNTS} estimator=trend forecast.days=7",
    "ensemble": f"{COUNTS} estimator=ensemble forecast.ahead=7",
    "if2": f"{COUNTS} data.end=12 estimator=if2 estimator.particles=128 estimator.iterations=5",
    "scenario": f"{COUNTS} estimator=mle scenarios.slower.beta=0.3 forecast.ahead=3",
}
PLANS = {
    "joint regions": f"{COUNTS} data.regions=3 estimator=mle fit.pooled=[beta]",
    "pmcmc": f"{COUNTS} estimator=pmcmc",
    "backtest": "data.path=in.csv data.time=date data.observe.new_I=cases estimator=trend forecast.ahead=7 "
    "forecast.origins=[2030-02-01,2030-02-08]",
}
# A sampler's path magnifies the last digit, which differs between processors.
TOLERANCES = {"nuts": 0.02}


def drawn(overrides):
    study = cell(*overrides.split())
    data = study.noise.apply(study.dataset, study.stream(1, NOISE)).observations
    return {"id": study.id, "values": {name: column[::4].tolist() for name, column in data.values.items()}}


def fitted(overrides):
    outcome = score("metrics=[]", *overrides.split()).outcome
    estimate = outcome.fits[0].estimate
    numbers = {n: [estimate.parameters[n], *estimate.intervals[n]] for n in outcome.problem.unknowns}
    return {"id": cell(*overrides.split()).id, "numbers": numbers}


def shaped(overrides):
    estimate = score("metrics=[]", *overrides.split()).outcome.fits[0].estimate
    return {
        "id": cell(*overrides.split()).id,
        "names": {
            part: sorted(getattr(estimate, part))
            for part in ("parameters", "intervals", "curves", "nowcast", "diagnostics")
        },
        "forecast rows": {name: samples.shape[1] for name, samples in estimate.forecast.items()},
    }


def planned(overrides):
    table = pd.DataFrame({"date": pd.date_range("2030-01-01", periods=50), "cases": 100 + np.arange(50)})
    table.to_csv("in.csv", index=False)
    return [each.id for each in make_plan(overrides.split(), False).cells]


def pinned(kind, name):
    return json.loads(PINNED.read_text())[kind][name]


@pytest.mark.parametrize("name", DRAWS)
def test_a_noise_model_gives_its_released_draws(name):
    then, now = pinned("draws", name), drawn(DRAWS[name])
    assert now["id"] == then["id"]
    for observable, values in then["values"].items():
        np.testing.assert_allclose(now["values"][observable], values, rtol=1e-6)


@pytest.mark.parametrize("name", FITS)
def test_an_estimator_gives_its_released_estimates(name):
    then, now = pinned("fits", name), fitted(FITS[name])
    assert now["id"] == then["id"]
    for unknown, numbers in then["numbers"].items():
        assert now["numbers"][unknown] == pytest.approx(numbers, rel=TOLERANCES.get(name, 1e-3)), unknown


@pytest.mark.parametrize("name", SHAPES)
def test_a_result_keeps_its_released_parts(name):
    then, now = pinned("shapes", name), shaped(SHAPES[name])
    assert now["id"] == then["id"]
    assert now["forecast rows"] == then["forecast rows"]
    for part, names in then["names"].items():
        assert set(names) <= set(now["names"][part]), part


@pytest.mark.parametrize("name", PLANS)
def test_a_study_keeps_its_released_cells(name):
    assert planned(PLANS[name]) == pinned("plans", name)


def test_a_folder_with_forecasts_draws_and_regions_opens_whole(cli):
    shutil.copytree(STORED, "old")
    tables = ("results", "metrics", "series", "forecasts")
    stored = {table: pd.read_csv(f"old/{table}.csv") for table in tables}
    study = episweep.Study("old")
    assert study.posterior()["beta[North]"].shape[0] == 2
    assert set(study.forecasts.region) == {"North", "Süd"}
    assert "runs from" in repr(study)
    assert cli("report", "old")[0] == 0
    assert cli("sync", "old", "--uri", "store.db")[0] == 0
    assert cli("export", "old")[0] == 0
    for table, then in stored.items():
        assert pd.read_csv(f"old/{table}.csv")[then.columns].equals(then), table
        assert len(getattr(episweep.Study("old"), table)) == len(then)


if __name__ == "__main__":
    known = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    os.chdir(tempfile.mkdtemp())
    kinds = {"draws": (DRAWS, drawn), "fits": (FITS, fitted), "shapes": (SHAPES, shaped)}
    for kind, (runs, measure) in (kinds | {"plans": (PLANS, planned)}).items():
        own = known.setdefault(kind, {})
        own |= {name: measure(overrides) for name, overrides in runs.items() if name not in own}
    PINNED.write_text(json.dumps(known, indent=1) + "\n")
