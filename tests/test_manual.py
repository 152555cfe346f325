"""Runs the manual's `bash` and `python` blocks, page by page, in an empty folder."""

import json
import os
import re
import shlex
import sys
import types
from pathlib import Path

import cloudpickle
import pytest

from episweep._runner.plan import make_plan
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"(?:<!-- ci adds: (?P<more>[^\n]*) -->\n|this as `(?P<file>[\w.]+)`:\n\n)?"
    r"```(?P<kind>\w+)\n(?P<code>.*?)```",
    re.DOTALL,
)


def commands(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(bash|python)", page.read_text())],
    ids=lambda page: page.name,
)
def test_the_page_runs(page, cli, monkeypatch, request):
    text = page.read_text(encoding="utf-8")
    for name in set(re.findall(r"data\.path=([\w.-]+\.csv)", text)):
        os.symlink(request.getfixturevalue("real_data") / name, name)
    monkeypatch.setitem(sys.modules, "page", notebook := types.ModuleType("page"))
    cloudpickle.register_pickle_by_value(notebook)  # A worker cannot import it.
    for block in BLOCK.finditer(text):
        if block["file"]:
            Path(block["file"]).write_text(block["code"])
        elif block["kind"] == "python":
            exec(block["code"], vars(notebook))
        elif block["kind"] == "bash":
            for program, *arguments in commands(block["code"]):
                status, said = cli(*arguments, *shlex.split(block["more"] or ""))
                assert (program, status) == ("episweep", 0) and "not_converged" not in said, said


def test_every_preset_is_in_the_manual_and_every_link_leads_somewhere():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [
        path.stem for path in ROOT.glob("conf/experiment/*.yaml") if f"experiment={path.stem}" not in manual
    ]
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                assert anchor in [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
                    for title in re.findall(r"^#+ (.*)", path.read_text(), re.M)
                ]


def test_the_notebook_runs_and_shows_answers_and_figures(real_data, monkeypatch):
    monkeypatch.setattr("episweep._runner.sweep._track", lambda *arguments: None)
    name, names = "dpc-covid19-ita-andamento-nazionale.csv", {}
    os.symlink(real_data / name, name)
    for cell in json.loads((ROOT / "examples/italy.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    for study, words in {"rt": "was growing", "forecast": "The forecast of", "what_if": "less than"}.items():
        page = names[study]._repr_html_()
        assert words in page and "data:image/png" in page
    assert names["quantiles"].observed.notna().all()


def test_the_grand_comparison_gives_every_scenario_a_quick_and_a_slow_method():
    cells = make_plan(["experiment=grand_comparison", "estimator=mle,nuts"], False).cells
    assert {(cell.estimator.name, cell.settings.replicates) for cell in cells} == {("mle", 50), ("nuts", 10)}
    assert len(cells) == 22 and not any(cell.unmet for cell in cells)
    assert {"demographic", "late_reports"} < {cell.noise.name for cell in cells}
