import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats
from support import close

import jaxepi
from jaxepi.inputs import sheets
from jaxepi.inputs.axes import axis
from jaxepi.inputs.names import resolve
from jaxepi.inputs.points import read_points
from jaxepi.inputs.sampling import distribution, draw_sample
from jaxepi.verbs import prepare

PARAMETERS = jaxepi.get_model("altruism").parameters
CLEAN = "scenario,lockdown,R0\nZürich,0.25,2.49\n007,0.07,3\n"
GERMAN = "scenario;lockdown;R0\r\nZürich;0,25;2,49\r\n007;0,07;3\r\n"


def workbook(rows, share_column=None):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes only"])
    page = book.create_sheet("Runs")
    for row in rows:
        page.append(row)
    for cell in page[share_column] if share_column else ():
        cell.number_format = "0%"
    book.save(buffer)
    return buffer.getvalue()


def read(content, tmp_path, **options):
    (file := tmp_path / "points.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points(file, PARAMETERS, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        GERMAN.encode("cp1252"),
        "sep=;\n" + GERMAN,
        "Our runs, 2026\n\n" + CLEAN.replace("\n007", "\n,,\n\n007") + "\n\n",
        ' Scenario , LOCKDOWN ,r0,\n"Zürich" , 0.25 ,\xa02.49,\n007,+.07,3e0,\n',
        "name,λ,R₀\nZürich,25%,2.49\n007,7 %,3\n",
        "scenario,lockdown (%),R0\nZürich,25,2.49\n007,7,3\n",
        'scenario,lockdown,R0\nZürich,"0,25","2,49"\n007,"0,07",3\n',
        ",scenario,lockdown,R0,notes\n0,Zürich,0.25,2.49,first\n1,007,0.07,3,\n",
        workbook([["Title"], [], ["Scenario", "λ", "R0"], ["Zürich", 0.25, "2.49"], ["007", 0.07, 3]]),
        workbook([["scenario", "lockdown (%)", "R0"], ["Zürich", 0.25, 2.49], ["007", 0.07, 3]], "B"),
    ],
    ids=range(15),
)
def test_each_way_of_saving_gives_the_clean_table(content, tmp_path):
    points = read(content, tmp_path)
    assert {name: x.tolist() for name, x in points.columns.items()} == {"lockdown": [0.25, 0.07], "R0": [2.49, 3]}
    assert points.scenarios.tolist() == ["Zürich", "007"]


def test_code_pages_are_reported_and_can_be_named(tmp_path, caplog):
    assert list(read("λ;α\n0,1;0,2\n".encode("cp1253"), tmp_path).columns) == ["lockdown", "alpha"]
    assert "cp1253" in caplog.text
    assert read("name,r\nŁódź,1\n".encode("cp1250"), tmp_path, encoding="cp1250").scenarios[0] == "Łódź"
    assert read("lockdown\n0,5\n0,25\n", tmp_path).columns["lockdown"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("r;R0\n1,500;2\n", "row 2, column 'r'.*decimals or thousands"),
        ("r;R0\n1.500;2,5\n", "row 2, column 'r'.*decimals or thousands"),
        ("r,R0\n1,2\n,3\n", "row 3, column 'r'.*empty"),
        ("r,R0\n1,n/a\n", "row 2, column 'R0'.*not a number"),
        ("r,R0\n1,10²\n", "not a number"),
        ("lockdown,R0\n0,5,2\n", "row 2, column 3.*decimal comma"),
        ("lockdown\n10%\n20\n", "row 3.*without a % sign"),
        ("lockdwn,R0\n0.1,2\n", "Did you mean 'lockdown'"),
        ("lockdown,λ\n0.1,0.2\n", "second column"),
        ("r,R0\n", "no rows"),
        ("name,r\na,1\nb,2\nTotal,3\n", "row 4.*no scenario"),
        ("name,r\nМосква,1\n".encode("cp1251"), "line 2.*encoding"),
        ('name,r\n"open,1\nnext,2\n', "quotes"),
        (b"PK\x03\x04broken", "xlsx"),
        (workbook([["r"], [pd.Timestamp("2026-02-01")]]), "row 2, column 'r'.*not a number"),
        (workbook([["r", "R0"], ["=1+1", 2]]), "never calculated"),
    ],
    ids=range(16),
)
def test_an_ambiguous_table_is_refused_with_its_place(content, cause, tmp_path):
    with pytest.raises(jaxepi.InputError, match=cause):
        read(content, tmp_path)


