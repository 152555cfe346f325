import csv
import socket
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from episweep import Metric, Study
from episweep._secrets import redacted, redacted_command, scrubbed
from helpers import mlflow_runs

SMALL = ["data.end=20", "metrics=[summary]", "output=out"]
ADDRESSES = (
    *("http://{host}?token=s3cr3t", "http://{host}/mlflow?a=1&password=s3cr3t", "http://{host}#s3cr3t"),
    *("http://a@b:s3cr3t@{host}", "http://user:s3cr3t@{host}", "http://s3cr3t@{host}"),
    *("http://user:s3cr3t/x@{host}", "http://user:x?s3cr3t@{host}", "http://{host}?password=x@s3cr3t"),
)


@pytest.fixture
def dead_server():
    """A port of this test's own, on which nothing answers."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("address", ADDRESSES)
def test_an_address_loses_its_secret_and_keeps_its_host(address):
    address = address.format(host="tracker:5000")
    for shown in (redacted(address), redacted_command([f"tracking={{uri:'{address}'}}"])):
        assert "s3cr3t" not in shown and "tracker:5000" in shown
    assert "s3cr3t" not in scrubbed(f"no answer from {address}/api", [address])


@given(st.text("abc:/?#@=&%' ", max_size=6), st.text("abc:/?#@=&%' ", max_size=6))
def test_any_password_is_hidden(before, after):
    assert "s3cr3t" not in redacted(f"https://user:{before}s3cr3t{after}@tracker/mlflow")


@pytest.mark.parametrize("address", ["sqlite:////home/a@b/mlflow.db", "http://tracker:5000/a", "runs@2/x.db"])
def test_an_address_without_a_secret_stays(address):
    assert redacted(address) == address


@pytest.mark.parametrize("address", ADDRESSES[:5:2] + ADDRESSES[3:4])
def test_no_secret_is_shown_or_stored_and_sync_asks_for_the_address(cli, dead_server, address):
    setting = f"tracking.uri={address.format(host=dead_server)}"
    status, said = cli("-m", *SMALL, "seed=1,2", setting)
    assert status == 0 and "--uri" in said
    refused, advice = cli("sync", "out")
    assert refused == 2 and "--uri" in advice and dead_server in advice and not Path("outputs").exists()
    said += (
        advice + cli("--cfg", "job", setting)[1] + cli("ui", setting)[1] + cli("report", "out", setting)[1]
    )
    assert "s3cr3t" not in said
    assert not [path for path in Path().rglob("*") if path.is_file() and b"s3cr3t" in path.read_bytes()]


def test_sync_names_the_store(cli, tmp_path):
    cli(*SMALL, "tracking.enabled=false")
    assert str(tmp_path / "outputs/mlflow.db") in cli("sync", "out")[1]


@pytest.mark.parametrize(
    ("address", "advice"),
    [
        ("127.0.0.1:5000", "http://"),
        ("localhost", "http://"),
        ("me:s3cr3t@host", "http://"),
        ("sqlite:x", "//"),
        (".", "folder"),
    ],
)
def test_an_address_that_would_become_a_stray_file_is_refused(cli, address, advice):
    status, said = cli(*SMALL, f"tracking.uri={address}")
    assert status == 2 and advice in said and "s3cr3t" not in said and not list(Path().iterdir())


def test_a_relative_file_store_works(cli):
    status, said = cli(*SMALL, "tracking.uri=file:./mlruns")
    assert status == 0 and "Warning" not in said and {p.name for p in Path().iterdir()} == {"out", "mlruns"}
    assert len(mlflow_runs("file:./mlruns")) == 1


def write_regions(*names):
    with open("in.csv", "w", newline="") as file:
        rows = [(t, name, count) for name in names for t, count in enumerate([1, 3, 8, 20, 35, 30, 20])]
        csv.writer(file).writerows([("t", "area", "I"), *rows])
    return ["data.path=in.csv", "data.observe.I=I", "data.region_column=area", "output=out"]


def test_alike_names_and_an_infinite_metric_reach_mlflow(cli, install):
    @dataclass
    class Endless(Metric):
        name = "endless"

        def compute(self, outcome):
            return {"endless": float("inf")}

    install("metric", Endless)
    Path("mine.yaml").write_text("# @package _global_\ndata: {populations: {A/B: 100, A&B: 200}}")
    status, said = cli(*write_regions("A/B"), "data=file", "experiment=mine.yaml", "metrics=[endless]")
    (run,) = mlflow_runs()
    assert status == 0 and "Warning" not in said and run.data.metrics["endless"] > 1e300
    assert sorted(v for k, v in run.data.params.items() if "populations" in k) == ["100", "200"]


def test_a_regions_name_stays_text(cli):
    names = ["North\r=1+1", "South\x1b[2J\x1b]0;title\x07"]
    status, said = cli(*write_regions(*names), "model.population=100", "tracking.enabled=false")
    with open("out/results.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert status == 0 and {len(row) for row in rows} == {len(header)}
    assert set(Study("out").results.region) == set(names)
    said += repr(Study("out")) + cli(*write_regions(*names), "data.region=East")[1]
    assert "South\\x1b" in said and not set(said) & set("\x1b\x07\r")
