"""The output folder, as `output` or Hydra's own keys name it."""

import datetime
import uuid
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from episweep._config.overrides import escaped, key_of, parse
from episweep._config.runtime import hydra_config
from episweep._errors import ConfigError


def stated_output(job: DictConfig, hydra: DictConfig, sweeps: bool) -> str | None:
    """The folder as it was written, with its interpolations."""
    run, sweep = _unresolved(hydra.run, "dir"), _unresolved(hydra.sweep, "dir")
    return _unresolved(job, "output") or ((sweep or run) if sweeps else (run or sweep))


def resolved_output(stated: str, whole: DictConfig, typed: Sequence[str]) -> str | None:
    """`whole` is a full composition, with Hydra's node. It is changed."""
    naming = whole.hydra.job.config.override_dirname
    # tracking may hold a password, and output would hold itself.
    shown = [entry for entry in typed if not key_of(entry).startswith(("hydra", "output", "tracking"))]
    lines = [
        (parse(e).input_line or "").removeprefix("++") for e in shown if key_of(e) not in naming.exclude_keys
    ]
    whole.hydra.job.override_dirname = escaped(
        naming.item_sep.join(sorted(lines)).replace("=", naming.kv_sep)
    )
    OmegaConf.update(whole, "output", stated, force_add=True)
    with hydra_config(lambda: whole):
        return _as_folder(whole.output)


def _unresolved(section: DictConfig, key: str) -> str | None:
    return _as_folder(dict(section.items_ex(resolve=False, keys=[key])).get(key))


def _as_folder(value: object) -> str | None:
    if value is None or value == "":
        return None
    if not isinstance(value, str | int | float):
        raise ConfigError("output takes the path of one folder, as in output=study.")
    return str(value)


def new_output() -> Path:
    return Path("outputs") / f"{datetime.datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid.uuid4().hex[:4]}"
