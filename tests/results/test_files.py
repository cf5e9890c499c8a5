import csv
import errno
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, close, command, words
from systems import BRUSSELATOR_FILE, DAYS, FLU, IN_BED

import jaxepi

FORMATS = ["nc", "zarr", "csv"]
NAMES = ["=1+1", "007", 'Zürich, "low"', "", "NA"]
REQUESTS = {
    "one cell": ("stability", "altruism", {}),
    "grid": ("stability", "altruism", {"vary": {"lockdown": [0.1, 0.9, 2], "R0": [2, 3]}, "fix": {"epsilon": np.inf}}),
    "points": ("stability", "altruism", {"points": {"scenario": NAMES, "lockdown": np.linspace(0, 0.8, 5)}}),
    "sample": ("stability", "altruism", {"sample": {"lockdown": (0, 1)}, "samples": 8, "seed": 3}),
    "paths": ("simulate", "altruism", {"vary": {"lockdown": [0.1, 0.9]}}),
    "welfare": (
        "welfare",
        "altruism",
        {"objective": "ramsey", "vary": {"lockdown": [0.1, 1 - 1 / 2.49]}, "wrt": ["lockdown"]},
    ),
    "policy": ("tune", "feedback", {"policy": {"gamma": (0, 4)}, "uncertain": {"v": (2, 3)}, "draws": 4}),
    "diagram": ("bifurcations", "altruism", {"along": {"lockdown": (0, 1)}}),
    "no cycle": ("cycles", "feedback", {}),
    "cycle": ("cycles", "predator_prey", {"fix": {"beta": 29, "saturation": 1}, "orbit": 8}),
    "fit": ("fit", FLU, {"data": {"time": DAYS, "I": IN_BED}, "estimate": {"beta": (0.1, 5), "gamma": (0.05, 2)}}),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("case", REQUESTS)
def test_every_result_round_trips_and_can_be_run_again(case, suffix, folder):
    verb, model, request = REQUESTS[case]
    result = getattr(jaxepi, verb)(model, **request)
    getattr(jaxepi, verb)(model, **request, out=f"result.{suffix}")
    stored = jaxepi.open(f"result.{suffix}").load()
    stored.attrs.pop("request_fingerprint", None)
    xr.testing.assert_identical(stored, result)
    assert {name: stored[name].dtype for name in stored.variables} == {
        name: result[name].dtype for name in result.variables
    }
    xr.testing.assert_equal(jaxepi.run(f"result.{suffix}"), result)
    if suffix != "csv":
        assert (xr.open_dataset(f"result.{suffix}").status == result.status).all()


@pytest.mark.parametrize("suffix", FORMATS)
def test_results_of_format_version_1_still_open_and_run(suffix):
    stored = jaxepi.open(ROOT / "tests" / "stored" / f"version-1.{suffix}")
    assert stored.attrs["format_version"] == 1 and stored.scenario.values.tolist() == ["mild", "severe"]
    assert words(stored.regime) == [["endemic"] * 2, ["disease_free", "endemic"], ["undefined"] * 2]
    close(stored.x.sel(equilibrium="endemic", lockdown=0.2), 1 - 1 / (0.8 * np.array([2, 4])))
    xr.testing.assert_allclose(jaxepi.run(stored)[list(stored.data_vars)], stored)


def test_a_store_that_the_first_release_began_is_resumed(folder):
    whole = jaxepi.open(ROOT / "tests" / "stored" / "version-1.zarr").load()
    shutil.copytree(ROOT / "tests" / "stored" / "version-1.zarr", "begun.zarr")
    shutil.rmtree("begun.zarr/status/c")
    assert set(np.ravel(words(jaxepi.open("begun.zarr").status))) == {"pending"}
    points = pd.DataFrame({"scenario": ["mild", "severe"], "R0": [2.0, 4.0]})
    request = {"vary": {"lockdown": [0.2, 0.6, 1.5]}, "points": points, "keep": list(whole.data_vars)}
    xr.testing.assert_allclose(jaxepi.stability("altruism", **request, out="begun.zarr"), whole)


def test_no_label_of_a_model_or_a_table_reaches_a_spreadsheet_as_a_formula(folder):
    rate = jaxepi.Parameter([1.0, 2.0], dims="age")
    labels = ["=SUM(1)", "75+;@now()"]
    model = jaxepi.Model("m", {"x": rate}, {"a": 1.0}, step=lambda z, p: {"x": p.a * z.x}, coords={"age": labels})
    points = {"a": [0.5, 1.0], "scenario": ["@low", "high"]}
    result = jaxepi.simulate(model, points=points, until=1, keep="x_final", out="result.csv")
    for delimiter in ",;":
        with open("result.csv", encoding="utf-8-sig", newline="") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
        assert "'=SUM(1)" in "".join(cells) and not any(cell.startswith("=") for cell in cells)
    assert pd.read_csv("result.csv").scenario[0] == "'@low"
    xr.testing.assert_equal(jaxepi.open("result.csv"), result)


def test_the_process_and_its_result_outlive_a_netcdf_file_that_has_no_room(folder):
    code = """
import gc, os, resource, jaxepi
request = {"vary": {"lockdown": "0:1:500", "R0": "1:4:500"}}
jaxepi.stability("altruism", out="whole.nc", **request)
size = os.path.getsize("whole.nc")
for room in (0, 3000, 20_000, size // 2, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        jaxepi.stability("altruism", out="map.nc", **request)
    except OSError as error:
        print(error.errno, error.result.status.size)
    gc.collect()
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == [f"{errno.EFBIG} 250000"] * 5
    assert [file.name for file in folder.iterdir()] == ["whole.nc"]


def test_csv_is_a_plain_table_with_words_and_text(folder):
    jaxepi.stability("altruism", **REQUESTS["points"][2], out="result.csv")
    assert set(pd.read_csv("result.csv").regime) == {"endemic", "disease_free"}
    with open("result.csv", encoding="utf-8-sig", newline="") as stream:
        assert [row["scenario"] for row in csv.DictReader(stream)][::2] == ["'=1+1", *NAMES[1:]]
    lines = Path("result.csv").read_bytes().splitlines()
    Path("result.csv").write_bytes(b"\n".join([lines[0], *lines[:0:-1]]))
    with pytest.raises(jaxepi.InputError, match="reordered"):
        jaxepi.open("result.csv")


@pytest.mark.parametrize("suffix", FORMATS)
def test_nothing_is_overwritten_unasked(suffix, folder):
    jaxepi.stability("altruism", out=f"result.{suffix}")
    with pytest.raises(jaxepi.InputError, match="already exists"):
        jaxepi.stability("altruism", fix={"R0": 3}, out=f"result.{suffix}")
    assert jaxepi.open(f"result.{suffix}").mu == 6 * 2.49
    jaxepi.stability("altruism", fix={"R0": 3}, out=f"result.{suffix}", overwrite=True)
    assert jaxepi.open(f"result.{suffix}").mu == 18


def test_overwrite_removes_no_folder_that_is_not_a_store(folder):
    Path("thesis.zarr").mkdir()
    Path("thesis.zarr/chapter.tex").write_text("years of work")
    with pytest.raises(jaxepi.InputError, match="no result"):
        jaxepi.stability("altruism", out="thesis.zarr", overwrite=True)
    assert Path("thesis.zarr/chapter.tex").exists()


def test_a_failed_write_leaves_the_old_file_and_hands_over_the_result(folder, monkeypatch):
    def full_disk(self, stream, **_):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("result.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="No space") as caught:
        jaxepi.stability("altruism", out="result.nc", overwrite=True)
    assert [file.read_text() for file in folder.iterdir()] == ["old"] and words(caught.value.result.status) == "ok"


def test_foreign_and_future_files_are_refused(folder):
    Path("noise.nc").write_text("not NetCDF")
    xr.Dataset({"a": 1}).to_netcdf("other.nc", engine="h5netcdf")
    jaxepi.stability("altruism").assign_attrs(format_version=99).to_netcdf("future.nc", engine="h5netcdf")
    for name, cause in (
        ("noise", "Cannot read"),
        ("other", "not a result"),
        ("future", "Upgrade"),
        ("absent", "does not exist"),
    ):
        with pytest.raises(jaxepi.InputError, match=cause):
            jaxepi.open(f"{name}.nc")


def test_a_result_never_runs_its_models_file(folder):
    Path("mine.py").write_text(BRUSSELATOR_FILE + "open('loaded', 'w').close()\n")
    jaxepi.stability("mine.py:model", out="result.nc")
    Path("loaded").unlink()
    assert command("plot", "result.nc").returncode == 0
    refusal = command("run", "result.nc")
    assert refusal.returncode == 2 and "--model" in refusal.stderr and not Path("loaded").exists()
    xr.testing.assert_equal(jaxepi.run("result.nc", "mine.py:model"), jaxepi.open("result.nc"))