def test_a_table_past_the_limit_is_refused(tmp_path):
    with pytest.raises(jaxepi.InputError, match="limit"):
        read("r\n" + "1\n" * (sheets.MAX_ROWS + 200), tmp_path)


def test_a_pandas_index_names_the_scenarios():
    points = read_points(pd.DataFrame({"Lockdown": [0.1, 0.2]}, index=["a", "b"]), PARAMETERS)
    assert points.scenarios.tolist() == ["a", "b"] and points.columns["lockdown"].tolist() == [0.1, 0.2]


def test_a_symbol_that_could_be_two_parameters_is_refused():
    parameters = jaxepi.get_model("asymptomatic").parameters
    assert [resolve(name, parameters, "parameter") for name in ("a", "β₀", "ϵ", "Π", "i(0)")] == [
        "a",
        "beta0",
        "epsilon",
        "pi",
        "init_i",
    ]
    with pytest.raises(jaxepi.InputError, match="'a' or 'tfp'"):
        resolve("A", parameters, "parameter")


def test_flag_values():
    for text in ("0:0.5:3", " 0% : 50% : 3 ", "0,0.25,1/2", "0;0,25;0,5", "−0, 25%, ０.５"):
        assert axis(text, "x").tolist() == [0, 0.25, 0.5]
    close(axis("1:100:3:log", "x"), [1, 10, 100])
    for text in (
        "0,05",
        "0,1,0,2",
        "1,5, 2,6",
        "0:0,5:3",
        "0:0.01:1",
        "0:1",
        "0:1:2.5",
        "0:1:1.000",
        "0:1:3:log",
        "1_0",
        "",
    ):
        with pytest.raises(jaxepi.InputError):
            axis(text, "x")


SWEEP = """model = "altruism"
analysis = "stability"
[vary]
lockdown = { start = 0, stop = 0.5, num = 3 }
[fix]
alpha = 0.25
"""


@pytest.mark.parametrize(
    "content",
    [
        SWEEP.encode("utf-8-sig"),
        SWEEP.replace("\n", "\r\n").encode("utf-16"),
        ("# für uns\n" + SWEEP).encode("cp1252"),
        SWEEP.replace("lockdown", "λ").replace("alpha = 0.25", 'α = "25%"').encode(),
        SWEEP.replace('"altruism"', "“Altruism”").replace("[vary]", "[Vary]").replace("start", "Start").encode(),
    ],
    ids=range(5),
)
def test_each_way_of_saving_gives_the_clean_sweep(content, folder):
    Path("sweep.toml").write_bytes(content)
    grid = prepare("sweep.toml", None, {})[0].grid
    assert grid.coords["lockdown"][1].tolist() == [0, 0.25, 0.5] and grid.fixed["alpha"] == 0.25


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.25", "0,25", "line 6.*decimal point"),
        ("{ start = 0, stop = 0.5, num = 3 }", "[0,1, 0,2]", "line 4.*decimal commas"),
        ("[fix]", "[fixx]", "Did you mean 'fix'"),
        ("num", "nmu", "Unknown key"),
        ('model = "altruism"', "", "needs a line model"),
        ("[fix]\nalpha", "[options]\nuntil", "Unknown option 'until' of stability"),
    ],
)
def test_a_faulty_sweep_is_refused(old, new, cause, folder):
    Path("sweep.toml").write_text(SWEEP.replace(old, new))
    with pytest.raises(jaxepi.InputError, match=cause):
        prepare("sweep.toml", None, {})


@pytest.mark.parametrize("sampler", ["sobol", "latin"])
def test_samples_are_seeded_and_stratified(sampler):
    given = {"a": distribution((2, 4), "a"), "b": distribution("Normal(1, 2)", "b"), "c": stats.gamma(2)}
    points = draw_sample(given, 64, 5, sampler)
    for values, law in zip(points.values(), (stats.uniform(2, 2), stats.norm(1, 2), stats.gamma(2)), strict=True):
        assert sorted((64 * law.cdf(values)).astype(int)) == list(range(64))
    assert (draw_sample(given, 64, 5, sampler)["a"] == points["a"]).all() and (
        draw_sample(given, 64, 6, sampler)["a"] != points["a"]
    ).all()


def test_the_summary_of_a_sample_gives_probabilities():
    summary = jaxepi.summary(jaxepi.stability("altruism", sample={"lockdown": (0, 1)}, samples=4096))
    close(summary.shares()["disease_free"], 1 / 2.49, 0, 1 / 4096)
    assert "probability 0.40" in str(summary) and np.isclose(sum(summary.shares().values()), 1)
