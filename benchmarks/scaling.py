"""Streaming against memory, growth with the grid, and two Dask workers against one. `--billion` adds 1e9 cells."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from harness import begin, race, report

import jaxepi


def regimes(rows, columns=10_000):
    return {"lockdown": f"0:0.15:{rows}", "eta": f"1:8:{columns}"}


def streaming(folder):
    cases = {
        "regime map": partial(jaxepi.stability, "asymptomatic", vary=regimes(1000), keep=["regime"]),
        "all 330 bytes a cell": partial(jaxepi.stability, "asymptomatic", vary=regimes(200)),
        "paths": partial(
            jaxepi.simulate, "predator_prey", vary={"beta": "2:26:512", "kappa": "10:20:512"}, keep=["i_final"]
        ),
    }
    for label, run in cases.items():
        memory, stream = race(run, partial(run, out=folder / "stream.zarr", overwrite=True), rounds=3)
        report(f"streaming, {label}", f"{memory / stream:.2f} of the rate in memory", "0.75")


def whole_command(folder, rows, columns):
    flags = [f"--vary={name}={axis}" for name, axis in regimes(rows, columns).items()]
    command = [sys.executable, "-m", "jaxepi", "stability", "asymptomatic", *flags, "--keep=regime", "--overwrite"]
    started = time.perf_counter()
    process = subprocess.Popen(
        [*command, "-o", "map.zarr", "--plot", "map.png"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, code, usage = os.wait4(process.pid, 0)
    assert code == 0
    size = sum(file.stat().st_size for file in (folder / "map.zarr").rglob("*") if file.is_file())
    figures = f"{time.perf_counter() - started:.0f} s, {usage.ru_maxrss / 1e6:.2f} GB peak, {size / 1e6:.0f} MB on disk"
    report(f"{rows * columns:.0e} cells, with summary and figure", figures, "1.5 GB")


def workers():
    """Each worker is held to a core of its own, as it would have a machine of its own."""
    vary, times = {"beta": np.linspace(2, 26, 1024), "kappa": np.linspace(10, 20, 512)}, {}
    cores = sorted(os.sched_getaffinity(0))
    for count in (1, 2):
        with (
            LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            for core, address in zip(cores, client.nthreads(), strict=False):
                client.run(pin, core, workers=[address])
            run = partial(jaxepi.simulate, "predator_prey", vary=vary, rtol=1e-11, keep=["i_final"], scheduler=client)
            [times[count]] = race(run, rounds=2)
    report("two Dask workers", f"{times[1] / times[2]:.2f} times one", "1.7")


def pin(core):
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def main():
    begin("Scaling")
    with tempfile.TemporaryDirectory() as name:
        # First, while this process is small: a child's peak memory counts its parent's.
        whole_command(Path(name), 100, 10_000)
        for rows, columns in [(1000, 10_000), (10_000, 10_000), (50_000, 20_000)][
            : 3 if "--billion" in sys.argv else 2
        ]:
            whole_command(Path(name), rows, columns)
        streaming(Path(name))
    workers()


if __name__ == "__main__":
    main()
