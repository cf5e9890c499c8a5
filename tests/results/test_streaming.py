import errno
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from urllib.parse import urlsplit

import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from support import command
from systems import BRUSSELATOR_FILE

import jaxepi
from jaxepi.engine.devices import Device
from jaxepi.results import locks
from jaxepi.results.locations import Location
from jaxepi.results.store import Store

VARY = {"lockdown": "0:1:150", "R0": "1.5:4:200"}
FLAGS = [
    "stability",
    "altruism",
    *(f"--vary={name}={axis}" for name, axis in VARY.items()),
    "--chunk=200",
    "-o",
    "map.zarr",
]


def finished(store="map.zarr"):
    files = (file for file in Path(store).glob("status/c/*/*") if file.name.isdigit())
    return {file: file.stat().st_mtime_ns for file in files}


def started(chunks):
    # A background shell ignores SIGINT, and its children would inherit that.
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); from jaxepi.cli import main; main()"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", code, *FLAGS], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 120
    while len(finished()) < chunks:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    return process


@pytest.mark.optimised
def test_a_killed_run_resumes_to_the_same_values_and_repeats_nothing(folder):
    whole, random, done = jaxepi.stability("altruism", vary=VARY), np.random.default_rng(0), {}
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        process = started(len(done) + random.integers(2, 20))
        process.send_signal(stop)
        message = process.communicate(timeout=60)[1]
        assert stop == signal.SIGKILL or (
            process.returncode == 130 and "resumes" in message and "Traceback" not in message
        )
        assert done.items() <= finished().items()
        done, partial = finished(), jaxepi.open("map.zarr")
        assert jaxepi.summary(partial).counts["status"] == {"pending": 200 * (150 - len(done)), "ok": 200 * len(done)}
        xr.testing.assert_equal(partial.x.where(partial.status == 1), whole.x.where(partial.status == 1))
    assert "Resuming" in command(*FLAGS).stderr and done.items() <= finished().items()
    xr.testing.assert_equal(jaxepi.open("map.zarr"), whole)


def test_a_second_writer_is_refused(folder):
    process = started(1)
    process.send_signal(signal.SIGSTOP)
    try:
        for overwrite in (False, True):
            with pytest.raises(jaxepi.InputError, match="Another process"):
                jaxepi.stability("altruism", vary=VARY, out="map.zarr", overwrite=overwrite)
    finally:
        process.kill()
        process.communicate()


def test_a_run_resumes_after_a_full_disk(folder):
    # Past a limit on the size of files, a real write fails half way.
    limited = (
        "import resource; from jaxepi.cli import main; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2); main()"
    )
    flags = [*FLAGS, "--chunk=10000"]
    whole = jaxepi.stability("altruism", vary=VARY)
    failed = subprocess.run([sys.executable, "-c", limited, *flags], capture_output=True, text=True)
    assert failed.returncode == 1 and f"Errno {errno.EFBIG}" in failed.stderr and "Traceback" not in failed.stderr
    assert (jaxepi.open("map.zarr").status == 0).all()
    xr.testing.assert_equal(jaxepi.stability("altruism", vary=VARY, out="map.zarr"), whole)


def test_another_request_or_a_changed_model_is_refused(folder):
    Path("mine.py").write_text(BRUSSELATOR_FILE)
    request = {"vary": {"b": [1, 3]}, "out": "map.zarr"}
    jaxepi.stability("mine.py:model", **request)
    Path("mine.py").write_text("# a comment changes nothing\n" + BRUSSELATOR_FILE)
    assert jaxepi.stability("mine.py:model", **request).status.all()
    for other in ({"vary": {"b": [1, 4]}}, {"fix": {"a": 2}}, {"keep": ["regime"]}):
        with pytest.raises(jaxepi.InputError, match="different request"):
            jaxepi.stability("mine.py:model", **{**request, **other})
    Path("mine.py").write_text(BRUSSELATOR_FILE.replace("p.b + 1", "p.b + 1.000000001"))
    with pytest.raises(jaxepi.InputError, match="changed model"):
        jaxepi.stability("mine.py:model", **request)


