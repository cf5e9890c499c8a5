"""Tables as pandas, R, NumPy and spreadsheets lay them out, and names that mislead."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi.inputs.points import read_points
from jaxepi.verbs import study_of

PARAMETERS = jaxepi.get_model("altruism").parameters
NAMES = ["Spring", "Zürich", "a, b", 'the "second" wave', "x;y", "Total", "北京"]


def read(content, tmp_path):
    (file := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points(file, PARAMETERS)


def random_frame(random):
    count, columns = (
        random.integers(1, 6),
        random.choice(["lockdown", "R0", "r", "alpha", "theta"], random.integers(1, 5), False),
    )
    # Four decimals, since 1,234 is rightly refused.
    values = (random.integers(1, 10**5, (count, len(columns))) * 10 + 1) / 1e4
    return pd.DataFrame(values, pd.Index(random.choice(NAMES, count, False), name="scenario"), columns)


def as_workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def as_r_table(frame):
    rows = [" ".join([f'"{k + 3}"', *map(str, row)]) for k, row in enumerate(frame.to_numpy().tolist())]
    return "\n".join([" ".join(f'"{name}"' for name in frame), *rows])


def as_numpy_text(frame):
    buffer = io.StringIO()
    np.savetxt(buffer, frame, header=" ".join(frame))
    return buffer.getvalue()


def layouts(frame, random):
    """Each with whether it keeps the names of the scenarios."""
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")][random.integers(5)]
    style = {"sep": separator, "decimal": decimal, "lineterminator": ["\n", "\r\n"][random.integers(2)]}
    encoding, shuffled = ["utf-8", "utf-8-sig", "utf-16"][random.integers(3)], random.permutation(9)[: len(frame)]
    yield frame.to_csv(**style).encode(encoding), True
    yield ("Our runs\n\n" + frame.to_csv(**style)).encode(encoding), True
    yield frame.reset_index().set_index(shuffled).to_csv(**style).encode(encoding), True
    yield frame.T.rename_axis("parameter").to_csv(**style).encode(encoding), True
    yield frame.to_csv(sep=" ").encode(encoding), True
    yield as_workbook([["scenario", *frame], *frame.reset_index().to_numpy().tolist()]), True
    yield as_r_table(frame).encode(), False
    yield as_numpy_text(frame).encode(), False


@pytest.mark.parametrize("seed", range(4))
def test_a_random_table_comes_back_the_same_in_every_layout(seed, tmp_path):
    random = np.random.default_rng(seed)
    for frame in (random_frame(random) for _ in range(10)):
        in_python = [(read_points(each, PARAMETERS), True) for each in (frame, frame.T)]
        for points, is_named in [*in_python, *((read(x, tmp_path), named) for x, named in layouts(frame, random))]:
            assert {name: x.tolist() for name, x in points.columns.items()} == frame.to_dict("list")
            assert points.scenarios.tolist() == frame.index.tolist() if is_named else points.scenarios is None


def damaged(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 4)):
        at, kind = random.integers(len(content)), random.integers(4)
        new = [random.bytes(1), b"", bytes([random.choice(list(b',;"\n\r\t %#-.e[]0'))]), content[at : at + 9] * 2][
            kind
        ]
        content[at : at + random.integers(3)] = new
    return bytes(content[: random.integers(len(content) + 1)] if random.random() < 0.1 else content)


@pytest.mark.parametrize("seed", range(2))
def test_damaged_bytes_give_a_result_or_an_input_error(seed, tmp_path):
    random, refused = np.random.default_rng(seed), 0
    data = b"region,date,x,R0\nNorth,13/01/2020,0.1,2\nNorth,14 Jan 2020,NA,\nSouth,2020-01-13 12:00,25%,3\n"
    for frame in (random_frame(random) for _ in range(40)):
        for content, _ in layouts(frame, random):
            try:
                points = read(damaged(content, random), tmp_path)
            except jaxepi.InputError:
                refused += 1
            else:
                assert len({len(x) for x in points.columns.values()}) == 1
        for _ in range(4):
            (tmp_path / "data.csv").write_bytes(damaged(data, random))
            try:
                study_of("fit", "altruism", {"data": tmp_path / "data.csv", "estimate": {"r": (1, 9)}})
            except jaxepi.InputError:
                refused += 1
    assert 100 < refused < 450


@pytest.mark.parametrize(
    "content",
    ["parameter,value\nlockdown,0.6\nR0,2.5\n", "lockdown;0,6\nR0;2,5\n", "name,value,unit\nλ,60%,share\nR0,2.5,\n"],
)
def test_names_and_values_side_by_side_are_one_cell(content, tmp_path):
    points = read(content, tmp_path)
    assert {name: x.tolist() for name, x in points.columns.items()} == {"lockdown": [0.6], "R0": [2.5]}
    assert points.scenarios is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('R0\n2.0\n""\n3.0\n', "row 3.*empty"),
        ("parameter,a,b\nlockdown,0.1,\nR0,2,3\n", r"row 2 \(lockdown\), column 3.*empty"),
        ("parameter,a\nlockdwn,0.1\nR0,2\n", "row 2.*Did you mean 'lockdown'"),
        ("lockdwn,1\nR0,2\n", "row 1.*Did you mean 'lockdown'"),
        ("weight,R0\n0.5,2\n", "remove the column"),
        ("lockdwn,R0\n0,2\n1,2\n", "Did you mean 'lockdown'"),
    ],
)
def test_what_cannot_be_placed_is_refused(content, cause, tmp_path):
    with pytest.raises(jaxepi.InputError, match=cause):
        read(content, tmp_path)


def test_no_row_is_dropped_without_a_word(tmp_path, caplog):
    for table in (pd.DataFrame({"R0": [2, np.nan, 3]}), {"R0": [2, np.nan], "lockdown": [0.1, np.nan]}):
        with pytest.raises(jaxepi.InputError, match=r"row 2.*NaN"):
            read_points(table, PARAMETERS)
    assert len(read("R0,r\n2,3\n,\n4,5\n", tmp_path).columns["r"]) == 2 and "empty row 3" in caplog.text
    assert read("scenario,lockdown\nNo,0\nPartial,0.3\nTotal,0.9\n", tmp_path).scenarios[-1] == "Total"


def test_years_and_levels_of_an_index_label_the_rows(folder, caplog):
    frame = pd.DataFrame({"land": ["F", "F"], "year": [2020, 2021], "R0": [2.0, 3.0]})
    assert read_points(frame.set_index(["land", "year"]), PARAMETERS).scenarios.tolist() == ["F, 2020", "F, 2021"]
    result = jaxepi.stability("altruism", points=frame, keep="regime", out="panel.csv")
    assert result.year.values.tolist() == [2020, 2021] and "'year' of the table is no parameter" in caplog.text
    xr.testing.assert_equal(jaxepi.run("panel.csv"), result)


@pytest.mark.parametrize(
    ("request_", "warning"),
    [
        ({"fix": {"R": 3.5}}, "'R' is taken for the parameter 'r' (recovery rate). Did you mean 'R0'?"),
        ({"points": {"N": [67.4]}}, "'N' is taken for the parameter 'n'"),
        ({"vary": {"R0": (1, 4, 100)}}, "write '1:4:100'"),
        ({"points": {"lockdown": [60, 25]}}, "outside its domain [0, 1]. If these are percentages"),
        ({"fix": {"r": 3, "λ": 0.1, "ALPHA": 0.2}, "vary": {"R0": [1, 4, 100], "theta": (1, 2, 3)}}, ""),
    ],
)
def test_a_request_that_may_mislead_is_taken_with_a_warning(request_, warning, caplog):
    study_of("stability", "altruism", request_)
    assert warning in caplog.text if warning else not caplog.text
