import os
import subprocess
import sys
from pathlib import Path

import pytest

from episweep._solver import jit, native

BODY = ["out[0] = 41.0 + t"]
DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbled": lambda data: data[: len(data) // 2] + bytes(8 * [0xFE]) + data[len(data) // 2 + 8 :],
}


def twice(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_CACHE", str(tmp_path / "numba"))
    monkeypatch.setattr(native, "cache_folder", lambda: tmp_path)
    return tmp_path


def equations():
    """As a new process gets them."""
    compiled = native._compile(BODY)
    del sys.modules[compiled.__wrapped__.__module__]
    return compiled


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "py"])
def test_a_damaged_file_is_made_again(cache, suffix, damage):
    equations()
    (path,) = cache.rglob(f"*.{suffix}")
    damaged = DAMAGE[damage](path.read_bytes())
    path.write_bytes(damaged)
    compiled = equations()
    out = (compiled.ctypes.argtypes[1]._type_ * 1)()
    compiled.ctypes(1.0, out, out, out)
    assert out[0] == 42 and path.read_bytes() != damaged
    assert equations().cache_hits == 1


def test_the_code_of_one_signature_is_never_used_for_another(cache):
    compiled = jit.jit(twice)
    assert (compiled(1), compiled(1.25)) == (2, 2.5)
    for_integers, for_floats = sorted(cache.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())  # As when two processes choose the same name.
    assert jit.jit(twice)(1.25) == 2.5


def test_two_first_compiles_at_once_leave_a_cache_that_works(tmp_path):
    script = f"from episweep._solver.native import _compile; input(); print(_compile({BODY}).cache_hits)"

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", script],
            env={**os.environ, "EPISWEEP_CACHE": str(tmp_path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    first, second, later = start(), start(), start()
    for process in (first, second):
        print(file=process.stdin, flush=True)
    assert first.wait(60) == second.wait(60) == 0
    assert later.communicate("\n", timeout=60)[0].strip().isdigit()
    assert len(list(Path().rglob("*.nbc"))) == 1


def test_a_cache_that_cannot_be_written_gives_one_warning_and_leaves_nothing(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "scratch").mkdir()
    script = "from episweep._files import cache_folder; (cache_folder() / 'x').touch()"
    with_a_worker = f"{script}; import subprocess, sys; subprocess.run([sys.executable, '-c', {script!r}])"
    places = {"EPISWEEP_CACHE": str(tmp_path / "file/cache"), "TMPDIR": str(tmp_path / "scratch")}
    done = subprocess.run(
        [sys.executable, "-c", with_a_worker], env=os.environ | places, capture_output=True, text=True
    )
    assert done.stderr.count("EPISWEEP_CACHE") == 1
    assert not list((tmp_path / "scratch").iterdir())