def test_a_large_result_is_never_whole_in_memory(folder):
    vary = {"lockdown": "0:1:6000", "R0": "1.5:4:6000"}
    jaxepi.plot(jaxepi.stability("altruism", vary=VARY, keep=["regime", "x"]))
    tracemalloc.start()
    result = jaxepi.stability("altruism", vary=vary, keep=["regime", "x"], out="map.zarr", chunk=1 << 18)
    counts, figure = jaxepi.summary(result).counts, jaxepi.plot(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts["status"] == {"ok": 36_000_000} and figure.axes and peak < result.nbytes / 3


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {"ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()), "EC2_METADATA_DISABLED": "true"}
    for name, value in {
        **settings,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }.items():
        monkeypatch.setenv("AWS_" + name, value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().makedirs("results", exist_ok=True)
    yield "s3://results"
    server.stop()


def test_an_object_store_streams_resumes_and_admits_one_writer(bucket, monkeypatch):
    request = {"vary": VARY, "keep": ["regime"], "chunk": 5000}
    url, write, written = f"{bucket}/map.zarr", Store.write, []

    def failing(self, region, arrays):
        if region[0].start == 75:
            raise OSError("connection lost")
        write(self, region, arrays)

    monkeypatch.setattr(Store, "write", failing)
    with pytest.raises(OSError, match="connection lost"):
        jaxepi.stability("altruism", **request, out=url)
    pending = int((jaxepi.open(url).status == 0).sum())
    with locks.sole_writer(Location.of(url)), pytest.raises(jaxepi.InputError, match="Another process"):
        jaxepi.stability("altruism", **request, out=url)
    monkeypatch.setattr(Store, "write", lambda self, *chunk: written.append(write(self, *chunk)))
    whole = jaxepi.stability("altruism", **request, out=f"{bucket}/map.nc")
    xr.testing.assert_equal(jaxepi.stability("altruism", **request, out=url), whole)
    xr.testing.assert_equal(jaxepi.open(f"{bucket}/map.nc"), whole)
    assert 0 < 5000 * len(written) == pending < 30_000


@pytest.mark.parametrize("where", ["bucket", "folder"])
def test_a_name_is_never_a_pattern(where, request):
    def run(name, R0, **more):
        out = f"{request.getfixturevalue(where)}/{name}.zarr"
        return jaxepi.stability("altruism", vary={"R0": R0}, keep="mu", out=out, **more)

    other = run("run1", [2])
    for name in ("run[1]", "run*", "run?", *(["a::b"] if where == "folder" else [])):
        run(name, [3, 4])
        assert run(name, [5], overwrite=True).mu.values.tolist() == [30]
    assert other.mu.values.tolist() == [12]


def test_a_urls_host_reaches_its_file_system():
    class Hosted(MemoryFileSystem):
        protocol = "hosted"
        _get_kwargs_from_urls = staticmethod(lambda url: {"host": urlsplit(url).hostname})
        _strip_protocol = classmethod(lambda cls, url: urlsplit(url).path)

        def __init__(self, host, **options):
            super().__init__(**options)
            self.host = host

    fsspec.register_implementation("hosted", Hosted, clobber=True)
    result = jaxepi.stability("altruism", out="hosted://first/map.nc")
    assert Location.of("hosted://first/map.nc").fs.host == "first"
    xr.testing.assert_equal(jaxepi.open("hosted://first/map.nc"), result)
    with pytest.raises(jaxepi.InputError, match="another address"):
        jaxepi.stability("altruism", out="hosted://first/map.nc#2.nc", overwrite=True)


def test_too_many_times_are_refused_before_they_are_made():
    tracemalloc.start()
    with pytest.raises(jaxepi.InputError, match="times has 100,000,000 values"):
        jaxepi.simulate("altruism", times="0:100:1e8")
    assert tracemalloc.get_traced_memory()[1] < 1e8
    tracemalloc.stop()


def test_a_mistyped_bucket_is_refused_before_any_work(bucket, monkeypatch):
    monkeypatch.setattr(Device, "run", lambda *_, **__: pytest.fail("work began"))
    for name in ("map.nc", "map.csv", "map.zarr"):
        with pytest.raises(jaxepi.InputError, match="bucket"):
            jaxepi.stability("altruism", out=f"{bucket}-mistyped/{name}")


def test_a_failed_heartbeat_keeps_the_lease_and_a_lost_lease_stops_writes(bucket, monkeypatch):
    location = Location.of(f"{bucket}/lease.zarr")
    pipe, beats = location.fs.pipe_file, []

    def failing_once(*arguments, **options):
        beats.append(arguments)
        if len(beats) == 1:
            raise RuntimeError("not an OSError")
        return pipe(*arguments, **options)

    monkeypatch.setattr(locks, "_RENEWALS", 600)
    with locks.sole_writer(location) as claim:
        monkeypatch.setattr(location.fs, "pipe_file", failing_once)
        deadline = time.monotonic() + 30
        while len(beats) < 3:
            assert time.monotonic() < deadline
            time.sleep(0.02)
        claim.put("chunk", b"ours")
    with locks.sole_writer(location), pytest.raises(OSError, match="no longer holds"):
        claim.put("chunk", b"late")
    assert location.fs.cat_file(f"{location}/chunk") == b"ours"


def test_a_store_is_not_resumed_after_a_domain_has_changed(folder):
    def model(domain):
        rate = jaxepi.Parameter(1.0, domain)
        return jaxepi.Model(
            "m", {"x": 1.0}, {"a": rate}, lambda z, p: {"x": -p.a * z.x}, equilibria={"rest": lambda p: {"x": 0.0}}
        )

    jaxepi.stability(model("(0, 2)"), vary={"a": [1, 3]}, out="map.zarr")
    with pytest.raises(jaxepi.InputError, match="other domains"):
        jaxepi.stability(model("(0, 4)"), vary={"a": [1, 3]}, out="map.zarr")
