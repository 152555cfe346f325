"""What has been released keeps working.

`PYTHONPATH=tests python tests/released/test_promises.py` appends what is new.
"""

import dataclasses
import inspect
import shutil
from enum import Enum
from pathlib import Path

import pytest
import yaml

import episweep
import episweep.stochastic
import episweep.testing
from episweep._cli import _COMMANDS
from episweep._config.registry import GROUPS, registry
from episweep._files import conf_folder
from episweep._validation import flatten
from helpers import score

HERE = Path(__file__).parent


def arguments_of(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if argument.kind is argument.KEYWORD_ONLY else position
        yield f"argument {name} {place} {argument.name}"
        if argument.default is not argument.empty:
            yield f"optional {name} {argument.name}"


def attributes():
    """What instances hold, which their classes do not show."""
    outcome = score("metrics=[]", "data.end=10").outcome
    posed, fit = outcome.problem, outcome.fits[0]
    instances = [
        *(outcome, outcome.dataset, posed, posed.system, posed.model, posed.observations, fit, fit.estimate),
        *(episweep.Curve([0], [0]), episweep.Needs(), episweep.Study(HERE / "format_1")),
    ]
    for instance in instances:
        kind = type(instance)
        for name in sorted(vars(instance)):
            if not name.startswith("_") and name not in vars(kind):
                yield f"member {kind.__name__}.{name}"


def interface():
    yield from attributes()
    for module in (episweep, episweep.testing, episweep.stats, episweep.stochastic, episweep.surveillance):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"name {module.__name__}.{name}"
            if inspect.isfunction(thing) or (
                inspect.isclass(thing) and not issubclass(thing, Exception | Enum)
            ):
                yield from arguments_of(name, thing)
            for member in sorted(vars(thing)) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    yield f"member {name}.{member}"
                    if inspect.isfunction(getattr(thing, member)):
                        yield from arguments_of(f"{name}.{member}", getattr(thing, member))
    yield from (f"command {name}" for name in _COMMANDS)
    yield from (f"hook {hook}" for hook, _ in GROUPS.values())
    yield from (f"check {name}" for name in episweep.testing.CHECKS)
    config = yaml.safe_load((conf_folder() / "config.yaml").read_text().replace("{}", "null"))
    yield from (f"key {key}" for key in flatten(config) if key != "defaults")
    yield from (f"{path.parent.name} {path.stem}" for path in sorted(conf_folder().glob("*/*.yaml")))
    for group, plugins in registry().plugins.items():
        for name, plugin in plugins.items():
            if plugin.package == "episweep":
                yield f"{group} {name}"
                yield from (f"option {name}.{field.name}" for field in dataclasses.fields(plugin.stage))


def test_the_interface_keeps_all_that_it_had_and_gains_nothing_unnoticed():
    promised, offered = set((HERE / "interface.txt").read_text().splitlines()), set(interface())
    assert not promised - offered, "these were released, and must keep working"
    assert not offered - promised, "these are new: if they are meant for good, append them to interface.txt"


def test_a_folder_of_format_1_opens_whole(cli):
    shutil.copytree(HERE / "format_1", "old")
    study = episweep.Study("old")
    assert (len(study.results), len(study.series), study.failed) == (10, 28, [])
    assert study.results.query("parameter == 'beta'").estimate.iloc[0] == pytest.approx(1.66923, abs=5e-6)
    assert cli("report", "old")[0] == 0 and "1.6692" in Path("old/report.html").read_text()
    assert cli("sync", "old", "--uri", "store.db")[0] == 0
    for table in ("results", "metrics", "series"):
        before = getattr(study, table)
        assert getattr(episweep.Study("old"), table)[before.columns].equals(before)


if __name__ == "__main__":
    known = set((HERE / "interface.txt").read_text().splitlines())
    with (HERE / "interface.txt").open("a") as file:
        file.writelines(f"{line}\n" for line in interface() if line not in known)
