"""The columns, regions and values of a table of data."""

import io
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import column, read
from systems import age_groups

import jaxepi
from jaxepi.inputs import layouts

LANDS = "land,code,date,cases,people\n" + "".join(
    f'"{land}",{code},2020-03-0{day},{code * day},{code}00\n'
    for code, land in enumerate(("Alta", "Isles, South", "Côte"), 1)
    for day in (1, 2, 3)
)
MEANINGS = {"cases": "I", "land": "region", "people": "N"}


def test_an_element_is_named_by_label_or_position_and_times_may_run_across(tmp_path):
    model = age_groups(2, coords={"age": ["young", "old"]})
    data = read("time,1,2\nI[1],0.1,0.2\nnew_I[young],0.3,0.4\n", tmp_path, model)
    assert {name: column(data, name) for name in data.values} == {"I[old]": [[0.1, 0.2]], "new_I[young]": [[0.3, 0.4]]}
    with pytest.raises(jaxepi.InputError, match=r"such as I\[young\]"):
        read("time,I\n1,0.1\n", tmp_path, model)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("time,I\n1,<5\n", {}, "row 2.*not a number"),
        ("region,time,I\na,1,1\n,2,2\n", {}, "row 3.*region is missing"),
        ("time,I,beta\n1,1,2\n2,2,3\n", {}, "row 3.*same in all rows"),
        ("time,cases\n1,1\n", {}, "Unknown state or observable 'cases'.*columns="),
        ("time,I,gamma\n1,1,1\n", {}, "both estimate and data"),
        ("I,C\n1,2\n", {}, "needs a column 'time'"),
        ("time,I\n1,1\n", {"per": 1}, "no new_ column"),
        ("region,time,I\nNorth,1,1\nnorth,1,2\n", {}, "row 3.*spelt almost alike"),
        (
            "time,age,x\n1,old,1\n1,young,2\n2,old,3\n2,young,3\n",
            {"columns": {"x": "I", "time": "region"}},
            "needs a column",
        ),
        ("time,fips,I\n1,7,1\n1,8,2\n2,7,3\n2,8,3\n", {}, "row 3.*repeated from row 2, with another 'fips'"),
        ("region,2020-03-01,2020-03-02\na,1,2\n", {}, "no header says what its numbers are"),
        (
            "region,2020-03-01,2020-03-02\na,1,x\n",
            {"columns": {"value": "I"}},
            "row 2, column '2020-03-02'.*not a number",
        ),
        ("region,3/1/20,3/2/20\na,1,2\n", {"columns": {"value": "I"}}, "row 1, column '3/1/20'.*swapped"),
        (LANDS, {"columns": {"case": "I"}}, "Unknown column 'case'.*Did you mean 'cases'"),
        (LANDS, {"columns": {"cases": "new_X"}}, "Unknown meaning 'new_X'"),
        (LANDS, {"columns": {"land": "region"}}, "names no state"),
        (LANDS, {"columns": {"cases": "I", "code": "I"}}, "second column"),
        (LANDS, {"columns": MEANINGS, "where": {"land": ["Alta", "Isles"]}}, "'Isles'.*Did you mean 'Isles, South'"),
        (LANDS, {"columns": MEANINGS, "where": {"land": "Nowhere"}}, "No row.*'Nowhere'.*It has 'Alta'"),
        (LANDS, {"columns": MEANINGS, "where": {"land": "Alta", "code": [2]}}, "No row.*code.*the rest of where"),
        (LANDS, {"columns": MEANINGS, "where": {"land": ("Alta", "Côte")}}, "Give names as a list"),
        (LANDS, {"columns": MEANINGS, "where": {"date": ("2021-01-01", None)}}, "No row"),
        (LANDS, {"columns": MEANINGS, "where": {"nation": "Alta"}}, "Unknown column 'nation'"),
    ],
    ids=range(23),
)
def test_faulty_data_are_refused_with_their_place(content, options, cause, tmp_path):
    with pytest.raises(jaxepi.InputError, match=cause):
        read(content, tmp_path, **options)


@pytest.mark.parametrize(
    ("where", "regions", "values"),
    [
        ({"land": ["côte", "Alta"]}, ["Alta", "Côte"], [[1, 2, 3], [3, 6, 9]]),
        ({"land": "Isles, South", "date": ("2020-03-02", "2020-03-03")}, ["Isles, South"], [[4, 6]]),
        (['land=Alta,"Isles, South"', "date=:2020-03-01"], ["Alta", "Isles, South"], [[1], [2]]),
        ({"code": (2, 9), "date": [pd.Timestamp("2020-03-03")]}, ["Isles, South", "Côte"], [[6], [9]]),
        ({"code": 1, "date": {"start": "2020-03", "stop": "2020-03"}}, ["Alta"], [[1, 2, 3]]),
    ],
)
def test_where_keeps_the_rows_that_are_asked_for(where, regions, values, tmp_path, caplog):
    for source in (LANDS, pd.read_csv(io.StringIO(LANDS), parse_dates=["date"])):
        data = read(source, tmp_path, columns=MEANINGS, where=where)
        assert (data.regions.tolist(), column(data, "I"), data.times[0]) == (regions, values, 0)
    assert not caplog.text


