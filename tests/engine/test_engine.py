import json
import logging
import math
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, close, close_with_gaps, words

import jaxepi
from jaxepi.engine import compilation, devices, hardware
from jaxepi.engine.cells import Cells
from jaxepi.engine.compilation import tally
from jaxepi.engine.grid import Chunks, InterleavedChunks
from jaxepi.modelling.checks import system_of
from jaxepi.solvers.ivp.outcomes import Residual

VARY = {"lockdown": np.linspace(0, 1, 7), "R0": np.linspace(1.5, 4, 5)}

pytestmark = pytest.mark.optimised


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
        chunks = Chunks.of(shape, cells)
        for each in (chunks, InterleavedChunks(shape, (chunks.block[0], *shape[1:]))) if shape else (chunks,):
            visits = np.zeros(shape, int)
            for index in range(len(each)):
                visits[each.region(index)] += 1
                assert each.size(index) == visits[each.region(index)].size <= math.prod(each.block)
            assert (visits == 1).all() and math.prod(chunks.block) <= cells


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
    # Three of the four check the model.
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["4", "0", "float64", "True"]
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["0", "4", "float64", "True"]
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    assert python(code, JAXEPI_CACHE_DIR=str(tmp_path)) == ["1", "3", "float64", "True"]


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
d = jaxepi.stability("altruism", vary={"lockdown": np.linspace(0, 0.5, 640)}, keep=["x", "mu"], chunk=10)
print(len(used), float(abs(d.x.sel(equilibrium="endemic") - 1 + 1 / (2.49 * (1 - d.lockdown))).max()) < 1e-14)
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=4") == ["4", "True"]


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_the_batch_shrinks_when_memory_runs_out(error, monkeypatch):
    whole, sizes, execute = jaxepi.stability("altruism", vary=VARY), [], devices.Device.execute

    def small_memory(self, program, arguments):
        sizes.append(program.lanes * program.tiles)
        if sizes[-1] > 16:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return execute(self, program, arguments)

    monkeypatch.setattr(devices.Device, "execute", small_memory)
    xr.testing.assert_allclose(jaxepi.stability("altruism", vary=VARY), whole, rtol=1e-14)
    assert sizes[0] > 1000 and sizes.count(16) == 3


def test_a_gpus_calls_are_sized_to_its_memory(monkeypatch):
    def card(number, gigabytes):
        return SimpleNamespace(id=number, device_kind="A100", memory_stats=lambda: {"bytes_limit": gigabytes << 30})

    monkeypatch.setattr(hardware, "gpus", lambda: [card(0, 32), card(1, 8)])
    handles = hardware.select("auto")
    assert [device.scale for device in handles] == [128, 32, 128, 32] and hardware.describe(handles) == "gpu: 2 x A100"
    for count in [1, 64, 65, 1000, 4097, 10**6]:
        program = handles[1].program(Residual(system_of(jaxepi.get_model("altruism"))), Cells(count, {}, {}), count)
        assert program.tiles == 1 and min(count, 32 * 1024) <= program.lanes <= min(max(64, 2 * count - 1), 32 * 1024)


@pytest.mark.parametrize("fails", ["backend", "registration"])
def test_a_plugin_that_cannot_start_is_reported_in_its_own_words(fails, tmp_path):
    plugin = """
from jax._src import hardware_utils, xla_bridge
def broken(): raise RuntimeError("CUDA_ERROR_MOCK")
def register():
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    xla_bridge.register_backend_factory("cuda", broken, priority=500, fail_quietly=False)
"""
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "mock.py").write_text(
        f"{plugin}initialize = {'register' if fails == 'backend' else 'broken'}"
    )
    code = """
import logging, sys, jaxepi
logging.basicConfig(stream=sys.stdout, format="%(name)s %(message)s")
print(jaxepi.stability("altruism").device.split(":")[0])
try: jaxepi.stability("altruism", device="gpu")
except jaxepi.InputError as error: print("refused", error)
"""
    printed = " ".join(python(code, PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)])))
    assert re.search(
        "jaxepi This runs on the CPU.*CUDA_ERROR_MOCK.* cpu refused.*failed to start.*CUDA_ERROR_MOCK", printed
    )


