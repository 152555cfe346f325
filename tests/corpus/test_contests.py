"""The default forecaster against the hubs' own ensembles, and on many countries' daily cases."""

import pytest


@pytest.mark.parametrize(("name", "limit"), [("flusight_2023", 0.88), ("europe_ili", 0.90), ("covid", 1.05)])
def test_the_default_holds_its_place_in_a_contest(benchmark, real_data, name, limit):
    found = benchmark("contests").contest(str(real_data), name)
    assert found["answered"] == 1
    assert found["over the ensemble"] <= limit
    assert 0.92 <= found["coverage"] <= 0.97


def test_the_default_beats_trend_on_daily_cases(benchmark, real_data):
    contests = benchmark("contests")
    found = contests.against(*(contests.daily_cases(str(real_data), name) for name in ("ensemble", "trend")))
    assert found["countries"] >= 50
    assert found["geometric mean over countries"] < 1
    assert 0.92 <= found["coverage"] <= 0.97
    assert found["objections"] <= 1  # Botswana, just after a backlog of 41,576 cases in March 2022.
