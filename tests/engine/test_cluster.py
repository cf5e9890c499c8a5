import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client
from systems import BRUSSELATOR, DAYS, FLU, IN_BED

import jaxepi
import jaxepi.engine.cluster
from jaxepi.engine.placement import Worker, place_threads

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
VARY = {"lockdown": "0:1:100", "R0": "1.5:4:200"}

# Workers compile as users' requests do, and must give the same bits.
pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    file, quiet = home / "scheduler.json", {"cwd": home, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen([*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file], **quiet)]
    try:
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        processes += [
            subprocess.Popen([*DASK, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny"], **quiet)
            for _ in range(2)
        ]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_worker_that_was_never_asked_about_itself_takes_memory_on_demand(cluster, monkeypatch):
    """As one that joins during a run."""
    client, setting = cluster[1], "XLA_PYTHON_CLIENT_PREALLOCATE"
    known = jaxepi.engine.cluster.Workers.of(client, "auto")
    monkeypatch.setattr(jaxepi.engine.cluster.Workers, "of", lambda client, choice: known)
    client.run(lambda: os.environ.pop(setting))
    jaxepi.stability("altruism", vary=VARY, scheduler=client)
    assert "false" in client.run(lambda: os.environ.get(setting)).values()


@pytest.mark.parametrize(
    ("verb", "model", "request_"),
    [
        ("stability", "altruism", {"vary": VARY, "chunk": 3000}),
        ("simulate", "predator_prey", {"vary": {"beta": [5, 26, 27]}, "chunk": 1}),
        ("welfare", "altruism", {"vary": {"lockdown": [0.1, 0.9]}, "wrt": ["tfp"], "chunk": 1}),
        ("tune", "feedback", {"vary": {"v": [2, 3]}, "policy": {"gamma": (0, 4)}, "chunk": 1}),
        ("bifurcations", "altruism", {"vary": {"R0": [2, 3]}, "along": {"lockdown": (0, 1)}, "chunk": 1}),
        ("cycles", "predator_prey", {"fix": {"beta": 29, "saturation": 1}}),
        ("fit", FLU, {"data": {"time": DAYS, "I": IN_BED}, "estimate": {"beta": (0.1, 5), "gamma": (0.05, 2)}}),
    ],
)
def test_every_verb_gives_the_local_result(cluster, verb, model, request_):
    local = getattr(jaxepi, verb)(model, **request_)
    remote = getattr(jaxepi, verb)(model, **request_, scheduler=cluster[1])
    xr.testing.assert_equal(remote, local)
    assert remote.attrs["device"].startswith("dask: 2 workers") and (remote.status == 1).any()


def test_a_model_from_a_module_that_workers_lack_reaches_them(cluster, folder):
    request = {"vary": {"b": [1, 3]}, "chunk": 1}
    local = jaxepi.stability(BRUSSELATOR, **request)
    xr.testing.assert_equal(jaxepi.stability(BRUSSELATOR, **request, scheduler=cluster[0], out="map.zarr"), local)


def test_a_killed_worker_costs_only_time(cluster, folder):
    def kill_one():
        deadline = time.monotonic() + 120
        while len(list(Path("map.zarr").glob("status/c/*"))) < 10 and time.monotonic() < deadline:
            time.sleep(0.01)
        cluster[2][0].kill()

    threading.Thread(target=kill_one).start()
    remote = jaxepi.stability("altruism", vary=VARY, chunk=200, scheduler=cluster[0], out="map.zarr")
    assert cluster[2][0].poll() is not None
    xr.testing.assert_equal(remote, jaxepi.stability("altruism", vary=VARY))


def test_a_cancelled_chunk_cannot_write_into_the_next_runs_store(cluster, folder, monkeypatch):
    sinks, pack = [], jaxepi.engine.cluster._pack
    monkeypatch.setattr(
        jaxepi.engine.cluster, "_pack", lambda job, sink, modules: sinks.append(sink) or pack(job, sink, modules)
    )
    request = {"keep": ["x"], "scheduler": cluster[1], "out": "map.zarr", "overwrite": True}
    first = jaxepi.stability("altruism", vary={"R0": [2, 3]}, **request).load()
    second = jaxepi.stability("altruism", vary={"R0": [4, 5]}, **request).load()
    late = cluster[1].submit(sinks[0].write, (slice(0, 2),), {name: first[name].values for name in first})
    with pytest.raises(OSError, match="no longer holds"):
        late.result()
    xr.testing.assert_equal(jaxepi.open("map.zarr"), second)


@pytest.mark.parametrize(
    ("visible", "threads", "expected"),
    [
        (["0123"], 8, [[(k % 4, 2) for k in range(8)]]),
        (["01", "01"], 2, [[(0, 2)] * 2, [(1, 2)] * 2]),
        (["012", "120", "201"], 1, [[(0, 2)]] * 3),
        (["0", "0", "0"], 2, [[(0, 6)] * 2] * 3),
        (["01", "0"], 1, [[(1, 2)], [(0, 2)]]),
    ],
)
def test_the_workers_of_a_machine_share_its_gpus_evenly(visible, threads, expected):
    workers = {str(k): Worker("", "", "", tuple(("host", gpu) for gpu in own), 1) for k, own in enumerate(visible)}
    assert list(place_threads(workers, dict.fromkeys(workers, threads)).values()) == expected


def test_workers_with_emulated_gpus_give_the_local_result(cluster):
    def emulate(gpus):
        import os

        os.environ["JAXEPI_EMULATE_GPU"] = gpus

    cluster[1].run(emulate, "2")
    try:
        remote = jaxepi.stability(
            "altruism", vary=VARY, keep=["regime"], chunk=1000, scheduler=cluster[1], device="gpu"
        )
    finally:
        cluster[1].run(emulate, "0")
    assert "2 x A100 (emulated)" in remote.device
    xr.testing.assert_equal(remote, jaxepi.stability("altruism", vary=VARY, keep=["regime"]))
