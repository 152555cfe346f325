"""Rt and nowcasts on many real series, and their coverage on many simulated ones."""

import numpy as np
import pytest

from helpers import score


def test_rt_beats_a_moving_average_on_all_countries_and_its_grades_hold(benchmark, real_data):
    countries = benchmark("countries")
    tables = countries.series_of_all(real_data)
    found = countries.against_the_counts(tables)
    assert found["off"] < found["peer"]
    assert found["off countries"] < found["peer countries"]
    assert found["contrary"] <= 0.001
    grades = countries.trends(tables)
    grew = grades["fortnight grew"]
    assert grew["shrinking"] <= 0.1
    assert grew["likely shrinking"] <= 0.25
    assert grew["likely growing"] >= 0.75
    assert grew["growing"] >= 0.9
    assert grades.share["no clear trend"] < 0.5


@pytest.mark.parametrize("fault", ["missed_days", "two_report_days", "backlogs", "change_of_rhythm"])
def test_rt_covers_under_reporting_faults(fault):
    settings = ("experiment=last_days", "estimator=renewal", "noise=reporting_faults", f"noise.fault={fault}")
    metrics = score(*settings, "replicates=50", "metrics=[curve_error]").metrics
    print(fault, metrics)
    assert metrics["curve_coverage.Rt"] >= 0.9
    assert metrics["curve_error.Rt"] < 0.06


def test_rt_by_date_of_infection_finds_a_fall_and_covers(benchmark):
    offsets, covered, _ = zip(
        *(benchmark("infection_dates").replicate(0.02, seed) for seed in range(100)), strict=True
    )
    assert np.mean(np.abs(offsets) <= 2) >= 0.95
    assert 0.9 <= np.mean(covered) <= 0.98


def test_the_nowcast_covers_in_short_outbreaks(benchmark):
    assert 0.9 <= benchmark("short_outbreaks").simulated(200) <= 0.98


def test_the_nowcast_follows_the_e_coli_outbreak(run, real_data):
    study = run(
        *(
            f"data.path={real_data}/hus_2011.csv",
            "data.line_list=true",
            "data.time=dHosp",
            "data.report_time=dReport",
        ),
        *(
            "data.observe.new_I=cases",
            "estimator=nowcast",
            "forecast.origins={start:2011-05-25,end:2011-06-18,every:2}",
        ),
    )
    cases = np.loadtxt(real_data / "hus_2011.csv", dtype="datetime64[D]", delimiter=",", skiprows=1)
    origins, held = study.forecasts.groupby("cell").origin.first().astype("datetime64[s]"), 0
    for row in study.results.itertuples():
        has_begun, is_known = (cases <= origins[row.cell].to_datetime64()).T
        held += row.lower <= np.sum(has_begun & ~is_known) <= row.upper
        assert row.upper + is_known.sum() <= 10 * is_known.sum()
    print("held", held)
    assert (len(study.results), held >= 10) == (13, True)
