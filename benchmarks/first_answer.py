"""The wait for one cell of each verb from an empty cache, as whole commands, against the first release.

It needs a clone, from whose history that release is unpacked.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from harness import begin, release, report, seconds

ROOT, RELEASE = Path(__file__).parents[1], "c4b7bc8"
COMMANDS = [
    "stability asymptomatic",
    "simulate altruism_growth",
    "welfare altruism --wrt lockdown",
    "tune altruism --policy lockdown=0:1",
    "bifurcations asymptomatic --along eta=1:8",
    "cycles asymptomatic --fix eta=3.9",
    "tune asymptomatic --policy lockdown=0:0.5",
]


def first_time(source, command):
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAXEPI_CACHE_DIR": cache, "PYTHONPATH": str(source)}
        arguments = [sys.executable, "-m", "jaxepi", *command.split()]
        return seconds(partial(subprocess.run, arguments, cwd=cache, env=environment, check=True, capture_output=True))


def main():
    begin("First answers from an empty cache")
    with release(RELEASE) as released:
        times = []
        for command in COMMANDS:
            times.append([first_time(source, command) for source in (ROOT, released)])
            report(command, "{:.1f} s against {:.1f} s".format(*times[-1]))
    now, then = map(sum, zip(*times, strict=True))
    report("together", f"{now:.0f} s against {then:.0f} s, {now / then:.2f} of the time", "0.5")


if __name__ == "__main__":
    main()
