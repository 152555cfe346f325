"""Files whose rows are not one plain series, and what `episweep read` says about them."""

import csv
import datetime
import gzip
import io
import shlex
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from episweep import ConfigError
from episweep_plugins.data.file import File

MONDAY = datetime.date(2024, 3, 4)


def day(k):
    return str(MONDAY + datetime.timedelta(int(k)))


def as_csv(header, rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([header.split(","), *rows])
    return text.getvalue()


def save(content, name="in.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def read(content, column="cases", **options):
    options.setdefault("observe", {"new_I": column})
    return File(path=save(content), **options).generate(None, None)


def counts(dataset):
    return next(iter(dataset.observations.values.values())).tolist()


def dates(dataset):
    return [dataset.observations.date(time) for time in dataset.observations.times]


def printed(said):
    return pd.read_csv(io.StringIO(said.partition("Note:")[0]))


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def by_area(areas):
    rows = [(day(k), name, count) for name, series in areas.items() for k, count in enumerate(series)]
    return as_csv("date,area,cases", sorted(rows))


def noisy(*means, seed=0, size=12):
    rng = np.random.default_rng(seed)
    return [rng.poisson(mean * rng.uniform(0.7, 1.3, size)) for mean in means]


@pytest.mark.parametrize(
    ("separator", "cells"),
    [(",", ["870", "1,153", "1,421", "1890"]), (";", ["870", "1.150", "1.421", "1890"])],
)
def test_thousands_separators_in_some_rows(separator, cells):
    data = read(as_csv("t,cases", enumerate(cells), separator))
    assert counts(data) == [int(cell.replace(",", "").replace(".", "")) for cell in cells]


def test_a_point_among_plain_thousands_is_asked_about():
    with pytest.raises(ConfigError, match=r"data\.decimal"):
        read(as_csv("t,cases", enumerate(["870", "1.153", "1890"]), ";"))


A, B, C, D, E = noisy(400, 250, 120, 90, 700)
OFF = np.resize([1, -2, 2], 12)
PARTS = {"a": A, "b": B, "c": C, "d": D, "e": E}
TOTALS = {
    "inexact": {"Ruritania": A + B + C + D + E + OFF},
    "two percent more": {"Ruritania": (1.02 * (A + B + C + D + E)).astype(int)},
    "nested": {"Earth": A + B + C + D + E + OFF, "East": A + B, "West": C + D + E},
    "a subtotal": {"East": A + C + OFF},
    "named": {"Total": 2 * (A + E)},
}


@pytest.mark.parametrize("kind", TOTALS)
def test_a_total_is_never_added_to_its_parts(kind):
    table = by_area(PARTS | TOTALS[kind])
    with pytest.raises(ConfigError, match=f"'{next(iter(TOTALS[kind]))}' in area is the total"):
        read(table, duplicates="sum")
    with pytest.raises(ConfigError) as advice:
        read(table)
    assert "sum" not in str(advice.value)
    assert counts(read(table, duplicates="sum", where={"area": list(PARTS)})) == list(sum(PARTS.values()))


@pytest.mark.parametrize(
    "areas",
    [
        PARTS,
        {"men": A, "women": A + OFF, "unknown": np.full(12, 3)},
        {str(k): k * A for k in range(1, 6)},
        dict(enumerate(noisy(*range(1, 30), size=40))),
    ],
)
def test_parts_without_a_total_are_added(areas):
    assert counts(read(by_area(areas), duplicates="sum")) == list(sum(areas.values()))


@pytest.mark.parametrize(
    ("header", "weeks", "options", "first", "note"),
    [
        ("year,week", "2014,52 2014,53 2015,1", {}, "2014-12-21", "only they have a week 53"),
        ("year,week", "2015,52 2015,53 2016,1", {}, "2015-12-21", "read as ISO"),
        ("MMWR Year,MMWR Week", "2021,1 2021,2", {}, "2021-01-03", "read as MMWR"),
        ("year,week", "2009,51 2009,52 2010,1", {}, "2009-12-20", "MMWR weeks were assumed"),
        ("year,week", "2019,7 2019,8", {}, "2019-02-11", "ISO weeks were assumed"),
        ("year,week", "2019,7 2019,8", {"time_format": "mmwr_week"}, "2019-02-10", "start on its date"),
        ("epiweek", "201907 201908", {}, "2019-02-10", "MMWR weeks were assumed"),
    ],
)
def test_the_week_system_is_decided_and_named(header, weeks, options, first, note):
    text = f"{header},cases\n" + "".join(f"{week},70\n" for week in weeks.split())
    data = read(text, time=header.split(","), **options)
    assert dates(data)[0] == first and set(np.diff(data.observations.times)) == {7}
    assert note in data.notes[0]


def test_a_week_53_that_the_named_system_lacks_is_refused():
    with pytest.raises(ConfigError, match=r"line 3.*mmwr_week"):
        read("iso_year,iso_week,cases\n2014,52,1\n2014,53,2", time=["iso_year", "iso_week"])


def test_uneven_periods_are_the_same_by_their_start_or_end():
    starts = np.cumsum([0, 3, 4, 3, 4, 4, 3, 5])
    rows = [(day(a), day(b - 1), 10 * (b - a)) for a, b in pairwise(starts)]
    for time in ("from", "to"):
        data = read(as_csv("from,to,cases", rows), time=time, gaps="accumulate", t0=day(0)).observations
        assert data.periods.tolist() == (np.column_stack([starts[:-1], starts[1:]]) - 1).tolist()
    alone = read(as_csv("start,cases", [row[::2] for row in rows]), gaps="accumulate")
    np.testing.assert_equal(counts(alone) / np.diff(alone.observations.periods).ravel(), [10] * 6 + [np.nan])


@pytest.mark.parametrize("gaps", [None, "zero"])
@pytest.mark.parametrize(
    "before",
    [
        [(-800, 5000), (-435, 6000), (-69, 7000)],
        [(-7, "n.r.")],
        [(-7, 1), (-7, 2)],
        [(-k, 9) for k in range(1, 30)],
    ],
)
def test_rows_outside_the_cut_do_not_matter(before, gaps):
    rows = [(day(k), count) for k, count in [*before, (0, 40), (7, 50), (14, 60), (21, 55)]]
    if gaps == "zero" and len(before) > 20:  # Days that are left out look the same as weeks.
        gaps = "missing"
    data = read(as_csv("date,cases", rows), start=day(0), gaps=gaps)
    assert counts(data) == [40, 50, 60, 55] and set(np.diff(data.observations.periods).ravel()) == {7}


@pytest.mark.parametrize(
    ("first", "length", "given"),
    [
        ("2016-02-27", 5, {"start": "2016-02-27"}),
        ("2018-12-28", 8, {"t0": "2018-12-01"}),
        ("2019-01-03", 8, {"t0": "2018-12-20"}),
        ("2019-01-03", 500, {"t0": "2018-12-20"}),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_dates_without_a_year_take_it_from_the_settings(first, length, given, order):
    days = pd.date_range(first, periods=length)
    text = as_csv("date,cases", [(f"{date:%d-%b}", 50) for date in days[::order]])
    assert dates(read(text, time_format="%d-%b", **given)) == list(days.strftime("%Y-%m-%d"))
    with pytest.raises(ConfigError, match=r"no year.*data\.start"):
        read(text, time_format="%d-%b")


def test_a_leap_day_needs_a_leap_year():
    with pytest.raises(ConfigError, match="2023 has no '29-Feb'"):
        read("date,cases\n28-Feb,1\n29-Feb,2", time_format="%d-%b", start="2023-02-28")


ONSETS = [(0, "x", "f"), (3, "x", "m"), (3, "y", "f"), (3, "x", "f"), (1, "y", "m"), (5, "y", "f")]
LINE_LIST = as_csv("id,onset,town,sex", [(70 + n, day(k), *rest) for n, (k, *rest) in enumerate(ONSETS)])


def test_a_line_list_is_counted_by_day():
    assert counts(read(LINE_LIST, line_list=True)) == [1, 1, 0, 3, 0, 1]
    chosen = {"region_column": "town", "region": "x", "where": {"sex": "f"}}
    assert counts(read(LINE_LIST, line_list=True, **chosen)) == [1, 0, 0, 1, 0, 0]
    assert counts(read(LINE_LIST, line_list=True, observe={"cum_I": "n"})) == [1, 2, 2, 5, 5, 6]
    assert counts(read(LINE_LIST, line_list=True, interval=3)) == [2, 4]
    assert "1 rows of the file have no onset" in read(LINE_LIST + "99,,x,f\n", line_list=True).notes[0]


@pytest.mark.parametrize(("column", "duplicates"), [("id", None), ("id", "sum"), ("town", None)])
def test_a_line_list_is_not_summed(column, duplicates):
    with pytest.raises(ConfigError, match=r"data\.line_list=true") as advice:
        read(LINE_LIST, column, duplicates=duplicates)
    assert "sum" not in str(advice.value)


LONG = as_csv(
    "date,Âge (ans),geo.code,指標,value",
    [
        (day(k), age, code, what, (k + 1) * a * b * c)
        for k in range(3)
        for age, a in (("0-17", 1), ("18+", 2))
        for code, b in (("01", 1), ("1", 5))
        for what, c in (("deaths", 1), ("cases", 100))
    ],
)


def test_filters_work_as_typed(cli):
    common = ["read", f"data.path={save(LONG)}", "data.observe.new_I=value", "data.where.column_4=cases"]
    _, said = cli(*common, "data.where.Age_ans=18+", "data.where.geo.code=01")
    assert list(printed(said).new_I) == [200, 400, 600]
    _, said = cli(
        *common, "data.where.Age_ans=[0-17,18+]", f"data.where.date={day(1)}", "data.duplicates=sum"
    )
    assert list(printed(said).new_I) == [3600]
    assert "Valid choices: 0-17, 18+" in cli(*common, "data.where.Age_ans=65")[1]
    assert "Valid choices: date, Age_ans, geo_code, column_4" in cli(*common, "data.where.sex=f")[1]


@pytest.mark.parametrize("duplicates", [None, "sum"])
def test_indicators_are_chosen_and_not_added(duplicates):
    rows = [(day(k), what, n) for k in range(4) for what, n in (("deaths", 1), ("cases", 30 + k))]
    with pytest.raises(ConfigError, match=r"data\.where\.what=cases") as advice:
        read(as_csv("date,what,value", rows), "value", duplicates=duplicates)
    assert "duplicates=sum" not in str(advice.value)


@pytest.mark.parametrize("chosen", [{"where": {"area": "León"}}, {"region_column": "area", "region": "León"}])
def test_a_name_in_another_spelling_is_not_left_out_in_silence(chosen):
    data = read("t,area,cases\n0,León,4\n1,León,9\n2,Leon*,7", **chosen)
    assert counts(data) == [4, 9] and "'Leon*' in area were left out" in data.notes[0]


def test_versions_of_a_count_are_not_added():
    rows = [(day(k), day(9 + version), 100 * k + 50 + version) for k in range(3) for version in range(2)]
    with pytest.raises(ConfigError, match="duplicates=last"):
        read(as_csv("date,as_of,cases", rows), time="date", duplicates="sum")


@pytest.mark.parametrize(("oldest", "advised"), [("65+", True), ("60+", False)])
def test_a_sum_is_advised_only_for_groups_that_do_not_overlap(oldest, advised):
    table = by_area({"0-17": A, "18-64": E, oldest: C}).replace("area", "age")
    with pytest.raises(ConfigError) as advice:
        read(table)
    assert ("duplicates=sum" in str(advice.value)) == advised


def test_identical_rows_are_called_so():
    with pytest.raises(ConfigError, match=r"identical.*duplicates=first") as advice:
        read("t,cases\n0,4\n1,9\n1,9\n2,7")
    assert "sum" not in str(advice.value)
    with pytest.raises(ConfigError, match="identical"):
        read(by_area(PARTS) + f"{day(0)},a,{A[0]}\n", duplicates="sum")


def test_a_note_in_the_margin_of_a_sheet_is_ignored():
    assert counts(read(workbook([["t", "cases"], [0, 4], [1, 9, None, "late"], [2, 7]]))) == [4, 9, 7]


PLAIN = "date,cases\n2024-03-04,4\n2024-03-05,9\n"


def test_containers_are_unpacked():
    frame = pd.DataFrame({"date": pd.date_range(MONDAY, periods=2), "cases": [4.0, 9.0], "area": ["x", None]})
    for content in (
        gzip.compress(PLAIN.encode()),
        zipped({"data/a.csv": PLAIN, "README.txt": "About", "__MACOSX/._a.csv": "x"}),
        zipped({"a.xlsx": workbook(csv.reader(PLAIN.split()))}),
        frame.to_parquet(),
    ):
        assert counts(read(content)) == [4, 9]
    two = zipped({"a.csv": "t,cases\n0,1", "b.csv": PLAIN})
    with pytest.raises(ConfigError, match=r"a\.csv, b\.csv.*data\.sheet"):
        read(two)
    assert counts(read(two, sheet="b.csv")) == [4, 9]
    for damaged in (gzip.compress(PLAIN.encode())[:-9], frame.to_parquet()[:-9]):
        with pytest.raises(ConfigError, match="damaged"):
            read(damaged)


def test_the_size_limit_applies_after_unpacking(monkeypatch):
    monkeypatch.setattr("episweep_plugins.data._reading.containers.LARGEST", 100_000)
    large = PLAIN + "\n" * 200_000
    repeated = pd.DataFrame({"cases": ["x" * 1000] * 1000}).to_parquet()
    for content in (gzip.compress(large.encode()), zipped({"a.csv": large}), repeated):
        with pytest.raises(ConfigError, match="size limit"):
            read(content)


def test_the_population_comes_from_the_column_so_named():
    def population(table, **options):
        chosen = {"region_column": "area", "region": "a", "populations": save(table, "people.csv")}
        return read(by_area(PARTS), **chosen, **options).population

    assert population("fips,area,density,Population 2020\n7,a,12,5300") == 5300
    assert population("area,size\na,5300") == 5300
    assert population("area,x,y\na,7,5300", population_column="y") == 5300
    for unclear in ("area,x,y\na,7,5300", "area,code\na,7"):
        with pytest.raises(ConfigError, match=r"data\.population_column"):
            population(unclear)
    with pytest.raises(ConfigError, match="several populations"):
        population("area,sex,population\na,f,2600\na,m,2700")


@pytest.mark.parametrize("days", [[0, 1, 4, 7, 8, 9, 11, 12], [0, 2, 4, 7, 9, 10, 12]])
def test_small_counts_without_a_zero_suggest_zero_first(days):
    table = as_csv("date,cases", [(day(k), 1 + k % 2) for k in days])
    with pytest.raises(ConfigError, match=r"no count is 0.*Set data\.gaps=zero"):
        read(table)
    assert counts(read(table, gaps="zero")) == [1 + k % 2 if k in days else 0 for k in range(13)]


def in_mixed_form(rng, truth):
    """Six weekly counts from 2024-12-01 or the day after, in a random form, with the options to read it."""
    system = rng.choice(["week", "mmwr_week", "date"])
    weeks = [(2024, 49), (2024, 50), (2024, 51), (2024, 52), (2025, 1), (2025, 2)]
    first = datetime.date(2024, 12, 1 if system == "mmwr_week" else 2)
    times = [f"{year}{week:02}" for year, week in weeks]
    options = {"time": {"week": "iso_week", "mmwr_week": "mmwr_week", "date": "date"}[system]}
    if system == "date":
        times = [f"{first + datetime.timedelta(7 * k):%d.%m.%Y}" for k in range(6)]
    elif rng.random() < 0.5:
        options = {"time": "period", "time_format": str(system)}

    areas = {"all of it": truth}
    if rng.random() < 0.7:
        parts = np.array([rng.multinomial(count, rng.dirichlet([30, 20, 10, 8])) for count in truth]).T
        areas = dict(zip("abcd", parts, strict=True))
        options["duplicates"] = "sum"
        if rng.random() < 0.5:
            areas["Ruritania"] = truth + rng.integers(-2, 3, 6)
            if rng.random() < 0.4:
                areas |= {"East": parts[0] + parts[2], "West": parts[1] + parts[3]}
            if rng.random() < 0.5:
                options["where"] = {"area": list("abcd")}
    indicators = {"cases": 1, "tests": 9} if rng.random() < 0.5 else {"cases": 1}
    if len(indicators) > 1:
        options["where"] = options.get("where", {}) | {"indicator": "cases"}
    mark, share = rng.choice([",", ".", " "]), rng.choice([0, 0.5, 1])
    rows = [
        (time, area, indicator, f"{factor * count:,}".replace(",", mark if rng.random() < share else ""))
        for area, series in areas.items()
        for indicator, factor in indicators.items()
        for time, count in zip(times, series, strict=True)
    ]
    rows = [rows[k] for k in rng.permutation(len(rows))]
    header = f"{options['time']},area,indicator,cases"
    text = as_csv(header, rows, rng.choice([",", ";", "\t"])).encode()
    containers = [
        lambda: text,
        lambda: gzip.compress(text),
        lambda: zipped({"a.csv": text}),
        lambda: workbook([header.split(","), *rows]),
        lambda: pd.DataFrame(rows, columns=header.split(",")).to_parquet(),
    ]
    return containers[rng.integers(len(containers))](), options, str(first)


def test_one_table_in_mixed_forms_reads_the_same_or_is_refused():
    forms, were_read = 300, 0
    for seed in range(forms):
        rng = np.random.default_rng(seed)
        truth = rng.poisson(rng.choice([100, 600, 3000]) * np.array([1, 1.5, 2.5, 4, 3, 2]))
        content, options, first = in_mixed_form(rng, truth)
        try:
            data = read(content, **options)
        except ConfigError:
            continue
        were_read += 1
        assert (counts(data), dates(data)[0]) == (list(truth), first), seed
        assert list(data.observations.times) == list(range(0, 42, 7)), seed
    assert were_read > 0.6 * forms


def suggested_series(cli, *settings):
    status, description = cli("read", *settings)
    program, *arguments = shlex.split(description.splitlines()[-1])
    assert (status, program) == (0, "episweep"), description
    status, said = cli(*arguments)
    assert status == 0, said
    return description, printed(said)


@pytest.mark.parametrize(
    ("content", "observable", "values", "line"),
    [
        (PLAIN, "new_I", [4, 9], "Times: date, from 2024-03-04 to 2024-03-05, daily"),
        ("t,it's ${x} (a),b\n0,4,0.5\n1,3,0.1", "new_I", [4, 3], "Other numbers: b"),
        ("year,week,cum_cases\n2019,1,4\n2019,2,9", "cum_I", [4, 9], "Running totals: cum_cases"),
        (LINE_LIST, "new_I", [1, 1, 0, 3, 0, 1], "each row is one case"),
        ("onset\n2020-01-01\n2020-01-01\n2020-01-03", "new_I", [2, 0, 1], "each row is one case"),
        ("Land,Typ,1/22/20,1/23/20,1/24/20\nX,cases,4,2,3\nX,deaths,0,0,1", "new_I", [4, 2, 3], "Typ (cases"),
        (LONG, "new_I", [1500, 3000, 4500], "指標 (deaths, cases)"),
        (
            by_area({"a": A, "b": B, "O'Hare,\x1b[2J x": A + B + OFF}),
            "new_I",
            list(A + B + OFF),
            "Regions: area",
        ),
        ("Date,Cases\n28-Feb,3\n29-Feb,<5\n01-Mar,2", "new_I", [3, np.nan, 2], "no year"),
    ],
)
def test_a_description_ends_with_a_command_that_runs(cli, content, observable, values, line):
    description, series = suggested_series(cli, f"data.path={save(content, 'my file.csv')}")
    assert line in description and "\x1b" not in description
    np.testing.assert_equal(list(series[observable]), values)


def test_a_description_keeps_the_settings_that_were_given(cli):
    settings = [f"data.path={save(by_area(PARTS))}", "data.region_column=area", "data.region=c"]
    assert list(suggested_series(cli, *settings)[1].new_I) == list(C)


@pytest.mark.parametrize(
    ("file", "region", "observable", "rows", "total"),
    [
        ("rki_Nowcasting_Zahlen.csv", None, "new_I", 401, 2_954_216),
        ("ages_CovidFaelle_Timeline.csv", None, "new_I", 126, 17_785),
        ("ecdc_daily.csv", ("countriesAndTerritories", "Germany"), "new_I", 102, 113_525),
        ("who_flunet_uk.csv", None, "new_I", 104, 63_639),
        ("rki_deaths_by_state_isoweek.csv", ("Region_Name", "Bayern"), "new_I", 69, 15_252),
        ("dpc-covid19-ita-regioni.csv", None, "new_I", 128, 93_895),
        ("dpc-covid19-ita-andamento-nazionale.csv", None, "new_I", 1781, 26_661_679),
        ("Nowcast_R_aktuell.csv", None, "new_I", 1203, 37_960_741),
        ("time_series_covid19_confirmed_global.csv", ("Country/Region", "China"), "cum_I", 192, 87_655),
        ("dehning_jhu_germany.csv", None, "cum_I", 52, 148_291),
        ("boarding_school_1978.csv", None, "I", 14, 1559),
        ("eyam_1666.csv", None, "I", 8, 108),
        ("Flu2009_incidence.csv", None, "new_I", 32, 129),
        ("mers_2014.csv", None, "new_I", 495, 459),
    ],
)
def test_agencies_files_are_described(cli, real_data, file, region, observable, rows, total):
    _, series = suggested_series(cli, f"data.path={real_data / file}")
    assert list(series) == ["time", "date", observable]
    if region:
        chosen = f"data.region_column={region[0]}", f"data.region={region[1]}"
        _, series = suggested_series(cli, f"data.path={real_data / file}", *chosen)
    values = series[observable]
    assert (len(values), values.iloc[-1] if observable == "cum_I" else values.sum()) == (rows, total)


def test_text_from_the_file_stays_text(cli):
    path = save(by_area({"a\r=1+1": A, "b\n=2": B, "c\x1b]0;x\x07": C}))
    _, said = cli("read", f"data.path={path}", "data.observe.new_I=cases", "data.region_column=area")
    assert len(said.splitlines()) == 1 + 3 * A.size and said.replace("\n", "").isprintable()
