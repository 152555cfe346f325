"""The quick figure of each cell in a large grid."""

from xml.etree import ElementTree

import episweep

SVG = "{http://www.w3.org/2000/svg}"
QUICK = (
    "estimator=centered_difference",
    "data.points=30",
    "metrics=[]",
    "tracking.enabled=false",
    "output=out",
)


def figures_of(folder):
    return {path.name for path in folder.glob("out/cells/*/*") if path.suffix in (".png", ".svg")}


def test_a_large_grid_is_sketched_and_the_report_shows_it(tmp_path):
    episweep.run([*QUICK, "seed=range(25)"])
    assert figures_of(tmp_path) == {"fit.svg"}
    assert "image/svg+xml" in (tmp_path / "out/report.html").read_text()


def test_a_sketch_has_a_dot_for_each_row_and_gives_way_to_the_full_figures(tmp_path):
    episweep.run([*QUICK, "figures=sketch"])
    panel = ElementTree.parse(next(tmp_path.glob("out/cells/*/fit.svg"))).find(f"{SVG}g")
    assert max(path.get("d").count("h0") for path in panel.iter(f"{SVG}path")) == 30
    episweep.run([*QUICK, "figures=all"])
    assert "fit.png" in figures_of(tmp_path)
