"""The Python entry points. They take the same path as the command line."""

import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from episweep._config.registry import generators_by_shorthand
from episweep._errors import ConfigError
from episweep._files import digest
from episweep._results.folder import Folder
from episweep._study import Study


def run(overrides: Sequence[str] | str = ()) -> Study:
    """Run what `episweep OVERRIDES` would, and return the results. Raises ConfigError for bad input."""
    from episweep._runner.sweep import run_study
    from episweep._views.terminal import Reporter

    return Study(run_study(_listed(overrides), Reporter())[0].folder.path)


def fit(
    dataframe: Any,
    overrides: Sequence[str] | str = (),
    *,
    observe: Mapping[str, str | Sequence[str]] | None = None,
    time: str | Sequence[str] | None = None,
    t0: object = None,
    model: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    population: float | None = None,
    initial: Mapping[str, float] | None = None,
    estimator: str | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Study:
    """Fit a pandas data frame, which is saved in the output folder and read as `data=file` reads a file.

    The keywords stand for data.observe, data.time, data.t0, model.population, model.initial, estimator and
    output; `overrides` sets anything else. `model` is a name, a model file, or what such a file holds.
    """
    import pandas as pd
    import yaml

    from episweep._config.overrides import as_value

    if not isinstance(dataframe, pd.DataFrame):
        raise ConfigError(
            f"fit() takes a pandas DataFrame, not {type(dataframe).__name__}. "
            "For a file, use run() with data=file."
        )
    files = {"data.path": (_as_csv(dataframe), "csv")}
    is_file = isinstance(model, os.PathLike) or (isinstance(model, str) and model.endswith((".yaml", ".yml")))
    if isinstance(model, Mapping):
        files["model.path"] = yaml.safe_dump(dict(model), sort_keys=False), "yaml"
    settings = {
        "data.time": time,
        "data.observe": observe,
        "data.t0": t0,
        "model.population": population,
        "model.initial": initial,
        "model.path": model if is_file else None,
    }
    groups = {
        "data": generators_by_shorthand()["data.path"],
        "model": model if isinstance(model, str) and not is_file else None,
        "estimator": estimator,
    }
    arguments = [f"{key}={value}" for key, value in groups.items() if value] + _listed(overrides)
    arguments += [f"{key}={as_value(value)}" for key, value in settings.items() if value is not None]

    folder = Folder(output or _named_output(arguments))
    folder.check_usable()
    paths = {
        key: folder.path / "inputs" / f"{digest(text)[:16]}.{ending}" for key, (text, ending) in files.items()
    }
    arguments += [f"{key}={as_value(path)}" for key, path in {"output": folder.path, **paths}.items()]

    new = [
        path
        for path in (*paths.values(), folder.path / "inputs", folder.path, *folder.path.parents)
        if not path.exists()
    ]
    for key, path in paths.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(files[key][0], encoding="utf-8")
    try:
        return run(arguments)
    except ConfigError:
        for path in new:  # Bad input leaves nothing behind.
            with suppress(OSError):
                path.unlink() if path.is_file() else path.rmdir()
        raise


def _named_output(arguments: Sequence[str]) -> str | os.PathLike[str]:
    """The folder that the command would write to."""
    from episweep._config.arguments import study_arguments
    from episweep._config.compose import Composer
    from episweep._config.output import new_output

    options = study_arguments(arguments)
    return Composer(options.config_dir).output(options.overrides, options.multirun) or new_output()


def _as_csv(frame: Any) -> str:
    import pandas as pd

    if any(frame.index.names) or frame.index.dtype.kind in "MmO":
        frame = frame.reset_index(names=[name or "date" for name in frame.index.names], allow_duplicates=True)
    frame = frame.convert_dtypes()
    for position, kind in enumerate(frame.dtypes):
        column = frame.iloc[:, position]
        if isinstance(kind, pd.PeriodDtype):  # A row counts the days that end on its date.
            frame.isetitem(position, column.dt.end_time.dt.normalize())
        elif kind.kind == "m":
            frame.isetitem(position, column / pd.Timedelta(days=1))
    # With an exponent, 2.017 cannot be taken for 2017.
    return str(frame.to_csv(index=False, float_format="%.17e"))


def _listed(overrides: Sequence[str] | str) -> list[str]:
    return shlex.split(overrides) if isinstance(overrides, str) else list(overrides)
