"""A second call on a user's copy of each published model, against the last release's call on the built-in one.

That release checked and traced no built-in model. It is unpacked from the history of a clone, and the two take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from harness import begin, race, release, report

import jaxepi

ROOT, RELEASE, TURNS = Path(__file__).parents[1], "27ecca9", 3
MAP = {"vary": {"eta": "0:8:1000", "lockdown": "0:0.7:1000"}, "keep": ["regime"]}
DEMO = {"vary": {"lockdown": "0:0.15:1000", "eta": "1:8:1000"}, "keep": ["regime", "stability", "oscillatory", "i"]}
REQUESTS = {
    "the README's map": ("stability", "asymptomatic", DEMO),
    "a million regimes": ("stability", "asymptomatic", MAP),
    "one equilibrium of those": ("stability", "asymptomatic", {**MAP, "equilibria": "endemic", "keep": "stability"}),
    "4 by 4 cells": ("stability", "asymptomatic", {"vary": {"eta": "0:8:4", "lockdown": "0:0.7:4"}}),
    "a million cells, all variables": ("stability", "altruism", {"vary": {"lockdown": "0:1:1000", "R0": "1:4:1000"}}),
    "a million regimes of a map": ("stability", "feedback", {**MAP, "vary": {"gamma": "0:8:1000", "b": "0:1:1000"}}),
    "a million regimes with capital": (
        "stability",
        "altruism_growth",
        {**MAP, "vary": {"lockdown": "0:0.9:1000", "R0": "1:4:1000"}},
    ),
    "40,000 outcomes": (
        "simulate",
        "predator_prey",
        {"vary": {"beta": "10:26:200", "kappa": "5:15:200"}, "until": 20, "keep": ["outcome"]},
    ),
    "256 saddle paths": ("simulate", "altruism_growth", {"vary": {"lockdown": "0:0.5:256"}, "keep": ["c_final"]}),
    "10,000 gradients": ("welfare", "altruism", {"vary": {"lockdown": "0:0.9:10000"}, "wrt": ["lockdown"]}),
    "100 optima": ("tune", "altruism", {"policy": {"lockdown": (0, 1)}, "vary": {"alpha": "0.1:0.9:100"}}),
    "1,000 lines": ("bifurcations", "asymptomatic", {"along": {"eta": (1, 8)}, "vary": {"lockdown": "0:0.5:1000"}}),
    "a cycle": ("cycles", "asymptomatic", {"fix": {"eta": 3.9}}),
}


def own_copy(name, folder):
    """From a file of the user's, under another name."""
    source = Path(jaxepi.get_model(name).equations.__code__.co_filename).read_text(encoding="utf-8")
    (file := Path(folder, "mine.py")).write_text(source.replace('name="', 'name="my_'), encoding="utf-8")
    return jaxepi.get_model(f"{file}:{name}")


def serve(whose):
    """Times each request whose label comes in."""
    models = {}
    with tempfile.TemporaryDirectory() as folder:
        for label in sys.stdin:
            verb, name, options = REQUESTS[label.strip()]
            if name not in models:
                models[name] = own_copy(name, folder) if whose == "own" else name
            print(json.dumps(race(partial(getattr(jaxepi, verb), models[name], **options), rounds=3)[0]), flush=True)


def server(source, whose):
    command, environment = [sys.executable, __file__, whose], {**os.environ, "PYTHONPATH": str(source)}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def timed(process, label):
    print(label, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main():
    begin("A second call on a user's model")
    with release(RELEASE) as released, server(ROOT, "own") as ours, server(released, "built-in") as theirs:
        for label, (verb, name, _) in REQUESTS.items():
            turns = [[timed(process, label) for process in (ours, theirs)] for _ in range(TURNS)]
            now, then = (1e3 * min(times) for times in zip(*turns, strict=True))
            figures = f"{now:.1f} ms against {then:.1f} ms: {now / then:.2f} times, {now - then:+.1f} ms"
            report(f"{verb} {name}, {label}", figures, "1.25 times, or 10 ms more")


if __name__ == "__main__":
    serve(sys.argv[1]) if sys.argv[1:] else main()
