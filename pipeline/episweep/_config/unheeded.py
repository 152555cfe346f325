"""Hydra's settings that mean nothing here. Each gets a warning, or is refused."""

from collections.abc import Sequence

from omegaconf import DictConfig, OmegaConf

from episweep._config.overrides import key_of
from episweep._errors import ConfigError

_BASIC_SWEEPER = "BasicSweeper"
OPTUNA = "optuna"
_OWN_MESSAGES = "episweep prints its own progress; hydra.job_logging sets each cell's log"
_SET_BY_THE_RUN = "episweep sets it"
# By key: the value that asks for nothing, and why another has no effect.
_BY_VALUE = {
    "sweep.subdir": ("", "each cell's files go to cells/ID in the output folder"),
    "job.chdir": (False, "paths count from the folder in which the command is run"),
    "output_subdir": (".hydra", "each cell's folder holds its config.yaml"),
    "sweeper.max_batch_size": (None, "hydra.launcher sets how many cells run at once"),
}
_BY_NAME = {
    "hydra_logging": _OWN_MESSAGES,
    "help": "episweep has its own --help",
    "hydra_help": "episweep has its own --help",
    **dict.fromkeys(("runtime", "overrides", "job.id", "job.num", "job.config_name"), _SET_BY_THE_RUN),
}


def is_tuning(hydra: DictConfig) -> bool:
    """Refuses a sweeper that is neither Hydra's basic one nor Optuna."""
    chosen = hydra.runtime.choices.get("hydra/sweeper")
    if chosen != OPTUNA and not str(OmegaConf.select(hydra, "sweeper._target_")).endswith(_BASIC_SWEEPER):
        raise ConfigError(f"hydra/sweeper={chosen} is not supported. Choose basic or {OPTUNA}.")
    return bool(chosen == OPTUNA)


def warnings_about(hydra: DictConfig, typed: Sequence[str]) -> list[str]:
    unheeded = {}
    for key, (plain, reason) in _BY_VALUE.items():
        section, _, name = key.rpartition(".")
        node = hydra[section] if section else hydra
        if dict(node.items_ex(resolve=False, keys=[name])).get(name) not in (plain, None):
            unheeded[key] = reason
    keys = [key_of(entry).replace("/", ".") + "." for entry in typed]
    for key, reason in _BY_NAME.items():
        is_chosen = hydra.runtime.choices.get(f"hydra/{key}", "default") != "default"
        if is_chosen or any(each.startswith(f"hydra.{key}.") for each in keys):
            unheeded[key] = reason
    return [f"hydra.{key} has no effect: {reason}." for key, reason in unheeded.items()]
