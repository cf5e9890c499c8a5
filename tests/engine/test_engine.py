import json
import logging
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import xarray as xr
from support import close, words

import jaxepi
from jaxepi.engine import devices, hardware
from jaxepi.engine.compilation import tally
from jaxepi.engine.grid import Chunks

VARY = {"lockdown": np.linspace(0, 1, 7), "R0": np.linspace(1.5, 4, 5)}


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env={**os.environ, **environment}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_chunks_cover_any_grid_once():
    random = np.random.default_rng(0)
    for _ in range(200):
        shape, cells = tuple(random.integers(1, 9, random.integers(0, 5)).tolist()), int(random.integers(1, 200))
        chunks, visits = Chunks.of(shape, cells), np.zeros(shape, int)
        for index in range(len(chunks)):
            visits[chunks.region(index)] += 1
            assert chunks.size(index) <= cells
        assert (visits == 1).all()


def test_a_grid_of_many_dimensions_is_the_same_in_any_chunks():
    request = {"vary": {**VARY, "r": [3, 6]}, "points": {"tfp": [1, 2, 3]}}
    whole = jaxepi.stability("altruism", **request)
    assert whole.c.dims == ("lockdown", "R0", "r", "point", "equilibrium")
    close(
        whole.c.sel(equilibrium="disease_free"),
        ((1 - whole.lockdown) * whole.tfp).broadcast_like(whole.status).transpose(*whole.status.dims),
    )
    xr.testing.assert_identical(jaxepi.stability("altruism", **request, chunk=13), whole)


def test_cells_outside_the_domain_are_marked_and_counted():
    d = jaxepi.stability("altruism", vary={"lockdown": [-0.1, 0.2, 1.5], "R0": [2, -1]})
    assert jaxepi.summary(d).counts == {"status": {"ok": 1, "invalid": 5}, "regime": {"endemic": 1}}
    assert d.x[0].isnull().all() and not d.exists[0].any() and words(d.regime[0, 0]) == "undefined"


def test_keep_leaves_only_what_is_named_and_the_status():
    assert set(jaxepi.stability("altruism", vary=VARY, keep="regime").variables) == {"status", "regime", *VARY}


def test_new_values_and_sizes_compile_nothing():
    jaxepi.stability("altruism", vary=VARY)
    before = tally.compiled + tally.loaded
    jaxepi.stability("altruism", vary={"R0": [2, 3], "lockdown": np.linspace(0, 0.3, 50_000)}, fix={"alpha": 0.1})
    assert tally.compiled + tally.loaded == before


def test_a_second_process_loads_the_kernel_and_no_setting_changes(tmp_path):
    code = (
        "import jax; settings = dict(jax.config.values); import jaxepi; from jaxepi.engine.compilation import tally;"
        "d = jaxepi.stability('altruism');"
        "print(tally.compiled, tally.loaded, d.x.dtype, settings == jax.config.values)"
    )
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["1", "0", "float64", "True"]
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["0", "1", "float64", "True"]
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["1", "0", "float64", "True"]