def test_dates_outside_the_range_still_show_which_part_is_the_day(tmp_path):
    content = "date,I\n01/03/2020,1\n02/03/2020,2\n13/03/2020,3\n"
    assert read(content, tmp_path, where={"date": (None, "2020-03-05")}).times.tolist() == [0, 1]


def test_a_sweep_file_has_the_same_options(folder):
    (folder / "lands.csv").write_text(LANDS, encoding="utf-8")
    (folder / "fit.toml").write_text(
        'model = "altruism"\nanalysis = "fit"\ndata = "lands.csv"\norigin = 2020-02-01\nestimate = { r = [1, 9] }\n'
        '[columns]\ncases = "x"\n[where]\nland = ["Alta"]\ndate = [2020-03-01, 2020-03-03]\n'
    )
    data = jaxepi.verbs.prepare("fit.toml", None, {})[0].analysis.data.observations
    assert (column(data, "x"), data.origin, data.unit) == ([[1, 2, 3]], "2020-02-01", "quarters")


def test_further_columns_get_one_warning_with_their_near_misses(tmp_path, caplog):
    data = read("time,I,betta,new_c2,lat,empty\n1,2,3,4,5.5,\n", tmp_path)
    [warning] = caplog.messages
    assert list(data.values) == ["I"] and "'betta', 'new_c2', 'lat' of" in warning and "meant for 'beta'" in warning


def test_regions_that_columns_does_not_name_are_never_pooled_in_silence(tmp_path, caplog):
    assert len(read(LANDS, tmp_path, columns={"cases": "I"}).regions) == 3 and "taken from 'land'" in caplog.text
    data = read("state,time,x\na,1,1\nb,2,2\n", tmp_path, columns={"x": "I"})
    assert data.regions.tolist() == ["a", "b"] and "taken from 'state'" in caplog.text


def test_spellings_of_one_region_are_one(tmp_path, caplog):
    spellings = ["Côte", unicodedata.normalize("NFD", "Côte"), "CÔTE ", "Côte".encode().decode("cp1252")]
    data = read({"region": spellings, "time": range(4), "I": range(4)}, tmp_path)
    assert data.regions.tolist() == ["Côte"] and "taken for one region" in caplog.text


def test_rows_at_one_time_are_replicates_or_parts(tmp_path, caplog):
    content = "time,I\n1,1\n2,2\n1,3\n"
    np.testing.assert_array_equal(read(content, tmp_path).values["I"], [[[1, 3], [2, np.nan]]])
    assert "row 4" in caplog.text and "repeats='sum'" in caplog.text
    caplog.clear()
    assert column(read(content, tmp_path, repeats="sum"), "I") == [[4, 2]] and not caplog.text
    parts = "region,age,time,x\na,old,1,1\na,young,1,2\na,old,2,3\na,young,2,-1\n"
    options = {"columns": {"x": "I", "region": "region"}, "likelihood": "poisson"}
    assert column(read(parts, tmp_path, **options, repeats="sum"), "I") == [[3, 2]]
    with pytest.raises(jaxepi.InputError, match="with another 'age'"):
        read(parts, tmp_path, **options)


def test_negative_counts_are_named_and_can_be_dealt_with(tmp_path):
    content = "time,I\n1,1\n2,-2\n3,4\n4,4\n5,5\n6,6\n7,-1\n"
    with pytest.raises(jaxepi.InputError, match=r"row 3.*negative, as in row 8\..*negative='missing'"):
        read(content, tmp_path)
    for negative, value in (("missing", np.nan), ("zero", 0), ("keep", -2)):
        np.testing.assert_equal(column(read(content, tmp_path, negative=negative), "I")[0][1], value)
    assert read("time,I\n1,-0.3\n2,2.5\n", tmp_path).values["I"].min() == -0.3
    with pytest.raises(jaxepi.InputError, match=r"row 2.*negative"):
        read("time,I\n1,-0.3\n2,2.5\n", tmp_path, likelihood="poisson", negative="keep")


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " "])
def test_a_point_among_whole_counts_is_no_decimal_point(separator, tmp_path, caplog):
    def values(*cells, **options):
        rows = [f'{day}{separator}"{cell}"' for day, cell in enumerate(cells)]
        return column(read("\n".join([f"day{separator}I", *rows]), tmp_path, **options), "I")[0]

    assert values("760", "2.250", "2.980") == [760, 2250, 2980] and "2.250 is taken for 2250" in caplog.text
    assert values("760", "2,250") == values("760", "2 250") == values("760", "2'250") == [760, 2250]
    assert values("2.250", "1.234.567") == [2250, 1234567] and values("2.250", "1.5") == [2.25, 1.5]
    assert values("3", "2.250", decimal=".") == [3, 2.25] and values("3", "2.250", decimal=",") == [3, 2250]
    with pytest.raises(jaxepi.InputError, match=r"row 3.*decimals or thousands"):
        values("3", "2.250")