def test_compiling_is_announced_once(caplog, monkeypatch):
    monkeypatch.setenv("JAXEPI_CACHE_DIR", "")
    rate = 1.2345
    model = jaxepi.Model(
        "new",
        {"x": 1.0},
        {"a": 2.0},
        lambda z, p: {"x": p.a - rate * z.x},
        equilibria={"rest": lambda p: {"x": p.a / rate}},
    )
    for announcements in (1, 0):
        caplog.clear()
        with caplog.at_level(logging.INFO, "jaxepi"):
            jaxepi.stability(model)
        assert caplog.text.count("Compiling") == announcements


def test_ctrl_c_on_another_thread_ends_the_call_while_a_kernel_still_runs(monkeypatch):
    release = threading.Event()

    def endless(*_):
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        release.wait(120)
        ended.append(True)
        raise CancelledError

    ended, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(devices.Device, "execute", endless)
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxepi.stability("altruism", vary=VARY)
        assert not ended
    finally:
        release.set()
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("shape", [(150, 1000), (3, 5, 9001), (1400, 97)])
def test_rows_by_columns_give_each_cell_its_own_values(shape):
    axes = {"lockdown": (-0.1, 1.1), "r": (1, 9), "R0": (2, 4)}
    names = list(axes) if len(shape) == 3 else ["lockdown", "R0"]
    vary = {name: np.linspace(*axes[name], count) for name, count in zip(names, shape, strict=True)}
    d = jaxepi.stability("altruism", vary=vary, keep=["x", "reason"])
    inside, share = (d.lockdown >= 0) & (d.lockdown <= 1), 1 - 1 / ((1 - d.lockdown) * d.R0)
    exact = share.where(inside & (share > 0)).broadcast_like(d.status).transpose(*names)
    close_with_gaps(d.x.sel(equilibrium="endemic"), exact, 1e-9, 1e-15)
    assert ((d.status == 1) == inside).all() and ((d.reason == 0) == inside).all()
    xr.testing.assert_identical(jaxepi.stability("altruism", vary=vary, keep=["x", "reason"], chunk=7777), d)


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


def test_old_kernels_are_dropped_before_the_process_runs_out_of_mappings(monkeypatch):
    expected = jaxepi.stability("altruism", keep=["regime"])
    monkeypatch.setattr(compilation, "_executables", dict.fromkeys(range(100), "old"))
    monkeypatch.setattr(compilation, "is_short_of_mappings", lambda: 0 in compilation._executables)
    assert jaxepi.stability("altruism", keep=["regime"]).equals(expected)
    assert [key for key in compilation._executables if isinstance(key, int)] == list(range(50, 100))


ON_THE_SECOND_DEVICE = """
import os
os.environ.update(XLA_FLAGS="--xla_force_host_platform_device_count=2", JAXEPI_CACHE_DIR="")
import jax, optax, jaxepi
from jax._src.interpreters.pxla import ExecuteReplicated
devices, execute, used = jax.local_devices(), ExecuteReplicated.__call__, set()
jax.local_devices = lambda backend=None: devices[backend == "cpu" :]
ExecuteReplicated.__call__ = lambda self, *inputs: used.update(self._local_devices) or execute(self, *inputs)
model = jaxepi.Model(
    "own", {"x": 0.5}, {"a": 1.0}, lambda z, p: {"x": p.a - z.x}, equilibria={"rest": lambda p: {"x": p.a}},
    objectives={"near": jaxepi.Objective(lambda z, p: -((z.x - 1) ** 2))},
)
jaxepi.tune(model, policy={"a": (0, 3)}, optimizer=optax.adam(0.01), iterations=2, scan=4, device="cpu", diagram=False)
assert used == {devices[1]}, used
"""


def test_a_request_for_the_cpu_leaves_the_default_device_alone():
    """The first of two devices stands for a GPU, of whose memory any operation would claim three quarters."""
    subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], check=True)
