import gc
import itertools
import os
import random
import shutil
import subprocess
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import settings

import episweep
from episweep._cli import main
from episweep._config import registry as registry_module
from helpers import ROOT

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000)  # As the command does: the libraries' many objects make collections slow.


def pytest_collection_modifyitems(items):
    if seed := os.environ.get("EPISWEEP_TEST_SHUFFLE"):
        random.Random(seed).shuffle(items)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


@pytest.fixture
def run(tmp_path):
    """episweep.run into a new folder, without MLflow."""
    numbers = itertools.count()

    def start(*overrides):
        return episweep.run(["tracking.enabled=false", f"output={tmp_path}/run{next(numbers)}", *overrides])

    return start


@pytest.fixture
def cli(capsys):
    """The command, in this process: its exit status and all that it printed."""

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    return call


@pytest.fixture
def real_data():
    if not os.environ.get("EPISWEEP_TEST_DATA"):
        pytest.skip("EPISWEEP_TEST_DATA does not name the folder of the agencies' files")
    return Path(os.environ["EPISWEEP_TEST_DATA"])


@pytest.fixture
def install(monkeypatch):
    """Adds a plugin class for one test."""

    def add(group, stage, code=""):
        plugin = registry_module.Plugin(stage, "episweep-test", "1", code)
        monkeypatch.setitem(registry_module.registry().plugins[group], stage.name, plugin)

    return add


@pytest.fixture
def browser(tmp_path):
    """Opens an address in Chromium with a fresh profile.

    Its stdout is the page, and its stderr the console.
    """
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("Chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--enable-logging=stderr"]
    flags += [f"--user-data-dir={tmp_path}/profile", *["--no-sandbox"] * (os.geteuid() == 0)]

    def opened(address, *more):
        command = [program, *flags, *more, "--dump-dom", address]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)

    return opened


@pytest.fixture
def benchmark(monkeypatch):
    """Imports one of the benchmarks."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr("sys.argv", ["benchmark"])
    return import_module