def workbook(rows, edit=lambda xml: xml):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            target.writestr(name, edit(source.read(name).replace(b"<v></v>", b"<v />")))
    return edited.getvalue()


def test_a_formula_without_a_value_is_no_missing_observation(tmp_path):
    rows = [["day", "I", "other"], [0, 1, "=B2"], [1, "=B2*2"]]
    for stored in (b"<v />", b"<v>0</v>"):
        with pytest.raises(jaxepi.InputError, match=r"row 3, column 'I'.*'=B2\*2' was never calculated"):
            read(workbook(rows, lambda xml, stored=stored: xml.replace(b"<v />", stored)), tmp_path)
    assert column(read(workbook(rows, lambda xml: xml.replace(b"<v />", b"<v>2</v>")), tmp_path), "I") == [[1, 2]]


def test_a_large_file_keeps_only_what_may_be_of_use(tmp_path, monkeypatch):
    frame = pd.DataFrame({"land": np.repeat(["a", "b"], 3000), "time": np.tile(range(3000), 2), "I": range(6000)})
    monkeypatch.setattr(layouts, "_MANY_CELLS", 100)
    data = read(frame.assign(rate=0.5).to_csv(index=False), tmp_path)
    assert data.regions.tolist() == ["a", "b"] and data.values["I"].ravel().tolist() == list(range(6000))


def ways_to_write(frame, random):
    """Of weekly counts in regions, each with the options that it needs."""
    dates, iso = frame.date.dt, frame.date.dt.isocalendar()
    rest, origin = frame.drop(columns="date"), {"origin": frame.date.min()}
    yield frame, {}
    for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT17:00:00+01:00", "%G-W%V"):
        yield frame.assign(date=dates.strftime(form)), {}
    yield rest.assign(year=dates.year, month=dates.month, day=dates.day), {}
    yield rest.assign(Jahr=iso.year, KW=iso.week), {}
    yield rest.assign(**{"Time (h)": (frame.date - frame.date.min()).dt.days * 24}), origin
    yield rest.assign(time=frame.date - frame.date.min()), origin
    renamed = frame.rename(columns={"new_C": "n", "region": "who", "date": "when"}).assign(x=random.random(len(frame)))
    meanings = {"n": "new_C", "who": "region"}
    yield pd.concat([renamed, renamed.assign(who="other")]), {"columns": meanings, "where": {"who": [*frame.region]}}
    halves = [frame.assign(age=0, new_C=frame.new_C // 2), frame.assign(age=1, new_C=frame.new_C - frame.new_C // 2)]
    yield pd.concat(halves), {"repeats": "sum"}
    wide = frame.assign(date=dates.strftime("%Y-%m-%d")).pivot(index="region", columns="date", values="new_C")
    yield wide.astype("Int64").reset_index(), {"columns": {"value": "new_C"}}


@pytest.mark.parametrize("seed", range(4))
def test_one_series_reads_the_same_however_it_is_written(seed, tmp_path):
    random = np.random.default_rng(seed)
    dates = pd.date_range("2020-11-02", periods=60, freq="7D")[random.integers(8) :][: random.integers(6, 50)]
    counts = random.integers(0, 900, (2, len(dates))).astype(float)
    late = random.integers(1, 4)
    counts[:, 0] = counts[1, :late] = np.nan
    frame = pd.DataFrame({"region": np.repeat(["Alta", "Bassa"], len(dates)), "date": np.tile(dates, 2)})
    frame = frame.assign(new_C=pd.array(counts.ravel(), "Int64")).drop(range(len(dates), len(dates) + late))
    for written, options in ways_to_write(frame, random):
        written = written.sample(frac=1, random_state=seed) if random.random() < 0.5 else written
        text = written.to_csv(index=False, sep=random.choice([",", ";", "\t"]))
        for source in (written.reset_index(drop=True), text.encode(random.choice(["utf-8", "utf-16"]))):
            data = read(source, tmp_path, **options)
            order, is_counted = np.argsort(data.regions), np.isfinite(counts)
            np.testing.assert_array_equal(data.values["new_C"][order, :, 0], counts)
            assert data.times.tolist() == list(range(0, 7 * len(dates), 7)) and (data.dates == dates).all()
            assert set((data.times - data.since[order])[is_counted]) == {7}
