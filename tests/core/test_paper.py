import html
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep._results.performance import Replicates, measures
from episweep._views import latex
from helpers import fit

SWEEP = ["-m", "estimator=gauss_newton,ols,rls", "noise=gaussian", "noise.level=5,10,20", "data.end=60"]
QUICK = ["figures=sketch", "metrics=[summary,accuracy]", "series_replicates=0", "tracking.enabled=false"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return episweep.run([*SWEEP, *QUICK, "replicates=20", f"output={tmp_path_factory.mktemp('paper')}/out"])


def test_the_measures_match_pandas_and_scipy(study):
    table = pd.read_csv(study.output / "performance.csv")
    assert list(table) == ["cell", "estimator", "parameter", "measure", "value", "mcse", "replicates"]
    assert np.allclose(table.value, study.performance.value)
    assert table.mcse.notna().all()
    table = table.set_index(["cell", "parameter", "measure"]).sort_index()
    for (cell, name), rows in study.results.query("status == 'ok'").groupby(["cell", "parameter"]):
        errors, count = rows.estimate - rows.truth, len(rows)
        covers = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
        rmse = np.sqrt((errors**2).mean())
        expected = {
            "bias": (errors.mean(), stats.sem(errors)),
            "empirical_se": (rows.estimate.std(), rows.estimate.std() / np.sqrt(2 * count - 2)),
            "rmse": (rmse, stats.sem(errors**2) / 2 / rmse),
            "coverage": (covers.mean(), stats.sem(covers.astype(float), ddof=0)),
            "interval_width": ((rows.upper - rows.lower).mean(), stats.sem(rows.upper - rows.lower)),
        }
        for measure, pair in expected.items():
            assert table.loc[(cell, name, measure), ["value", "mcse"]].tolist() == pytest.approx(pair)


def test_a_monte_carlo_error_is_the_scatter_of_its_measure_over_repeated_studies():
    rng, studies = np.random.default_rng(0), []
    for _ in range(1500):
        estimates, half = rng.normal(2.3, 1, rng.binomial(200, 0.9)), 1.96
        halves = half * rng.uniform(0.7, 1.1, estimates.size)
        studies.append(measures(Replicates(2.0, 200, estimates, estimates - halves, estimates + halves)))
    for name in studies[0].keys() - {"bias_eliminated_coverage"}:
        values, errors, _ = np.array([each[name] for each in studies]).T
        assert errors.mean() == pytest.approx(values.std(), rel=0.06), name


def test_methods_that_give_the_same_answer_are_tied_and_the_terminal_ends_with_that(study):
    ranking = pd.read_csv(study.output / "ranking.csv")
    assert ranking.query("method == 'gauss_newton'")["rank"].tolist() == [1, 1, 1]
    assert ranking.query("method != 'gauss_newton'")[["rank", "tied"]].values.tolist() == [[2, True]] * 6
    assert (ranking.mcse > 0).all()
    said = repr(study)
    assert said.partition("Ranking")[2].count("2 tied") == 6
    assert "95% interval " not in said


def test_the_export_writes_over_its_own_files_alone(study, cli, tmp_path):
    out = shutil.copytree(study.output, tmp_path / "out")
    assert cli("export", out, "--paper", "--precision", 0.005)[0] == 0
    assert {"zip_1.svg", "zip_1.pdf", "nested_loop_1.pdf", "design.txt"} <= {
        p.name for p in (out / "paper").iterdir()
    }
    assert "the same 20 data sets" in " ".join((out / "paper/design.txt").read_text().split())
    # Morris, White and Crowther (2019), section 5.3: 1,900 for a coverage of 95% to within 0.5 points.
    assert pd.read_csv(out / "paper/replicates.csv").for_coverage.min() == 1900
    (out / "paper/design.txt").write_text("My own words")
    status, said = cli("export", out, "--paper")
    assert (status, (out / "paper/design.txt").read_text()) == (2, "My own words")
    assert "--to" in said
    if shutil.which("pdflatex"):
        text = r"Kärnten 100% $x^2_i$ & \input{missing} <東京> ß|~#"
        (out / "paper/ranking.tex").write_text(
            latex.tabulars([text, "a"], [["[80,130]", "1e-05 (2e-07)"]], 1)
        )
        subprocess.run(
            ["pdflatex", "-halt-on-error", "paper.tex"], cwd=out / "paper", check=True, capture_output=True
        )


def test_a_users_own_ranking_csv_stays(cli):
    Path("out").mkdir()
    Path("out/ranking.csv").write_text("mine\n")
    cli("estimator=ols,rls", *QUICK, "output=out")
    assert Path("out/ranking.csv").read_text() == "mine\n"
    assert Path("out/performance.csv").exists()


def report(study):
    return " ".join(
        html.unescape(re.sub(r"<[^>]+>", " ", (study.output / "report.html").read_text())).split()
    )


def test_a_presets_report_opens_with_its_study_and_says_when_it_was_changed(run):
    text = report(run("experiment=assimilation", "figures=sketch"))
    places = [
        text.index(part)
        for part in ("Can the adjoint", "seon9cho", "24% too high", "beta 1 1.236 1.000", "R0 is")
    ]
    assert places == sorted(places)
    assert "may not hold" not in text
    changed = run("experiment=assimilation", "figures=sketch", "noise.level=0.2")
    assert "This run changed noise.level" in report(changed)
    assert "24% too high" not in repr(changed)


def test_a_preset_has_its_own_words_and_not_those_of_one_that_it_builds_on(run):
    Path("conf/experiment").mkdir(parents=True)
    mine = "# @package _global_\ndefaults: [assimilation, _self_]\nfigures: sketch\n"
    Path("conf/experiment/silent.yaml").write_text(mine)
    assert "seon9cho" not in report(run("experiment=silent"))
    Path("conf/experiment/mine.yaml").write_text(mine + "about: {question: 'Is <b> ${bold}?'}")
    assert "Is <b> ${bold}?" in report(run("experiment=mine"))
    Path("conf/experiment/wrong.yaml").write_text(mine + "about: {qestion: Why}")
    with pytest.raises(episweep.ConfigError, match="question"):
        run("experiment=wrong")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "limits"),
    [
        (
            ["experiment=finite_differences", "estimator=backward_difference,centered_difference"],
            {"error": 0.011},
        ),
        (["experiment=lockdown"], {"error.tau": 0.005, "error.nu": 0.005, "error.f": 0.1}),
        (["experiment=assimilation"], {"error.beta": 0.05, "error.gamma": 0.05, "rmse.I_0": 0.01}),
        (["experiment=dinn"], {"error.beta": 0.001, "error.gamma": 0.001}),
        (["experiment=oscillator"], {"error.mu": 0.01}),
        (["experiment=reproduction_number"], {"curve_error.Rt": 0.01}),
    ],
)
def test_the_presets_find_what_they_say(run, overrides, limits):
    worst = run(*overrides, "figures=sketch").metrics.groupby("metric").value.max()
    assert {name: worst[name] for name in limits if worst[name] > limits[name]} == {}


@pytest.mark.parametrize("estimator", ["adjoint", "mle", "pinn", "mcmc"])
def test_the_common_loss_ends_at_the_noise_whatever_the_method(estimator):
    best = fit("experiment=lockdown", "estimator=gauss_newton").traces["loss_misfit"]
    assert best[-1] == pytest.approx(5e4 / 4.6e7, rel=0.15)  # The noise over the peak.
    assert best[0] > 10 * best[-1]
    own = fit("experiment=lockdown", f"estimator={estimator}").traces["loss_misfit"]
    assert own[-1] == pytest.approx(best[-1], rel=0.05)
