import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from support import MODELS, ROOT, command

import jaxepi
from jaxepi.cli import execute
from jaxepi.verbs import prepare


def test_help_imports_nothing_heavy():
    code = "import sys; from jaxepi.cli import execute; execute(['tune', '--help']);"
    code += "print(sorted({'jax', 'numpy', 'xarray'} & set(sys.modules)))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--require-stable" in output and output.endswith("[]\n")


def test_flags_sweep_files_and_python_agree(folder, capsys):
    flags = shlex.split("stability altruism --vary lockdown=0:0.9:4 --vary R0=2,3 --fix r=3 --keep regime")
    assert execute([*flags, "-o", "flags.nc", "--plot", "flags.png", "--progress"]) == 0
    printed = capsys.readouterr()
    assert "disease_free" in printed.out and "100%" in printed.err and Path("flags.png").stat().st_size > 5000
    Path("sweep.toml").write_text(
        'model = "altruism"\nanalysis = "stability"\n[vary]\n'
        'lockdown = "0:0.9:4"\nR0 = [1]\nr = [1]\n[options]\nkeep = ["regime"]'
    )
    assert execute(["run", "sweep.toml", "--vary", "R0=2,3", "--fix", "r=3", "-o", "sweep.nc"]) == 0
    direct = jaxepi.stability("altruism", vary={"lockdown": "0:0.9:4", "R0": [2, 3]}, fix={"r": 3}, keep=["regime"])
    for name in ("flags.nc", "sweep.nc"):
        xr.testing.assert_identical(jaxepi.open(name), direct)
    assert execute(["plot", "sweep.nc", "--select", "R0=3", "-o", "line.svg"]) == 0 and Path("line.svg").exists()
    assert execute(["plot", "flags.nc"]) == 2


def test_a_small_result_is_printed(capsys):
    assert execute(["bifurcations", "altruism", "--along", "lockdown=0:1"]) == 0
    assert "0.5983935743" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["stabilty"], "Did you mean 'stability'"),
        (["stability", "altruisme"], "Did you mean 'altruism'"),
        (["stability", "altruism", "--vray", "r=1"], "--vary"),
        (["stability", "altruism", "--fix", "r"], "name=value"),
        (["stability", "altruism", "--fix", "r=1", "--fix", "r=2"], "twice"),
        (["stability", "altruism", "--plot", "map.bmp"], "must end in"),
        (["simulate", "feedback", "--until", "2.5"], "whole periods"),
        (["simulate", "altruism", "--schedule", "lockdown=1:0.5"], "begin at time 0"),
        (["tune", "altruism"], "needs a policy"),
        (["tune", "altruism", "--policy", "lockdown=1:0"], "low below high"),
        (["welfare", "altruism", "--objective", "steady", "--schedule", "lockdown=0:0,1:0.5"], "takes no schedule"),
        (["run", "missing.toml"], "Cannot read"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(arguments, cause, capsys):
    assert execute(arguments) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def test_models_and_info(capsys):
    assert execute(["models"]) == execute(["models", "asymptomatic"]) == 0
    output = capsys.readouterr().out
    assert all(word in output for word in (*MODELS, "beta0", "[0, 1)", "disease_free_high"))
    assert "devices" in command("info").stdout


def test_a_dry_run_writes_nothing(folder, capsys):
    line = "stability altruism --vary lockdown=0:1:100000 --vary R0=1:4:100000 --keep regime -o big.zarr --dry-run"
    assert execute(shlex.split(line)) == 0
    output = capsys.readouterr().out
    assert "10,000,000,000" in output and "20.0 GB" in output and "about" in output and not list(folder.iterdir())


@pytest.mark.optimised
def test_check_passes(capsys):
    assert execute(["check"]) == 0 and capsys.readouterr().out.count("ok ") == 8


@pytest.mark.parametrize("sweep", sorted((ROOT / "sweeps").glob("*.toml")), ids=lambda path: path.stem)
def test_every_sweep_file_is_a_valid_request(sweep, folder):
    study = prepare(sweep, None, {})[0]
    assert all(axis.valid.all() for axis in study.grid.axes) and len(study.analysis.variables) > 1
