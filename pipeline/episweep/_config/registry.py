"""Finds plugins through the `episweep` entry-point group, and keeps a faulty one from harming the rest."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import pluggy

from episweep._errors import ConfigError
from episweep._files import source_digest
from episweep._problem.advice import recommend
from episweep._problem.outcome import Metric
from episweep._problem.stages import DataGenerator, Estimator, NoiseModel, Stage
from episweep._validation import build, default_of

hookimpl = pluggy.HookimplMarker("episweep")
_hookspec = pluggy.HookspecMarker("episweep")


class _Hooks:
    @_hookspec
    def episweep_data_generators(self) -> Iterable[type[DataGenerator]]:
        raise NotImplementedError

    @_hookspec
    def episweep_noise_models(self) -> Iterable[type[NoiseModel]]:
        raise NotImplementedError

    @_hookspec
    def episweep_estimators(self) -> Iterable[type[Estimator]]:
        raise NotImplementedError

    @_hookspec
    def episweep_metrics(self) -> Iterable[type[Metric]]:
        raise NotImplementedError


# Config group: hook, base class.
GROUPS: dict[str, tuple[str, type[Stage]]] = {
    "data": ("episweep_data_generators", DataGenerator),
    "noise": ("episweep_noise_models", NoiseModel),
    "estimator": ("episweep_estimators", Estimator),
    "metric": ("episweep_metrics", Metric),
}


@dataclasses.dataclass(frozen=True)
class Plugin:
    stage: type[Stage]
    package: str
    version: str
    code: str  # A hash of the source as it was imported.

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.stage) or "").partition("\n")[0]

    def defaults(self) -> dict[str, Any]:
        """Each option's default. An option that has none is None until the user gives it."""
        return {option.name: default_of(option) for option in dataclasses.fields(self.stage) if option.init}


class Registry:
    def __init__(self, entry_points: Iterable[metadata.EntryPoint]) -> None:
        self.plugins: dict[str, dict[str, Plugin]] = {group: {} for group in GROUPS}
        self.faults: list[str] = []
        # Built-ins go first, so that a newcomer cannot take one of their names.
        for point in sorted(entry_points, key=lambda point: (_package(point) != "episweep", _package(point))):
            try:
                self._load(point)
            except (Exception, SystemExit) as error:
                self.faults.append(
                    f"The plugin package {_package(point)} is left out: {type(error).__name__}: {error}"
                )

    def _load(self, point: metadata.EntryPoint) -> None:
        # One manager per entry point ties every fault to its package.
        manager = pluggy.PluginManager("episweep")
        manager.add_hookspecs(_Hooks)
        module = point.load()
        manager.register(module, point.name)
        hooks = [hook for hook, _ in GROUPS.values()]
        try:
            manager.check_pending()
        except pluggy.PluginValidationError:
            misspelt = next(name for name in vars(manager.hook) if name not in hooks)
            raise ConfigError.unknown("hook", misspelt, hooks) from None
        if not manager.get_hookcallers(module):
            raise ConfigError(
                f"{point.value} has no function marked @episweep.hookimpl. Hooks: {', '.join(hooks)}."
            )
        for group, (hook, base) in GROUPS.items():
            for offered in getattr(manager.hook, hook)():
                for stage in offered:
                    self._add(group, base, stage, point)

    def _add(self, group: str, base: type[Stage], stage: Any, point: metadata.EntryPoint) -> None:
        name, package = getattr(stage, "name", None), _package(point)
        if not (isinstance(stage, type) and issubclass(stage, base)):
            fault = f"it is not a subclass of episweep.{base.__name__}"
        elif inspect.isabstract(stage):
            fault = f"it lacks the method {', '.join(vars(stage)['__abstractmethods__'])}"
        elif not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII)):
            fault = 'it needs a class attribute such as name = "my_method"'
        elif name in self.plugins[group]:
            fault = (
                f"the {group} name '{name}' is taken by {self.plugins[group][name].package}; choose another"
            )
        else:
            version = point.dist.version if point.dist else ""
            self.plugins[group][name] = Plugin(
                stage, package, version, _code(stage.__module__.partition(".")[0])
            )
            recommend(name, getattr(stage, "recommended_for", ()))
            return
        self.faults.append(
            f"{getattr(stage, '__name__', stage)} of the plugin package {package} is left out: {fault}."
        )

    def find(self, group: str, name: str) -> Plugin:
        if name not in self.plugins[group]:
            raise ConfigError.unknown(group, name, sorted(self.plugins[group]))
        return self.plugins[group][name]

    def create(self, group: str, options: Mapping[str, Any]) -> Any:
        """An instance of the plugin that `options["name"]` names, with the other entries as its options."""
        stage = self.find(group, options["name"]).stage
        return build(stage, {key: value for key, value in options.items() if key != "name"}, f"{group}.")


def _package(point: metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else point.name


@cache
def _code(top_module: str) -> str:
    module = sys.modules[top_module]
    paths = list(getattr(module, "__path__", [])) or [getattr(module, "__file__", None)]
    files = [Path(path) for path in paths if path]
    if files and files[0].is_file() and not files[0].parent.name.endswith("-packages"):
        files = sorted(
            files[0].parent.glob("*.py")
        )  # A module in its author's folder may import those beside it.
    return "".join(map(source_digest, files))


@cache
def registry() -> Registry:
    return Registry(metadata.entry_points(group="episweep"))


def create_estimator(name: str, **options: Any) -> Estimator:
    """An installed estimator, by name, with its options checked."""
    estimator: Estimator = registry().create("estimator", {**options, "name": name})
    return estimator


def generators_by_shorthand() -> dict[str, str]:
    """The first generator that declares a key has it."""
    declared = [
        (getattr(plugin.stage, "shorthand", None), name)
        for name, plugin in registry().plugins["data"].items()
    ]
    return {key: name for key, name in reversed(declared) if key}
