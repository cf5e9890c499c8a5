"""Reading two regions from a table of 60 columns, against pandas' `read_csv` of the four columns that are needed.

Each reading has a process of its own, whose growth in peak memory is reported.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import begin, report

from jaxepi.verbs import study_of

MODEL, DAYS, WANTED = str(Path(__file__).parents[1] / "examples/reported_cases.py"), 1000, ["Land 7", "Land 41"]
COLUMNS = {"new_cases": "new_C", "location": "region", "population": "N"}


def write(file, rows):
    """In the layout of Our World in Data, with a third of the further cells empty."""
    random = np.random.default_rng(0)
    lands = np.repeat(np.arange(rows // DAYS), DAYS)
    frame = pd.DataFrame({"iso_code": np.char.add("L", lands.astype(str)), "continent": "Europe"})
    frame["location"] = np.char.add("Land ", lands.astype(str))
    frame["date"] = np.tile(pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d"), rows // DAYS)
    frame["new_cases"], frame["population"] = random.poisson(300, rows) * 1.0, 1e6 + lands
    others = np.where(random.random((rows, 54)) < 1 / 3, np.nan, random.lognormal(3, 2, (rows, 54)).round(3))
    pd.concat([frame, pd.DataFrame(others).add_prefix("measure_")], axis=1).to_csv(file, index=False)


def read(way, file):
    if way == "pandas":
        frame = pd.read_csv(file, usecols=["date", *COLUMNS])
        return pd.to_datetime(frame[frame.location.isin(WANTED)].date)
    request = {"data": file, "estimate": {"beta": (0.1, 2)}, "columns": COLUMNS, "origin": "2019-12-31"}
    return study_of("fit", MODEL, request | ({"where": {"location": WANTED}} if way == "two" else {}))


def measure(way, file):
    study_of("fit", MODEL, {"data": {"time": [1], "I": [1]}, "estimate": {"beta": (0.1, 2)}})
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    read(way, file)
    print(
        json.dumps([time.perf_counter() - started, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3])
    )


def child(*arguments):
    return subprocess.run([sys.executable, __file__, *map(str, arguments)], check=True, capture_output=True).stdout


def main():
    begin("Reading a large table")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (50_000, 500_000):
            child("write", file := Path(folder, "table.csv"), rows)
            for way, label in (("two", "two regions"), ("all", "every region"), ("pandas", "pandas")):
                seconds, megabytes = min(json.loads(child(way, file)) for _ in range(2))
                report(
                    f"{rows:,} rows, {file.stat().st_size / 1e6:.0f} MB: {label}",
                    f"{seconds:.2f} s, {megabytes:.0f} MB",
                )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == "write":
        write(sys.argv[2], int(sys.argv[3]))
    else:
        measure(*sys.argv[1:])
