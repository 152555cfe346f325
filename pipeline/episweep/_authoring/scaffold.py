"""`episweep new-plugin`."""

import re
from importlib.util import find_spec
from pathlib import Path
from string import Template

from episweep._config.registry import registry
from episweep._errors import ConfigError

KINDS = ("fit", "rt", "forecast", "nowcast")
_TEMPLATES = Path(__file__).parent / "template"
_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "$kind.py": "$module.py",
    "test.py": "tests/test_$module.py",
}


def comparison(name: str, kind: str) -> str:
    """The command that sets a new estimator beside a built-in one."""
    return (
        Template((_TEMPLATES / f"{kind}.command.in").read_text(encoding="utf-8"))
        .substitute(name=name)
        .strip()
    )


def write_package(name: str, kind: str = "fit") -> Path:
    if not re.fullmatch(r"[A-Za-z]([\w-]*[A-Za-z0-9])?", name, re.ASCII):
        raise ConfigError(f"'{name}' cannot name a plugin. Use letters, digits, _ and -, as in my_method.")
    module, folder = "episweep_" + name.lower().replace("-", "_"), Path(f"episweep-{name}")
    if (
        name in registry().plugins["estimator"]
        or name.lower() in ("null", "true", "false", "inf", "nan")
        or find_spec(module)
    ):
        raise ConfigError(f"The name '{name}' is taken. Choose another.")
    if folder.exists():
        raise ConfigError(f"{folder} exists already. Choose another name, or remove it.")
    title = "".join(part.capitalize() for part in re.split("[-_]", name))
    names = {"name": name, "module": module, "title": title + "Estimator" * (title == "None")}
    names |= {"kind": kind, "comparison": comparison(name, kind)}
    for source, target in _FILES.items():
        path = folder / Template(target).substitute(names)
        path.parent.mkdir(parents=True, exist_ok=True)
        text = (_TEMPLATES / f"{Template(source).substitute(names)}.in").read_text(encoding="utf-8")
        path.write_text(Template(text).substitute(names), encoding="utf-8")
    return folder
