"""What a Hydra application does around a job: its callbacks, its log and its environment."""

import copy
import logging
import logging.config
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from hydra.core.utils import JobReturn, JobStatus
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from episweep._config.overrides import escaped
from episweep._config.resolving import explained
from episweep._config.runtime import hydra_config
from episweep._results.record import Record
from episweep._runner.cell import Cell
from episweep._text import printable

_FORMAT = "[%(asctime)s][%(name)s][%(levelname)s] - %(message)s"
_log = logging.getLogger("episweep")


class Hooks:
    """It travels to the workers, each with a copy of the callbacks."""

    def __init__(self, composed: DictConfig, is_sweep: bool, output: Path) -> None:
        self._has_own_logging, self._is_sweep = _has_own_logging(composed.hydra), is_sweep
        composed = copy.deepcopy(composed)
        composed.hydra.runtime.output_dir = _literal(str(output))
        with explained(), hydra_config(lambda: composed):
            hydra = composed.hydra
            self._callbacks = [instantiate(entry) for entry in (hydra.callbacks or {}).values() if entry]
            self._name = str(hydra.job.name or "episweep")
            self._environment = {str(name): str(value) for name, value in hydra.job.env_set.items()}
            self._verbose = _verbose_loggers(hydra.verbose)
            node = cast(dict[str, Any], OmegaConf.to_container(hydra))
        # The overrides may hold the tracker's password.
        node["overrides"], node["job"]["override_dirname"] = {"hydra": [], "task": []}, ""
        self._hydra = node

    @contextmanager
    def around_the_study(self, first: Cell, output: Path) -> Iterator[None]:
        kind = "multirun" if self._is_sweep else "run"
        config = cache(partial(self._config, first, output))
        self._notify(f"on_{kind}_start", config, config_name="config")
        try:
            yield
        finally:
            self._notify(f"on_{kind}_end", config, config_name="config")

    @contextmanager
    def around_a_job(self, cell: Cell, folder: Path, record: Record, task: Any) -> Iterator[None]:
        """`folder` becomes the cell's, and `record` is filled meanwhile."""
        with self.around_a_block(cell, folder) as config:
            _log.info("Started %s with %s", cell.id, " ".join(cell.overrides) or "the defaults")
            self._notify("on_job_start", config, task_function=task)
            yield
            for message in record.messages:
                _log.warning("%s", message)
            _log.info("Ended: %s", record.status)
            if self._callbacks:
                self._notify("on_job_end", config, job_return=self._result(config(), cell, record))

    @contextmanager
    def around_a_block(self, cell: Cell, folder: Path) -> Iterator[Callable[[], DictConfig]]:
        """All but the callbacks. The configuration is built when it is first asked for."""
        config = cache(partial(self._config, cell, folder))
        with _environment(self._environment), hydra_config(config), self._logging(config, folder):
            yield config

    def _config(self, cell: Cell, folder: Path) -> DictConfig:
        config = OmegaConf.create({**_literal(cell.config), "hydra": self._hydra})
        hydra, place = config.hydra, _literal(str(folder))
        hydra.runtime.output_dir = hydra.run.dir = hydra.sweep.dir = place
        hydra.job.num, hydra.job.id, hydra.job.name = cell.number, cell.id, self._name
        hydra.overrides.task = _literal(cell.overrides)
        return config

    def _result(self, config: DictConfig, cell: Cell, record: Record) -> JobReturn:
        has_failed = record.status == "failed"
        result = JobReturn(
            overrides=cell.overrides,
            cfg=OmegaConf.masked_copy(config, list(cell.config)),
            hydra_cfg=OmegaConf.masked_copy(config, ["hydra"]),
            working_dir=os.getcwd(),
            task_name=self._name,
            status=JobStatus.FAILED if has_failed else JobStatus.COMPLETED,
        )
        result.return_value = RuntimeError("; ".join(record.messages)) if has_failed else dict(record.metrics)
        return result

    def _notify(self, event: str, config: Callable[[], DictConfig], **arguments: Any) -> None:
        """As in Hydra: the ends come in reverse order, and a callback's error is only a warning."""
        for callback in reversed(self._callbacks) if event.endswith("_end") else self._callbacks:
            try:
                with hydra_config(config):
                    getattr(callback, event, lambda **_: None)(config=config(), **arguments)
            except Exception as error:
                text = f"{type(callback).__name__}.{event} raised {type(error).__name__}: {error}"
                print(f"Warning: The callback {printable(text)}", file=sys.stderr)

    @contextmanager
    def _logging(self, config: Callable[[], DictConfig], folder: Path) -> Iterator[None]:
        """The calling program gets its own logging back."""
        root = logging.getLogger()
        handlers, levels = (
            root.handlers,
            {name: logging.getLogger(name).level for name in ("", *self._verbose)},
        )
        root.handlers = []
        try:
            if self._has_own_logging:
                _configure(config().hydra.job_logging)
            else:
                file = logging.FileHandler(folder / f"{Path(self._name).name}.log", encoding="utf-8")
                file.setFormatter(logging.Formatter(_FORMAT))
                root.addHandler(file)
                root.setLevel(logging.INFO)
            for name in self._verbose:
                logging.getLogger(name).setLevel(logging.DEBUG)
            yield
        finally:
            for handler in root.handlers:
                handler.close()
            root.handlers = handlers
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)


def _has_own_logging(hydra: DictConfig) -> bool:
    """Whether hydra.job_logging differs from Hydra's default, which would also print to the terminal."""
    default = OmegaConf.create((files("hydra.conf") / "hydra/job_logging/default.yaml").read_text())
    return OmegaConf.to_container(hydra.job_logging) != OmegaConf.to_container(default)


def _configure(job_logging: DictConfig) -> None:
    try:
        settings = cast(dict[str, Any], OmegaConf.to_container(job_logging, resolve=True))
        if settings.get("root") is None:
            logging.getLogger().addHandler(logging.NullHandler())
        else:
            logging.config.dictConfig(settings)
    except (OmegaConfBaseException, ValueError, TypeError, AttributeError, ImportError) as error:
        print(f"Warning: hydra.job_logging cannot be used: {printable(str(error))}", file=sys.stderr)


def _verbose_loggers(verbose: Any) -> Sequence[str]:
    if isinstance(verbose, bool):
        return [""] if verbose else []
    return [verbose] if isinstance(verbose, str) else list(map(str, verbose))


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _literal(value: Any) -> Any:
    """A copy in which OmegaConf finds no interpolation."""
    if isinstance(value, dict):
        return {key: _literal(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    return value if isinstance(value, bool | int | float | None) else escaped(str(value))