def test_every_simulated_device_is_used_and_agrees():
    code = """
import numpy as np, jaxepi
from jaxepi.engine.devices import Device
used, execute = set(), Device.execute
def watched(self, program, arguments):
    outputs = execute(self, program, arguments)
    used.update(outputs["mu"].devices())
    return outputs
Device.execute = watched
d = jaxepi.stability("altruism", vary={"lockdown": np.linspace(0, 0.5, 640)}, chunk=10)
print(len(used), float(abs(d.x.sel(equilibrium="endemic") - 1 + 1 / (2.49 * (1 - d.lockdown))).max()) < 1e-14)
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=4") == ["4", "True"]


def test_the_batch_shrinks_when_memory_runs_out(monkeypatch):
    whole, sizes, execute = jaxepi.stability("altruism", vary=VARY), [], devices.Device.execute

    def small_memory(self, program, arguments):
        sizes.append(program.lanes * program.tiles)
        if sizes[-1] > 16:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return execute(self, program, arguments)

    monkeypatch.setattr(devices.Device, "execute", small_memory)
    xr.testing.assert_allclose(jaxepi.stability("altruism", vary=VARY), whole, rtol=1e-14)
    assert sizes[0] > 1000 and sizes.count(16) == 3


def test_a_gpu_takes_one_tile_sized_to_its_memory(monkeypatch):
    class Card:
        platform, device_kind = "gpu", "A100"

        def __init__(self, gigabytes):
            self.memory_stats = lambda: {"bytes_limit": gigabytes << 30}

    whole, seen, cpu = (
        jaxepi.stability("altruism", vary=VARY),
        [],
        devices.Device(jax.devices("cpu")[0], 1, threading.Event()),
    )
    execute = devices.Device.execute
    monkeypatch.setattr(hardware, "gpus", lambda: [Card(32), Card(8)])
    monkeypatch.setattr(
        devices.Device,
        "execute",
        lambda self, program, arguments: seen.append(program) or execute(cpu, program, arguments),
    )
    assert [device.scale for device in hardware.select("auto")] == [128, 32, 128, 32]
    d = jaxepi.stability("altruism", vary=VARY)
    assert d.attrs["device"] == "gpu: 2 x A100" and seen[0].tiles == 1
    xr.testing.assert_allclose(d, whole, rtol=1e-14)


def test_without_a_gpu_the_default_says_so_and_a_demand_is_refused(caplog, monkeypatch):
    monkeypatch.setattr(hardware, "gpus", list)
    with caplog.at_level(logging.INFO, "jaxepi"):
        assert jaxepi.stability("altruism").attrs["device"].startswith("cpu")
    assert "No GPU" in caplog.text
    with pytest.raises(jaxepi.InputError, match="No GPU"):
        jaxepi.stability("altruism", device="gpu")


def test_attributes_hold_the_request():
    attrs = jaxepi.stability("altruism", vary=VARY, fix={"r": 3}).attrs
    request = json.loads(attrs["request"])
    assert request["vary"]["R0"] == {"start": 1.5, "stop": 4, "num": 5} and request["fix"] == {"r": 3}
    assert json.loads(attrs["parameters"])["theta"] == 0.01 and json.loads(attrs["versions"])["jax"] == jax.__version__


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"fix": {"lockdwn": 0.1}}, "Did you mean 'lockdown'"),
        ({"keep": ["regme"]}, "Did you mean 'regime'"),
        ({"equilibria": ["endemc"]}, "Did you mean 'endemic'"),
        ({"varry": {}}, "Did you mean 'vary'"),
        ({"fix": {"lockdown": 1.5}}, r"outside its domain \[0, 1\]"),
        ({"fix": {"lockdown": float("nan")}}, "must be a number"),
        ({"fix": {"lockdown": True}}, "must be a number"),
        ({"vary": {"lockdown": []}}, "empty"),
        ({"vary": {"lockdown": np.ones((2, 2))}}, "flat list"),
        ({"vary": {"lockdown": [0.1]}, "fix": {"λ": 0.2}}, "both vary and fix"),
        ({"vary": dict.fromkeys(["lockdown", "alpha"], "0:0.9:1000000")}, "memory"),
        ({"vary": {"lockdown": "0:1:1e12"}}, "too large"),
        ({"points": {"r": [1]}, "sample": {"R0": (1, 2)}}, "not both"),
        ({"out": "result.txt"}, "must end in"),
        ({"out": "nowhere/result.nc"}, "does not exist"),
    ],
)
def test_bad_input_is_refused_before_any_work(request_, cause, monkeypatch):
    monkeypatch.setattr(devices.Device, "run", lambda *_, **__: pytest.fail("work began"))
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.stability("altruism", **request_)
