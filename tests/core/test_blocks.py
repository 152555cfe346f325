import os
import pickle
from dataclasses import dataclass
from pathlib import Path

import pytest

from episweep import Estimate, Estimator, Study
from episweep._results.folder import Folder
from episweep._runner import blocks, job
from episweep._runner.blocks import Blocks, Task
from episweep._runner.plan import make_plan
from episweep._runner.splitting import has_done_its_share, rounds
from helpers import comparable

QUICK = ["figures=sketch", "tracking.enabled=false", "data.end=40"]


def assert_same_tables(first, second):
    assert comparable(first).equals(comparable(second))
    assert first.series.equals(second.series)
    own, other = (each.metrics.query("not metric.str.startswith('seconds')") for each in (first, second))
    assert own.equals(other)


def in_rounds(*overrides):
    """As a launcher would run it, but in this process. Returns the tasks of each round."""
    plan = make_plan([*overrides, "hydra/launcher=joblib", "hydra.launcher.n_jobs=40"], False)
    done, seen = set(), []

    def finished(task):
        return task.cell.id in done or has_done_its_share(plan.folder, task)

    for tasks in rounds(plan, plan.cells, finished):
        seen.append(tasks)
        done.update(
            task.cell.id for task in tasks if job.run_and_store(task, plan.folder, "test", plan.hooks)
        )
        assert all(map(finished, tasks))
    return Study(plan.folder.cell(plan.cells[0].id)), seen


@pytest.mark.parametrize(
    "settings",
    [
        ["estimator=mcmc", "noise=poisson", "data.observe=[new_I]", "forecast.days=5", "estimator.ess=100"],
        ["estimator=mle", "noise=poisson", "data.regions=2", "fit.shared=[gamma]"],
        [
            "estimator=cori",
            "noise=late_reports",
            "data.observe=[new_I]",
            "estimator.generation_interval=[0,1]",
        ],
    ],
)
def test_the_tables_do_not_depend_on_the_split(run, settings):
    common = [*QUICK, *settings, "replicates=4", "series_replicates=3"]
    split, seen = in_rounds(*common, "block_size=2", "output=split")
    assert [[task.block for task in tasks] for tasks in seen] == [[range(1, 3), range(3, 4)], [None]]
    assert_same_tables(split, run(*common))


def test_a_launcher_fits_each_block_once(run):
    common = [*QUICK, "noise=gaussian", "replicates=7", "estimator=ols,gauss_newton"]
    split = run(*common, "block_size=3", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert_same_tables(split, run(*common))
    assert not list(split.output.glob(".episweep/blocks/*"))


@pytest.fixture
def counter(install, monkeypatch):
    """An estimator whose fits take ten seconds on the blocks' clock."""
    fitted, interrupt_at = [], []

    @dataclass
    class Counter(Estimator):
        name = "counter"

        def fit(self, problem, rng):
            if len(fitted) in interrupt_at:
                interrupt_at.clear()
                raise KeyboardInterrupt
            fitted.append(value := rng.random())
            return Estimate({"beta": value, "gamma": 0.1}, figures={"own": lambda figure: None})

    class Clock:
        monotonic = staticmethod(lambda: 10.0 * len(fitted))

    install("estimator", Counter)
    monkeypatch.setattr(blocks, "time", Clock)
    return fitted, interrupt_at


def test_a_long_cell_splits_by_the_time_that_its_fits_take(counter):
    fitted, _ = counter
    study, (first, middle, last) = in_rounds(*QUICK, "estimator=counter", "replicates=200", "output=out")
    assert (len(first), len(middle), len(last)) == (1, 198, 1)
    assert len(fitted) == 201  # The first is fitted again, for its figures.
    assert study.results.query("parameter == 'beta'").estimate.nunique() == 200


def test_an_interrupted_cell_loses_one_block(counter, cli):
    fitted, interrupt_at = counter
    command = (*QUICK, "estimator=counter", "replicates=30", "output=out")
    interrupt_at.append(23)
    assert cli(*command)[0] == 130
    assert cli(*command)[0] == 0
    assert len(fitted) == 30 + 1 + 2
    assert Study("out").results.query("parameter == 'beta'").estimate.nunique() == 30


def test_a_block_that_would_run_code_is_fitted_again(counter, cli):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    command = (*QUICK, "estimator=counter", "replicates=8", "output=out")
    counter[1].append(7)
    cli(*command)
    (block,) = Path("out").rglob("*.block")
    assert Blocks(Folder("out"), Task(make_plan(command, False).cells[0])).stored() == [range(1, 5)]
    block.write_bytes(pickle.dumps(MakesAFolder()))
    assert cli(*command)[0] == 0
    assert not Path("made").exists()
    assert set(Study("out").results.status) == {"ok"}
