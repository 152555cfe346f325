"""The built-in data generators."""

from episweep import DataGenerator, hookimpl
from episweep_plugins.data.file import File
from episweep_plugins.data.petab import Petab
from episweep_plugins.data.simulate import Simulate


@hookimpl
def episweep_data_generators() -> list[type[DataGenerator]]:
    return [Simulate, File, Petab]
