import codecs
import datetime
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import episweep
from episweep import ConfigError
from episweep_plugins.data._reading import containers
from episweep_plugins.data.file import File
from helpers import estimates

DAYS = [datetime.date(2020, 3, 9) + datetime.timedelta(k) for k in range(8)]
CASES = [3, 41, 304, 998, 1020, 2017, 15300, 1234567]


def read(content, observe="Fälle", name="new_I", **options):
    Path("in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return File(path="in.csv", observe={name: observe}, **options).generate(None, None)


def table(
    separator=",",
    date="%Y-%m-%d",
    number=str,
    header=("Datum", "Fälle"),
    order=1,
    above="",
    below="",
    end="\n",
):
    rows = [
        separator.join([day.strftime(date), number(count)]) for day, count in zip(DAYS, CASES, strict=True)
    ]
    return above + end.join([separator.join(header), *rows[::order]]) + end + below


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def counts(*cells, step=1, name="new_I", **options):
    rows = [
        f"{DAYS[0] + datetime.timedelta(k * step)},{cell}" for k, cell in enumerate(cells) if cell is not None
    ]
    return read("\n".join(["date,Fälle", *rows]), name=name, **options)


SHEET = [["Titel"], [], ["Datum", "Fälle"], *zip(DAYS, CASES, strict=True), ["Summe", sum(CASES)]]
FORMS = {
    "plain": table(),
    **{
        name: table().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "utf-16 big": codecs.BOM_UTF16_BE + table("\t").encode("utf-16-be"),
    "decomposed": table(header=("Datum", "Fa\u0308lle")),
    **{f"separator {name!r}": table(name) for name in (";", "\t", "|", "   ", " , ")},
    **{f"line end {name!r}": table(end=name) for name in ("\r\n", "\r", "\n\n")},
    "points": table(";", number=lambda n: f"{n:,}".replace(",", ".")),
    "commas": table(number=lambda n: f'"{n:,}"'),
    "spaces": table(number=lambda n: f"{n:,}".replace(",", "\u202f")),
    "apostrophes": table(number=lambda n: f"{n:,}".replace(",", "'")),
    "decimal comma": table(";", number=lambda n: f"{n},0"),
    "case": table(header=(" DATUM ", "fÄlle")),
    "framed": table(
        ";", above="sep=;\nFälle nach Datum, Stand 2020\n\n", below=";\nGesamt;1254250\nQuelle: Amt; 2020\n"
    ),
    "newest first": table(order=-1),
    **{
        f"date {name}": table(";", date=name)
        for name in (
            "%d.%m.%Y",
            "%d/%m/%y",
            "%m/%d/%Y",
            "%Y%m%d",
            "%Y/%m/%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%a, %d-%b-%y",
            "%d. März %Y",
        )
    },
    **{
        f"clock {name}": table(date=name)
        for name in ("%Y-%m-%dT18:00:00", "%Y-%m-%dT23:30:00+01:00", "%m/%d/%Y 6:00 PM")
    },
    "serial dates": "Datum,Fälle\n" + "".join(f"{43899 + k},{n}\n" for k, n in enumerate(CASES)),
    "wide": "Land," + ",".join(f"{day:%m/%d/%y}" for day in DAYS) + "\nX," + ",".join(map(str, CASES)),
    "xlsx": workbook([["notes"]], SHEET),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", ["Datum", None])
def test_every_form_of_one_table_reads_the_same(form, time):
    data = read(FORMS[form], time=time).observations
    assert (data.origin, list(data.times), list(data.values["new_I"])) == (DAYS[0], list(range(8)), CASES)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(0, 10**9), min_size=2, max_size=9),
    st.sampled_from([".,", ",.", " ,", "'."]),
    st.sampled_from([0, 1, 2, 3]),
)
def test_numbers_are_right_or_refused(values, marks, decimals):
    texts = [
        f"{value / 10**decimals:,.{decimals}f}".translate(str.maketrans(",.", marks)) for value in values
    ]
    try:
        data = read("t;Fälle\n" + "".join(f"{k};{text}\n" for k, text in enumerate(texts)), name="I")
    except ConfigError as error:
        assert "data.decimal" in str(error)
    else:
        assert list(data.observations.values["I"]) == [value / 10**decimals for value in values]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("t;Fälle;R\n0;2.017;0,9\n1;3.500;1,1", [2017, 3500]),
        ("t;Fälle;R\n0;2.017;0.9\n1;3.500;1.1", [2.017, 3.5]),
        ("t;Fälle\n0;2.017\n1;0.500", [2.017, 0.5]),
        ("t,Fälle\n0,1\n1,2.017", [1, 2.017]),
        (workbook([["t", "Fälle"], [0, 2.017], [1, 3], [2, 4], [3, 5]]), [2.017, 3, 4, 5]),
    ],
)
def test_the_whole_file_decides_what_a_point_means(content, expected):
    assert list(read(content, name="I").observations.values["I"]) == expected


