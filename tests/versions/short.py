"""A short pass through every verb, file format and library, for `make test-newest` and `make test-lowest`."""

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from support import ROOT, THRESHOLD, close, logistic, words
from systems import DAYS, FLU, HILL, IN_BED

import jaxepi
from jaxepi.cli import execute
from jaxepi.engine.compilation import Backend, executable
from jaxepi.numerics.batching.barriers import one_function_works


@pytest.mark.parametrize("gpus", ["0", "2"])
def test_grids_of_paths_and_equilibria(gpus, monkeypatch):
    monkeypatch.setenv("JAXEPI_EMULATE_GPU", gpus)
    d = jaxepi.stability("altruism", vary={"lockdown": "0:0.5:400", "R0": "2.1:4:400"}, keep=["regime", "x"])
    close(d.x.sel(equilibrium="endemic"), 1 - 1 / ((1 - d.lockdown) * d.R0))
    d = jaxepi.simulate("altruism", vary={"lockdown": "0:0.9:300"}, until=3)
    close(d.x, logistic(d.time.values, d.lockdown.values[:, None]), 1e-7)


@pytest.mark.optimised
def test_a_small_models_paths_are_one_function_that_no_cores_share(programs):
    """JAX 0.12 falls back to a third of the speed, without a word, if any loop is shared."""
    d = jaxepi.simulate("altruism", vary={"lockdown": "0:0.9:300"}, until=3, keep="x")
    close(d.x, logistic(d.time.values, d.lockdown.values[:, None]), 1e-7)
    call = next(call for kernel, call in programs.items() if type(kernel).__name__ == "Integrate")
    with jax.enable_x64(True):
        text = executable(*call, Backend(jax.devices("cpu")[0], "cpu")).as_text()
    assert '"outer_dimension_partitions":["' not in text
    assert "xla_cpu_small_call" in text or not one_function_works()


def test_a_stiff_solver_and_a_saddle_path():
    close(jaxepi.simulate("altruism", until=3, solver="kvaerno5").x_final, logistic(3, 1 / 3), 1e-6)
    close(jaxepi.simulate("altruism_growth", fix={"lockdown": 0}, until=50).c[0], 0.22998524, 1e-7)


@pytest.mark.parametrize("optimizer", [None, "adam:0.01"])
def test_tuning(optimizer):
    close(jaxepi.tune("altruism", policy={"lockdown": (0, 1)}, optimizer=optimizer).lockdown, 0.597544, 1e-3)


@pytest.mark.parametrize(
    "optimizer", [optax.MultiSteps(optax.sgd(0.05), 2), optax.noisy_sgd(0.05, eta=1e-12, key=0)], ids=["steps", "key"]
)
def test_optax_objects(optimizer):
    d = jaxepi.tune(HILL, policy={"u": (0, 1)}, optimizer=optimizer, iterations=300, scan=4, diagram=False)
    close(d.u, np.arccos(1 / 3) / 3, 1e-4)


def test_welfare_and_its_gradient():
    d = jaxepi.welfare("altruism", fix={"lockdown": 0.594}, wrt=["tfp"])
    close([d.welfare, d.dwelfare_dtfp], [-45.848879, 50], 1e-7)


def test_a_fit():
    d = jaxepi.fit(FLU, data={"time": DAYS, "I": IN_BED}, estimate={"beta": (0.1, 5), "gamma": (0.05, 2)})
    close([d.beta, d.gamma], [1.669226, 0.443450], 1e-5)


def test_bifurcations_cycles_and_a_model_without_closed_forms():
    close(jaxepi.bifurcations("altruism", along={"lockdown": (0, 1)}).lockdown[0], THRESHOLD)
    close(jaxepi.cycles("asymptomatic", fix={"eta": 3.9}).period, 125.73196, 1e-7)
    d = jaxepi.stability(f"{ROOT}/examples/seirs.py", sample={"beta": (1.5, 6)}, samples=256)
    assert set(words(d.status)) == {"ok"} and (d.exists.sum("equilibrium") == 2).all()


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_files_tables_and_figures(suffix, folder):
    jaxepi.table(jaxepi.stability("altruism", vary={"R0": [2, 3]}))[["R0"]].drop_duplicates().to_excel(
        "in.xlsx", index=False
    )
    flags = ["--points=in.xlsx", "--vary=lockdown=0:1:7", "--chunk=5", "--progress", "--plot=map.png"]
    assert execute(["stability", "altruism", *flags, "-o", f"map.{suffix}"]) == 0
    expected = jaxepi.stability("altruism", vary={"lockdown": np.linspace(0, 1, 7)}, points={"R0": [2, 3]})
    xr.testing.assert_equal(jaxepi.open(f"map.{suffix}"), expected)
    assert jaxepi.open(ROOT / "tests" / "stored" / f"version-1.{suffix}").format_version == 1
