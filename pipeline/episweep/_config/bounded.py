"""Keeps what Hydra and OmegaConf build within the limits. Neither has a setting for that."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal.config_repository import ConfigRepository
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.plugins.config_source import ConfigResult
from omegaconf import Container, OmegaConf

from episweep._errors import ConfigError
from episweep._limits import MAX_CELLS, MAX_CHARACTERS, MAX_INTERPOLATIONS
from episweep._yaml import bounded_yaml


class BoundedRepository(ConfigRepository):
    """Measures each file before Hydra loads it, and adapts two of Hydra's own defaults."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "BoundedRepository":
        """Hydra copies it for every question, only to replace its sources. A deep copy takes 50 ms."""
        return copy.copy(self)

    def load_config(self, config_path: str) -> ConfigResult | None:
        source = self._find_object_source(config_path, ObjectType.CONFIG)
        if source is not None and source.scheme() == "file":
            bounded_yaml(Path(source.path) / source._normalize_file_name(config_path))
        loaded = super().load_config(config_path)
        if loaded is not None and config_path == "hydra/output/default":
            # Without Hydra's default folders, any that is set is the user's.
            for key in ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"):
                OmegaConf.update(loaded.config, key.removeprefix("hydra."), "")
        if loaded is not None and config_path == "hydra/sweeper/basic":
            OmegaConf.update(loaded.config, "params", {}, merge=False)  # No override can add to Hydra's null.
        return loaded


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ConfigError(
            f"The sweep is past the limit of {MAX_CELLS:,} cells. Sweep fewer values or regions; "
            "to repeat a fit on new noise, use replicates=N."
        )


def sweep_size(overrides: Iterable[Override]) -> int:
    """The number of combinations, without making them."""
    size = 1
    for override in overrides:
        if not override.is_discrete_sweep():
            continue
        sweep = override.value()
        # To shuffle a range, Hydra's iterator would list all of it.
        values = sweep.range() if isinstance(sweep, RangeSweep) else override.sweep_iterator()
        size *= sum(1 for _ in itertools.islice(values, MAX_CELLS + 1))
        if size == 0:
            raise ConfigError("A sweep has no values: check its glob(...) or range(...).")
        check_cells(size)
    return size


@contextmanager
def bounded_interpolations() -> Iterator[None]:
    """OmegaConf resolves a reference anew at each mention, so ten short lines can take hours."""
    resolve = Container.resolve_parse_tree
    references = characters = 0

    def check() -> None:
        if references > MAX_INTERPOLATIONS or characters > MAX_CHARACTERS:
            raise ConfigError(
                f"The interpolations are past the limit of {MAX_INTERPOLATIONS:,} references or "
                f"{MAX_CHARACTERS:,} characters. Look for ${{...}} that repeat one another."
            )

    def counted(container: Container, parse_tree: Any, *arguments: Any, **keywords: Any) -> Any:
        nonlocal references, characters
        text = parse_tree.getText()
        references += text.count("${")
        characters += len(text)
        check()
        result = resolve(container, parse_tree, *arguments, **keywords)
        characters += len(str(result))
        check()
        return result

    Container.resolve_parse_tree = counted  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Container.resolve_parse_tree = resolve  # type: ignore[method-assign]
        check()  # OmegaConf wraps or swallows what is raised within it.