@pytest.mark.parametrize(
    ("content", "message", "option", "times", "values"),
    [
        (
            "d,Fälle\n01/03/2020,1\n02/03/2020,2",
            "line 2.*data.time_format",
            {"time_format": "day_first"},
            [0, 1],
            [1, 2],
        ),
        ("d,Fälle\n202011,1\n202012,2", "line 2.*week or a month", {"time_format": "week"}, [0, 7], [1, 2]),
        ("t;Fälle\n0;2.017\n1;3.500", "line 2.*data.decimal", {"decimal": "comma"}, [0, 1], [2017, 3500]),
        ("t,Fälle\n0,1\n1,2\n1,3", "line 4.*line 3.*data.duplicates", {"duplicates": "sum"}, [0, 1], [1, 5]),
        ("t,Fälle\n0,1\n1,<5\n2,7", "line 3.*data.missing", {"missing": ["<5"]}, [0, 1, 2], [1, np.nan, 7]),
        (
            "t,Fälle\n0,1\n1,1\n2,1\n3,1\n10,7\n17,7",
            "line 6.*data.gaps",
            {"gaps": "accumulate"},
            [0, 1, 2, 3, 10, 17],
            [1, 1, 1, 1, 7, 7],
        ),
        (
            workbook([["t", "Fälle"], [0, 1]], [["t", "Fälle"], [0, 2]]),
            "data.sheet",
            {"sheet": "Sheet2"},
            [0],
            [2],
        ),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_option_that_settles_it(
    content, message, option, times, values
):
    time = "d" if content[0] == "d" else "t"
    with pytest.raises(ConfigError, match=message):
        read(content, time=time)
    data = read(content, time=time, **option).observations
    np.testing.assert_equal((data.times, data.values["new_I"]), (times, values))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("t,Fälle\n", "no dates or numbers"),
        ("t,Fälle\n2020-02-28,1\n2020-02-30,2", "line 3.*not a date"),
        ("t,Fälle\n2020-02-27,1\n2020-0228,2\n2020-02-29,3", "line 3"),
        ("t,Fälle\n13/03/2020,1\n03/14/2020,2", "mixes"),
        ("t,Fälle\n0,998\n1,1,020", "line 3.*more cells"),
        ('t,Fälle\n0,1\n1,"2\n2,3\n3,4\n4,5', "never closed"),
        ("t,Fälle,Fälle\n0,1,2", "2 columns"),
        ("t,Fälle\n0,1\n1,inf", "line 3.*not a number"),
        ("t,Fälle,x\n0,950,3\n1,1,204,\n2,980,4", "line 3.*more cells"),
        ("t,Fälle\n0,950\n1,1.204\n2,1.531", "line 3.*data.decimal"),
        ("t,Fälle\n2 March 2020,1\n3 March 2020,2\n4 March 2020 (provisional),3", "line 4"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "not CSV"),
    ],
)
def test_a_broken_file_is_refused(content, message):
    with pytest.raises(ConfigError, match=message):
        read(content, time="t")


def test_a_file_beyond_the_limit_is_refused_unread():
    with open("big.csv", "wb") as file:
        file.truncate(containers.LARGEST + 1)
    with pytest.raises(ConfigError, match="250 MB"):
        File(path="big.csv", observe={"I": "x"}).generate(None, None)


