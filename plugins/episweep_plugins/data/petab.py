from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep import ConfigError, DataGenerator, Dataset, System

if TYPE_CHECKING:
    from episweep_plugins.data._petab.translation import Translation


@dataclass
class Petab(DataGenerator):
    """A PEtab problem of format 1, with its own SBML model. `petab=FILE` is short for it.

    path: its YAML file.
    """

    name = "petab"
    shorthand = "petab"
    path: str | None = None

    def settings(self) -> Mapping[str, Any]:
        return self._translation().settings()

    def generate(self, system: System, rng: np.random.Generator) -> Dataset:
        translation = self._translation()
        return Dataset(translation.observations, translation.t0)

    def _translation(self) -> "Translation":
        if not self.path:
            raise ConfigError("No PEtab problem is named. Set petab=FILE.yaml.")
        if not find_spec("libsbml"):
            raise ConfigError("PEtab needs python-libsbml. Install episweep with its extra: episweep[petab].")
        from episweep_plugins.data._petab.translation import Translation

        return Translation(Path(self.path).expanduser())
