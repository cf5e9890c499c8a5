"""benchmarks/gpu.py, which proves the product on a GPU, must itself work before one is at hand."""

import importlib
import os
import subprocess
import sys

import numpy as np
import xarray as xr
from support import ROOT


def run(*arguments):
    command = [sys.executable, ROOT / "benchmarks" / "gpu.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env={**os.environ, "JAXEPI_EMULATE_GPU": "1"})


def test_a_part_runs_emulated_and_prints_no_speed():
    done = run("stability: eigenvalues")
    assert not done.returncode and "9 of 9 cells ok" in done.stdout and "agrees with" in done.stdout
    assert "emulated" in done.stdout and "times" not in done.stdout


def test_it_goes_on_after_a_failure():
    done = run("cycles", "--minutes", "0.001")
    assert done.returncode == 1 and done.stdout.count("FAILED") == 2 and "ran out of time" in done.stdout


def test_a_wrong_number_a_missing_one_and_another_category_are_each_seen(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    right = xr.Dataset({name: ("cell", [1.0, np.nan, np.inf]) for name in "abc"} | {"d": ("cell", [1, 2, 2])})
    ours = right.assign(a=right.a + 1e-9, b=right.b + 1e-5, c=right.c.fillna(1), d=right.d.clip(2))
    greatest, wrong = importlib.import_module("gpu").differences(ours, right, 1e-7)
    assert wrong == ["b", "c", "d"] and 9e-10 < greatest < 2e-9
