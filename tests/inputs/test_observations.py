import datetime

import numpy as np
import pandas as pd
import pytest
from systems import FLU, age_groups

import jaxepi
from jaxepi.requests.study import Study
from jaxepi.verbs import options_of


def read(data, tmp_path, model=FLU, **options):
    if isinstance(data, str):
        (tmp_path / "data.csv").write_text(data, encoding="utf-8")
        data = tmp_path / "data.csv"
    request = {"data": data, "estimate": {"gamma": (0.1, 1)}, **options}
    return Study("fit", model, request, options_of("fit")).analysis.data.observations


@pytest.mark.parametrize(
    "times",
    [
        ("2020-02-28", "2020-03-01", "2020-03-13"),
        ("28/02/2020", "1/3/2020", "13/03/2020"),
        ("2/28/20", "3/1/20", "3/13/20"),
        ("28.02.2020", "01.03.2020", "13.03.2020"),
        ("28-Feb-20", "1 March 2020", '"Mar 13, 2020"'),
        ("20200228", "20200301", "20200313"),
        ("2020-02-28 00:00:00", "2020-03-01T00:00:00Z", "2020/3/13"),
        ("43889", "43891", "43903"),
    ],
)
def test_dates_count_in_days_from_the_first(times, tmp_path):
    rows = [f"{time},{count}" for time, count in zip(times, ("3", "", "8"), strict=True)]
    for order in (rows, rows[::-1]):
        data = read("\n".join(["Date,I", *order]), tmp_path)
        assert data.times.tolist() == [0, 2, 14]
        np.testing.assert_array_equal(data.values["I"], [[3, np.nan, 8]])


def test_pandas_indices_serve_as_times_and_regions(tmp_path):
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")
    assert read(pd.Series([1, 2, 3], days, name="I"), tmp_path).times.tolist() == [0, 1, 2]
    index = pd.MultiIndex.from_product([["b", "a"], [datetime.date(2020, 1, k) for k in (1, 5)]], names=["land", "day"])
    data = read(pd.DataFrame({"i": [1, 2, 3, 4]}, index), tmp_path)
    assert (data.regions.tolist(), data.times.tolist(), data.values["I"].tolist()) == (
        ["b", "a"],
        [0, 4],
        [[1, 2], [3, 4]],
    )


def test_an_element_is_named_by_label_or_position_and_times_may_run_across(tmp_path):
    model = age_groups(2, coords={"age": ["young", "old"]})
    data = read("time,1,2\nI[1],0.1,0.2\nnew_I[young],0.3,0.4\n", tmp_path, model)
    assert {name: x.tolist() for name, x in data.values.items()} == {
        "I[old]": [[0.1, 0.2]],
        "new_I[young]": [[0.3, 0.4]],
    }
    with pytest.raises(jaxepi.InputError, match=r"such as I\[young\]"):
        read("time,I\n1,0.1\n", tmp_path, model)


def test_a_rise_over_no_time_is_left_out_with_a_warning(tmp_path, caplog):
    assert np.isnan(read("time,new_I\n0,5\n1,6\n", tmp_path).values["new_I"][0, 0]) and "left out" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("date,I\n01/01/2020,1\n02/01/2020,2\n", "row 3.*could be swapped"),
        ("date,I\n13/01/2020,1\n01/14/2020,2\n", "row 3.*no date.*day comes first"),
        ("date,I\n2020-02-01,1\n2020-02-30,2\n", "row 3.*no date"),
        ("date,I\n2020-02-01,1\nTotal,2\n", "row 3.*not a date"),
        ("time,I\n1,1\n2,2\n1,3\n", "row 4.*repeated from row 2"),
        ("region,time,I\na,1,1\nb,1,2\nb,1,3\n", "row 4.*repeated from row 3"),
        ("time,I\n1,1\n2,-2\n3,4\n4,4\n", "row 3.*negative"),
        ("time,I\n-1,1\n", "row 2.*0 or more"),
        ("time,I\n1,1\n,2\n", "row 3.*empty"),
        ("time,I\n1,<5\n", "row 2.*not a number"),
        ("region,time,I\na,1,1\n,2,2\n", "row 3.*region is missing"),
        ("time,I,beta\n1,1,2\n2,2,3\n", "row 3.*same in all rows"),
        ("time,cases\n1,1\n", "Unknown state or observable 'cases'"),
        ("time,I,gamma\n1,1,1\n", "both estimate and data"),
        ("I,S\n1,2\n", "needs a column 'time'"),
    ],
)
def test_faulty_data_are_refused_with_their_row(content, cause, tmp_path):
    with pytest.raises(jaxepi.InputError, match=cause):
        read(content, tmp_path)


def test_only_a_count_cannot_be_negative(tmp_path):
    assert read("time,I\n1,-0.3\n2,2.5\n", tmp_path).values["I"].min() == -0.3
    with pytest.raises(jaxepi.InputError, match=r"row 2.*negative"):
        read("time,I\n1,-0.3\n2,2.5\n", tmp_path, likelihood="poisson")
