"""The answer in words, the predictive band and the warning of a misfit."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import nbinom

from episweep._views.digits import interval, rounded, with_interval
from helpers import estimates, score

ITALY = "dpc-covid19-ita-andamento-nazionale.csv"
WAVE = (
    *("model.population=1e6", "model.initial.I=50", "data.truth={beta:0.4,gamma:0.2}", "data.end=90"),
    *("data.observe=[new_I]", "noise=negative_binomial", "noise.level=0.05", "fit.fixed.gamma=0.2"),
    *("estimator=mle", "estimator.intervals=wald"),
)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((3.76418, 3.506, 4.041), "3.76 (3.51 to 4.04)"),
        ((3.7123, 2.14, 4.68), "3.7 (2.1 to 4.7)"),
        ((21432.1, 7712.0, 58230.0), "21,000 (7,700 to 58,000)"),
        ((2.4012e-9, 2.3911e-9, 2.4115e-9), "2.401e-09 (2.391e-09 to 2.412e-09)"),
        ((1.5, 0.0, np.inf), "1.50 (0 to inf)"),
    ],
)
def test_digits_follow_the_interval(numbers, expected):
    assert with_interval(dict(zip(("estimate", "lower", "upper"), numbers, strict=True))) == expected


@given(st.floats(1e-6, 1e9), st.floats(1e-4, 10), st.sampled_from([-1, 1]))
def test_rounding_stays_far_within_the_interval(size, share, sign):
    value, half = sign * size, share * size
    entry = {"estimate": value, "lower": value - half, "upper": value + half}
    assert abs(float(rounded(value, entry).replace(",", "")) - value) <= 0.051 * half
    assert len(set(interval(entry).split(" to "))) == 2


def test_the_band_of_a_known_model_has_scipys_quantiles(run):
    rows = run(*WAVE, "fit.fixed={beta:0.4,size:20}").series.query("name == 'new_I' and estimate > 200")
    for end, level in (("predictive_lower", 0.025), ("predictive_upper", 0.975)):
        ratios = rows[end] / nbinom.ppf(level, 20, 20 / (20 + rows.estimate))
        assert abs(ratios.mean() - 1) < 0.01 and np.abs(ratios - 1).max() < 0.1


@pytest.mark.parametrize("settings", [["estimator=gauss_newton"], ["data.observe=[cum_I]"]])
def test_the_band_holds_the_data_without_a_likelihood_and_for_a_total(run, settings):
    rows = run(*WAVE[:-1], *settings).series.dropna(subset="predictive_lower")
    assert len(rows) >= 89
    assert 0.88 <= rows.observed.between(rows.predictive_lower, rows.predictive_upper).mean() < 1


def test_a_misfit_is_named_for_a_hidden_lockdown_and_seldom_for_the_right_model():
    def share(*settings):
        quick = ("estimator.search=never", "data.guess_within=0.05", "metrics=[]")
        fits = score(*WAVE, *quick, "lockdown.window=[25,45]", "replicates=60", *settings).outcome.fits
        return np.mean(["visibly misses new_I" in fit.estimate.message for fit in fits])

    assert share() <= 0.1 and share("lockdown.known=false") > 0.9


def test_italy_is_answered_in_words_and_its_band_holds_the_data(run, real_data):
    study = run("experiment=italy", f"data.path={real_data / ITALY}", "estimator.intervals=wald")
    found, rows = estimates(study), study.series.query("name == 'new_I'")
    is_inside = rows.observed.between(rows.predictive_lower, rows.predictive_upper)
    assert is_inside.mean() >= 0.9 and is_inside[rows.observed > 0.6 * rows.observed.max()].mean() >= 0.9
    page = re.sub(r"<[^>]*>", "", (study.output / "report.html").read_text())
    for text in (repr(study), page):
        assert "visibly" not in text and f"R0 is {found['R0']:.2f} (" in text
        assert f"Transmission fell by {100 * (1 - found['f']):.1f}% (" in text
        assert "on 31 May 2020, so the epidemic was shrinking" in text and "is 0.2 per day" in text
        assert f"holds {is_inside.sum()} of the 97 values of nuovi_positivi." in text
        assert "between 6 April and 20 April 2020" in text and "lockdown.window says 5 March" in text


def test_italy_without_a_delay_or_a_ramp_is_said_to_miss_its_peak(real_data):
    sudden = ("lockdown.ramp=0", "reporting.delay=null", "data.t0=2020-02-24", "fit.also=[I_0,t1]")
    settings = ("experiment=italy", f"data.path={real_data / ITALY}", "lockdown.window=[2020-03-15,null]")
    (fit,) = score(*settings, *sudden, "estimator.intervals=wald", "metrics=[]").outcome.fits
    assert "visibly misses new_I: from 2020-03-2" in fit.estimate.message


def test_what_the_data_cannot_tell_is_not_stated_as_a_number(run):
    early = ("model.population=1e9", "data.observe=[I]", "data.end=25", "noise=poisson", "estimator=mle")
    text = repr(run(*early, "metrics=[]"))
    assert "These data do not determine R0." in text and "R0 is" not in text and "Rt was" not in text


def test_a_forecast_is_told_by_the_week_and_a_band_that_is_too_narrow_is_called_so(run):
    days = pd.date_range("2031-03-01", periods=70)
    counts = np.random.default_rng(0).negative_binomial(10, 10 / 510, days.size)
    pd.DataFrame({"day": days, "n": counts}).to_csv("in.csv", index=False)
    settings = ("estimator=cori", "estimator.generation_interval={mean:5,sd:2}", "forecast.ahead=14")
    text = repr(run("data.path=in.csv", "data.observe.new_I=n", *settings))
    assert "in the 7 days to 16 May 2031, then" in text and f"last 7 days had {counts[-7:].sum():,}." in text
    assert "That is too few" in text and "untested on these data" in text


def test_a_warning_of_several_methods_is_printed_once(cli):
    said = cli("experiment=boarding_school", "estimator=gauss_newton,adjoint", "tracking.enabled=false")[1]
    assert said.count("with the chance in who infects whom") == 1
    assert "gauss_newton, adjoint: with the chance" in said
    assert said.count("With the chance in who infects whom, the interval of R0 would be") == 2


def test_the_answer_comes_before_the_libraries_that_draw_and_upload(run):
    run("experiment=boarding_school")  # The first run of all also makes the search's points.
    script = """
import os, sys
from episweep._cli import main
from episweep._views import terminal
def leave(records, out, tuning):
    heavy = {"matplotlib", "mlflow", "pandas", "scipy.stats"}
    print(len(records[0].answers), heavy & set(sys.modules), flush=True)
    os._exit(0)
terminal.print_summary = leave
main(["experiment=boarding_school"])
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "4 set()\n"
    )


def test_a_joint_answer_says_when_its_regions_are_misfitted(run):
    regions = ("data.regions=3", "data.end=60", "data.observe=[new_I]", "noise=poisson", "estimator=mle")
    joint = (*regions, "fit.shared=[beta,gamma]", "lockdown.window=[20,35]")
    assert "less certain" in repr(run(*joint, "lockdown.known=false"))
    said = repr(run(*joint))
    assert "less certain" not in said and "in every region" in said and "the lockdown left runs from" in said
