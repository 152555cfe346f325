import datetime
from pathlib import Path

import pandas as pd
import pytest

import episweep
from episweep._files import conf_folder
from episweep._runner.plan import make_plan


def plan(*overrides, multirun=False):
    return make_plan(overrides, multirun, None)


@pytest.mark.parametrize(
    ("overrides", "folder"),
    [
        ("hydra.run.dir=one", "one"),
        ("hydra.sweep.dir=many", "many"),
        ("hydra.run.dir=one seed=1,2", "one"),
        ("hydra.run.dir=one hydra.sweep.dir=many", "one"),
        ("hydra.run.dir=one hydra.sweep.dir=many seed=1,2", "many"),
        ("hydra.run.dir=one output=${oc.env:STUDY}", "flu"),
        ("output=${oc.env:NOT_SET_ANYWHERE,other}/${hydra.job.name}", "other/episweep"),
        ("output=${estimator.name}_${hydra:runtime.choices.model} estimator=mle,ols", "mle_sir"),
        ("hydra.run.dir=${hydra.job.override_dirname} seed=3 tracking.uri=http://a:b@127.0.0.1", "seed=3"),
    ],
)
def test_the_output_folder_is_named_as_in_hydra(monkeypatch, overrides, folder):
    monkeypatch.setenv("STUDY", "flu")
    assert plan(*overrides.split()).folder.path == Path(folder).absolute()


def test_a_preset_names_the_folder_and_all_cells_share_one_time():
    Path("mine.yaml").write_text(
        "hydra: {sweep: {dir: 'out/${now:%Y_%f}', subdir: x}}\ntracking: {experiment: '${now:%Y_%f}'}"
    )
    made = plan("experiment=mine.yaml", "seed=1,2,3")
    assert made.folder.path == Path("out", made.tracking.experiment).absolute()
    assert made.tracking.experiment.startswith(f"{datetime.date.today().year}_")
    assert any("hydra.sweep.subdir has no effect" in warning for warning in made.warnings)


def test_fit_names_its_folder_as_the_command_does():
    def folder(*overrides, **keywords):
        frame = pd.DataFrame({"day": range(6), "I": [1, 2, 4, 7, 12, 20]})
        settings = {"time": "day", "observe": {"I": "I"}, "population": 500, "initial": {"I": 1}}
        study = episweep.fit(frame, ["tracking.enabled=false", *overrides], **settings, **keywords)
        assert list((study.output / "inputs").glob("*.csv"))
        return study.output

    assert folder("hydra.run.dir=out/${data.name}") == Path("out/file").absolute()
    assert folder("output=no", output=Path("${seed}")) == Path("${seed}").absolute()


def test_a_cell_knows_its_model_file():
    Path("${mine}.yaml").write_text((conf_folder() / "model" / "sir.yaml").read_text())
    (named,), (from_file,) = plan().cells, plan("model.path=${mine}.yaml").cells
    assert (named.model_file, from_file.model_file) == ("", str(Path("${mine}.yaml").absolute()))
    assert named.id == from_file.id


@pytest.mark.parametrize(
    "override",
    [
        '+hydra.sweeper.params={seed:"1,2"}',
        'hydra.sweeper.params={seed:"1,2"}',
        "++hydra.sweeper.params.seed='1,2'",
        "+hydra.sweeper.params.seed=1,2",
        "hydra.sweeper.params.seed=range(1,3)",
    ],
)
def test_typed_sweeper_params_sweep(override):
    assert [cell.settings.seed for cell in plan(override).cells] == [1, 2]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("~estimator", "estimator=gauss_newton"),
        ("~noise", "noise=none"),
        ("~data", "data=simulate"),
        ("~estimator.name", "estimator=gauss_newton"),
        ("estimator.name=[1]", "estimator=gauss_newton"),
        ("~hydra", "cannot be removed"),
        ("~hydra/launcher", "cannot be removed"),
        ("hydra.launcher=null", "not a launcher"),
        ("options=3", "options.NAME.OPTION"),
        ("grids=3", "lists of overrides"),
        ("hydra.run.dir=a,b", "cannot be swept"),
        ("output=${nothing}", "'nothing' not found"),
        ("tracking={uri:http://me:secret@127.0.0.1", "Close every bracket"),
        ("~tracking.uri=secret", "tracking.uri=URI"),
    ],
)
def test_an_odd_override_gets_one_line(cli, override, message):
    status, printed = cli("-m", override)
    assert status == 2 and message in printed and printed.count("\n") == 1
    assert "secret" not in printed