@pytest.mark.parametrize(
    "weeks",
    [
        ("2020-W52", "2020-W53", "2021-W01"),
        ("202052", "202053", "202101"),
        ("KW 52/2020", "KW 53/2020", "KW 1/2021"),
    ],
)
def test_iso_weeks_count_monday_to_sunday(weeks):
    data = read("w;Fälle\n" + "".join(f"{week};7\n" for week in weeks), time="w").observations
    assert data.origin == datetime.date(2020, 12, 21) and data.periods.tolist() == [
        [-1, 6],
        [6, 13],
        [13, 20],
    ]


def test_week_numbers_that_start_again_need_their_year():
    season = "year,week,Fälle\n2019,51,1\n2019,52,2\n2020,1,3\n2020,2,4"
    with pytest.raises(ConfigError, match=r"line 4.*\[YEAR,WEEK\]"):
        read(season, time="week")
    assert list(read(season, time=["week", "year"]).observations.values["new_I"]) == [1, 2, 3, 4]


@pytest.mark.parametrize("options", [{}, {"time_format": "%b %Y"}])
def test_a_month_counts_its_own_days(options):
    data = read("m,Fälle\nJan 2020,1\nFeb 2020,2\nMar 2020,3", time="m", **options).observations
    assert data.periods[:2].tolist() == [[-1, 30], [30, 59]]


def test_a_sum_over_a_total_and_its_parts_is_refused():
    rows = "".join(f"{t},{count}\n" for t in range(3) for count in (2, 3 + t, 5 + t))
    with pytest.raises(ConfigError, match="double"):
        read("t,Fälle\n" + rows, duplicates="sum")


@pytest.mark.parametrize(
    "index", [pd.period_range("2020-01-06", periods=9, freq="W"), pd.to_timedelta(7 * np.arange(9), "D")]
)
def test_a_frames_periods_and_durations_are_times(index):
    options = ["estimator=cori", "estimator.generation_interval=[0,1]", "tracking.enabled=false"]
    study = episweep.fit(pd.DataFrame({1: np.full(9, 700)}, index), options, observe={"new_I": 1})
    assert study.series.time.max() == 56 and estimates(study)["Rt_last"] == pytest.approx(1, rel=0.01)


def test_missing_zero_and_accumulated_differ():
    def seen(gaps):
        data = counts(5, 6, None, 13, "", 15, 8, gaps=gaps).observations
        present = np.isfinite(data.values["new_I"])
        return np.column_stack([data.periods, data.values["new_I"]])[present][2:-1].tolist()

    assert seen(None) == seen("missing") == [[2, 3, 13], [4, 5, 15]]
    assert seen("zero") == [[1, 2, 0], [2, 3, 13], [3, 4, 0], [4, 5, 15]]
    assert seen("accumulate") == [[1, 3, 13], [3, 5, 15]]
    assert counts(5, 6, 7, step=7).observations.periods.tolist() == [[-7, 0], [0, 7], [7, 14]]


@pytest.mark.parametrize(
    ("rule", "new", "total"),
    [
        ("missing", [5, 6, np.nan, 4], [5, np.nan, 9, 13]),
        ("subtract", [5, 4, 0, 4], [5, 9, 9, 13]),
        ("zero", [5, 6, 0, 4], [5, 11, 11, 15]),
        ("keep", [5, 6, -2, 4], [5, 11, 9, 13]),
    ],
)
def test_corrections_are_reported_and_follow_the_rule(rule, new, total):
    for name, cells, expected in (("new_I", (5, 6, -2, 4), new), ("cum_I", (5, 11, 9, 13), total)):
        data = counts(*cells, name=name, negative=rule)
        np.testing.assert_equal(data.observations.values[name], expected)
        assert "2020-03-11" in data.notes[0] and f"data.negative={rule}" in data.notes[0]
        with pytest.raises(ConfigError, match="line 4"):
            counts(*cells, name=name, negative="error")


def test_a_total_among_provinces_is_not_added_to_them():
    wide = "Land,Teil,1/22/20,1/23/20,1/24/20\nX,a,1,2,3\nX,b,2,5,9\n"
    assert list(read(wide, name="cum_I", region_column="Land", region="x").observations.values["cum_I"]) == [
        3,
        7,
        12,
    ]
    with pytest.raises(ConfigError, match="several rows"):
        read(wide + "X,X,3,7,12", name="cum_I", region_column="Land", region="x")


