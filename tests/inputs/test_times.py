"""The times of a table, and the span that each count covers."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from reading import column, read, sir
from support import close

import jaxepi


def table(header, times, name="I"):
    return "\n".join([f"{header},{name}", *(f"{time},{k + 1}" for k, time in enumerate(times))])


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date", ("2020-02-28", "2020-03-01", "2020-03-13")),
        ("Date", ("28/02/2020", "1/3/2020", "13/03/2020")),
        ("Date", ("2/28/20", "3/1/20", "3/13/20")),
        ("Date", ("28-02-20", "01-03-20", "13-03-20")),
        ("Meldedatum", ("28.02.2020", "01.03.2020", "13.03.2020")),
        ("Date", ("28-Feb-20", "1 March 2020", '"Mar 13, 2020"')),
        ("Date", ("28feb2020", '"Sunday, March 1st, 2020"', "2020-W11-5")),
        ("Date", ("20200228", "20200301", "20200313")),
        ("Date", ("2020-02-28 00:00:00", "2020-03-01T00:00:00Z", "2020/3/13")),
        ("Date", ("2020-02-28T18:00:00", "2020-03-01T18:00:00", "2020-03-13T17:00:00")),
        ("Date", ("2020-02-28T00:00-05:00", "2020-03-01T00:00-05:00", "2020-03-13T00:00-04:00")),
        ("Date", ("43889", "43891", "43903")),
        ("year,month,day", ("2020,2,28", "2020,3,1", "2020,3,13")),
        ("Tag,Monat,Jahr", ("28,Feb,2020", "1,March,2020", "13,3,2020")),
        ("year,day", ("2020,59", "2020,61", "2020,73")),
    ],
)
def test_dates_count_in_days_from_the_first(header, times, tmp_path):
    rows = [f"{time},{count}" for time, count in zip(times, ("3", "", "8"), strict=True)]
    for order in (rows, rows[::-1]):
        data = read("\n".join([f"{header},I", *order]), tmp_path)
        assert (data.times.tolist(), data.origin, str(data.dates[-1])) == (
            [0, 2, 14],
            "2020-02-28",
            "2020-03-13T00:00:00",
        )
        np.testing.assert_array_equal(column(data, "I"), [[3, np.nan, 8]])


@pytest.mark.parametrize(
    ("header", "times", "unit", "expected"),
    [
        ("date", ("2020-03-01", "2020-03-15"), "weeks", [0, 2]),
        ("date", ("2020-03-01", "2020-03-11"), "5 days", [0, 2]),
        ("date", ("2020-03-01", "2020-03-02"), "quarters", [0, 4 / 365.25]),
        ("date", ("2020-01-31", "2020-02-29", "2020-04-30"), "months", [0, 1, 3]),
        ("date", ("2020-03-29T01:00+01:00", "2020-03-29T03:30+02:00"), "hours", [0, 1.5]),
        ("date,time", ("2020-03-01,08:00", "2020-03-01,20:00"), "days", [0, 0.5]),
        ("week", ("2020-W52", "2020W53", "2021-W01"), "days", [0, 7, 14]),
        ("year_week", ("2020-11", "2020-12"), "days", [0, 7]),
        ("year,week", ("2021,52", "2022,1"), "", [0, 1]),
        ("YEAR,WEEK", ("2014,52", "2014,53", "2015,1"), "weeks", [0, 1, 2]),
        ("YEAR,WEEK", ("2015,51", "2015,52", "2016,1"), "weeks", [0, 1, 2]),
        ("year,week", ("2020,53", "2021,54"), "weeks", [53, 54]),
        ("month", ("2020-12", "Jan 2021", "2021M03"), "days", [0, 31, 90]),
        ("year,month", ("2020,11", "2021,2"), "quarters", [0, 1]),
        ("period", ("2020Q4", "2021-Q2"), "years", [0, 0.5]),
        ("year", ("2019", "2021"), "quarters", [0, 8]),
        ("day,daily,week", ("Mon,5,1", "Mon,9,2"), "weeks", [1, 2]),
        ("week,month,date", ("2020-W10,2020-03,2020-03-02", "2020-W10,2020-03,2020-03-04"), "days", [0, 2]),
        ("month,day", ("2020-03,40", "2020-03,42"), "days", [40, 42]),
        ("year,label", ("2020,2020-W10", "2020,2020-W12"), "weeks", [0, 2]),
        ("week", (1, 3), "days", [7, 21]),
        ("Time (days)", (7, 14), "weeks", [1, 2]),
        ("time_h", (12, 36), "days", [0.5, 1.5]),
        ("Time (days)", (29.03, 30.03), "days", [29.03, 30.03]),
        ("time", ("36 h", "2 days", "P1W", "8 days 12:00:00"), "days", [1.5, 2, 7, 8.5]),
        ("time", ("Week 1", "Week 2"), "days", [7, 14]),
        ("time", ("1/3", "2/3", 1), "weeks", [1 / 3, 2 / 3, 1]),
        ("time", (1.02, 2.05, 3.01), "days", [1.02, 2.05, 3.01]),
    ],
)
def test_times_are_counted_in_the_models_unit(header, times, unit, expected, tmp_path):
    close(read(table(header, times), tmp_path, sir(unit)).times, expected, 1e-14)


def test_pandas_indices_serve_as_times_and_regions(tmp_path):
    for index, expected in (
        (pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"), [0, 1, 2]),
        (pd.date_range("2020-03-28", periods=3, tz="Europe/London").tz_convert("UTC"), [0, 1, 2]),
        (pd.period_range("2020-01", periods=3, freq="M"), [0, 31, 60]),
        (pd.to_timedelta([12, 24, 48], "h"), [0.5, 1, 2]),
    ):
        assert read(pd.Series([1, 2, 3], index, name="I"), tmp_path).times.tolist() == expected
    index = pd.MultiIndex.from_product([["b", "a"], [datetime.date(2020, 1, k) for k in (1, 5)]], names=["land", "day"])
    data = read(pd.DataFrame({"i": [1, 2, 3, 4]}, index), tmp_path)
    assert (data.regions.tolist(), data.times.tolist(), column(data, "I")) == (["b", "a"], [0, 4], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("header", "times", "cause"),
    [
        ("date", ("01/01/2020", "02/01/2020"), "row 3.*could be swapped"),
        ("date", ("13/01/2020", "01/14/2020"), "row 3.*no date.*day comes first"),
        ("date", ("2020-02-01", "2020-02-30"), "row 3.*no date"),
        ("date", ("2020-02-01", "Total"), "row 3.*not a date"),
        ("date", ("2020-02-01", "2020-W07"), "row 3.*stands among days"),
        ("date", ("20/03/01", "20/03/02"), "year could come first or last"),
        ("date", ("1/3", "2/3", "3/3"), "no year"),
        ("day", ("1/3", "2/3", "15/3"), "no year"),
        ("year,date", ("2020,1/3", "2020,2/3"), "no year"),
        ("date,hour", ("2020-03-01,6", "2020-03-01,18"), "repeated.*another 'hour'"),
        ("day", ("1-Mar", "2-Mar"), "no year"),
        ("time", ("29.03", "30.03", "31.03", "01.04"), "no year"),
        ("time", ("3.30", "3.31", "4.01"), "no year"),
        ("Tag", ("30.3", "31.3", "1.4"), "no year"),
        ("date", ("2020.25", "2020.5"), "no date"),
        ("week", (202011, 202012), "a week, a month or a number"),
        ("date", (202011, 202012), "a week, a month or a number"),
        ("period", ("2020-13", "2020-14"), "If these are weeks"),
        ("week", ("2021-W52", "2021-W53"), "row 3.*no date"),
        ("week", (51, 52, 1, 2), "row 4.*wrap round"),
        ("week", (2, 1, 52, 51), "wrap round"),
        ("week", (1, 2, 3, 50, 51, 52), "wrap round"),
        ("week", (*range(1, 53), 1, 2), "wrap round"),
        ("year,week", ("2019,51", "2019,52", "2019,1"), "row 4.*its own calendar year"),
        ("month", (11, 12, 1), "wrap round"),
        ("month,day", ("3,30", "3,31", "4,1"), "wrap round"),
        ("time", (-1,), "row 2.*0 or more"),
        ("time", (1, ""), "row 3.*empty"),
        ("time", ("1 day", "2"), "row 3.*no duration"),
    ],
)
def test_an_ambiguous_time_is_refused_with_its_cause(header, times, cause, tmp_path):
    with pytest.raises(jaxepi.InputError, match=cause):
        read(table(header, times), tmp_path)


@pytest.mark.parametrize(
    ("times", "date_format", "expected"),
    [(("20/03/01", "20/03/04"), "%y/%m/%d", 3), ((202052, 202101), "%G%V", 14), ((202011, 202012), "%Y%m", 30)],
)
def test_a_format_settles_what_is_ambiguous(times, date_format, expected, tmp_path):
    assert (
        read(table("when", times), tmp_path, columns={"when": "date", "I": "I"}, date_format=date_format).times[1]
        == expected
    )


def test_a_unit_that_is_a_guess_is_warned_of(tmp_path, caplog):
    read(table("date", ("2020-03-01", "2020-03-02", "2020-03-03")), tmp_path, sir(""))
    assert not caplog.text
    for unit in ("", "generations"):
        caplog.clear()
        data = read(table("date", ("2020-03-01", "2020-03-08", "2020-03-15")), tmp_path, sir(unit))
        assert data.times[1] == 7 and "counted in days" in caplog.text


def test_the_origin_is_time_0_and_gives_numbers_their_dates(tmp_path, caplog):
    data = read(table("date", ("2020-02-27", "2020-03-01", "2020-03-02")), tmp_path, origin=datetime.date(2020, 2, 28))
    assert data.times.tolist() == [2, 3] and "before the origin 2020-02-28 are left out: 1" in caplog.text
    data = read(table("time", (1, 3)), tmp_path, sir("months"), origin="2020-01-31")
    assert data.dates.astype("datetime64[D]").astype(str).tolist() == ["2020-02-29", "2020-04-30"]
    for origin, cause in (("03/04/2020", "swapped"), ("soon", "must be a date"), ("2021-01-01", "Every row")):
        with pytest.raises(jaxepi.InputError, match=cause):
            read(table("date", ("2020-03-01", "2020-03-02")), tmp_path, origin=origin)


def spans(data):
    """Of the counts that are used."""
    used = np.isfinite(data.values["new_C"][..., 0])
    return [(data.times - since)[own].tolist() for since, own in zip(data.since, used, strict=True)]


@pytest.mark.parametrize(
    ("rows", "options", "expected", "warning"),
    [
        ("1,5\n2,5\n3,5", {}, [1, 1, 1], ""),
        ("30,5\n37,5\n44,5", {}, [7, 7, 7], ""),
        ("0,\n9,5\n10,5\n11,5", {}, [1, 1, 1], ""),
        ("0,5\n1,5\n2,5", {}, [1, 1], "row 2.*left out"),
        ("1,5\n2,5\n3,\n4,\n5,5", {}, [1, 1, 1], ""),
        ("1,5\n2,5\n3,5\n6,5\n7,5", {}, [1, 1, 1, 3, 1], "row 5.*gap of 3 days.*per=1"),
        ("1,5\n2,5\n3,5\n6,5\n7,5", {"per": 1}, [1, 1, 1, 1, 1], ""),
        ("2,5\n5,5\n6,5\n10,5", {}, [2, 3, 1, 4], ""),
        ("20,5\n23,5\n24,5\n28,5", {}, [3, 1, 4], "row 2.*long gap"),
        ("7,5\n8,5", {"per": "1 week"}, [7, 7], "overlap"),
        ("3,5\n10,5", {"per": 7}, [7], "row 2.*before time 0"),
        ("0.1,5\n0.2,5\n0.3,5\n0.4,5", {}, [0.1] * 4, ""),
    ],
)
def test_a_count_covers_the_span_that_was_meant(rows, options, expected, warning, tmp_path, caplog):
    close(spans(read(f"time,new_C\n{rows}", tmp_path, **options))[0], expected, 1e-12)
    assert re.search(warning, caplog.text) if warning else not caplog.text


def test_a_week_or_month_is_covered_from_its_first_day_to_its_last(tmp_path):
    data = read(table("month", ("2020-02", "2020-03", "2020-04"), "new_C"), tmp_path, origin="2020-01-01")
    assert (data.times.tolist(), spans(data)) == ([60, 91, 121], [[29, 31, 30]])
    assert str(data.dates[0]).startswith("2020-02-01") and "each over 1 month" in data.account
    data = read(table("week", ("2020-W11", "2020-W12"), "new_C"), tmp_path, sir("weeks"), origin="2020-03-09")
    assert (data.times.tolist(), spans(data)) == ([1, 2], [[1, 1]])


def test_a_region_that_starts_late_has_a_step_of_its_own(tmp_path):
    rows = [("a", t) for t in (1, 2, 3)] + [("b", t) for t in (30, 37)] + [("c", 50)]
    data = read(pd.DataFrame(rows, columns=["region", "time"]).assign(new_C=4), tmp_path)
    assert spans(data) == [[1, 1, 1], [7, 7], [1]]