def test_regions_have_their_own_populations_and_columns_add_up(run):
    rows = []
    for region, population, beta in (("Korea, South", 5000, 0.3), ("NA", 80000, 0.5)):
        values = {"N": population, "I_0": 10, "beta": beta, "gamma": 0.1}
        infected = episweep.System(episweep.Model(SIR), values).solve(np.arange(40))[:, 1]
        rows += [(t, region, population, 0.25 * i, 0.75 * i) for t, i in enumerate(infected)]
    pd.DataFrame(rows, columns=["t", "land", "people", "ward", "home"]).to_csv("in.csv", index=False)
    common = (
        "data=file",
        "data.path=in.csv",
        "data.observe.I=ward+home",
        "data.region_column=land",
        "data.population_column=people",
    )
    for regions in ("all", "Korea, South,NA"):
        found = run("-m", *common, f"data.region={regions}").results.query("parameter == 'beta'")
        assert dict(zip(found.region, found.estimate, strict=True)) == pytest.approx(
            {"Korea, South": 0.3, "NA": 0.5}
        )


SIR = {
    "compartments": ["S", "I", "R"],
    "parameters": ["beta", "gamma"],
    "flows": [{"from": "S", "to": "I", "rate": "beta*S*I/N"}, {"from": "I", "to": "R", "rate": "gamma*I"}],
}


@pytest.mark.parametrize("model", ["sir", SIR])
def test_a_data_frame_takes_the_same_path(model, tmp_path):
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    frame = pd.DataFrame({"in bed": in_bed}, index=pd.date_range("1978-01-22", periods=14))
    known = {"model": model, "population": 763, "initial": {"I": 1}, "t0": datetime.date(1978, 1, 21)}
    with pytest.raises(ConfigError, match="in bed"):
        episweep.fit(frame, observe={"I": "in_bad"}, **known)
    assert not list(tmp_path.iterdir())
    study = episweep.fit(frame, "tracking.enabled=false", observe={"I": "in bed"}, **known)
    assert estimates(study)["beta"] == pytest.approx(1.66923, abs=5e-6)


@pytest.mark.parametrize(
    ("file", "time", "column", "region", "rows", "total"),
    [
        ("rki_Nowcasting_Zahlen.csv", "Datum", "Schätzer_Neuerkrankungen", (), 401, 2_954_216),
        ("ages_CovidFaelle_Timeline.csv", "Time", "AnzahlFaelle", ("Bundesland", "Österreich"), 126, 17_785),
        ("ecdc_daily.csv", "dateRep", "cases", ("countriesAndTerritories", "Germany"), 102, 113_525),
        ("who_flunet_uk.csv", "SDATE", "ALL_INF", (), 104, 63_639),
        ("who_flunet_uk.csv", "[Year,Week]", "ALL_INF", (), 104, 63_639),
        ("rki_deaths_by_state_isoweek.csv", "Datum", "Todesfaelle", ("Region_Name", "Bayern"), 69, 15_252),
        (
            "dpc-covid19-ita-regioni.csv",
            "data",
            "nuovi_positivi",
            ("denominazione_regione", "Lombardia"),
            128,
            93_895,
        ),
    ],
)
def test_agencies_files(cli, real_data, file, time, column, region, rows, total):
    chosen = [f"data.{key}={value}" for key, value in zip(("region_column", "region"), region, strict=False)]
    status, said = cli(
        "read",
        "data=file",
        f"data.path={real_data / file}",
        f"data.time={time}",
        f"++data.observe.new_I={column}",
        *chosen,
    )
    printed = pd.read_csv(io.StringIO(said.partition("Note:")[0]))
    assert (status, list(printed), len(printed), printed.new_I.sum()) == (
        0,
        ["time", "date", "new_I"],
        rows,
        total,
    )


@pytest.mark.parametrize(("region", "total"), [("China", 87_655), ("Korea, South", 14_336)])
def test_dates_as_columns(cli, real_data, region, total):
    path = real_data / "time_series_covid19_confirmed_global.csv"
    _, said = cli(
        "read",
        f"data.path={path}",
        "data.region_column=Country/Region",
        f"data.region={region}",
        "++data.observe.cum_I=cases",
    )
    assert f"191,2020-07-31,{total}\n" in said
