"""Varied requests here and in the last release: whether their results agree, and how their times compare.

It guards changes to the core that users should not notice. It needs a clone, and compiles everything twice.
The environment's COMMIT names another commit to compare with.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from harness import begin, release, report, seconds

import jaxepi

ROOT, RELEASE = Path(__file__).parents[1], os.environ.get("COMMIT", "27ecca9")
EXAMPLES = ROOT / "examples"


def triggered(z, p):
    new = p.beta * jnp.where(p.trigger < z.I, 0.4, 1.0) * z.S * z.I
    return {"S": -new, "I": new - 0.1 * z.I}


def smoothly_locked(z, p):
    new = 0.3 * (1 - p.depth * (1 + jnp.tanh((z.t - 30) / 3)) / 2) * z.S * z.I
    return {"S": -new, "I": new - 0.1 * z.I}


def daily(z, p):
    new = p.beta * z.S * z.I
    return {"S": z.S - new, "I": 0.9 * z.I + new}


START, ILLNESS = {"S": 0.999, "I": 0.001}, {"illness": jaxepi.Objective(lambda z, p: -z.I, discount=0.01)}
TRIGGER = jaxepi.Model("trigger", START, {"beta": 0.3, "trigger": 0.05}, triggered)
RAMP = jaxepi.Model("ramp", START, {"depth": 0.5}, smoothly_locked, objectives=ILLNESS)
DAILY = jaxepi.Model(
    "daily",
    START,
    {"beta": 0.3},
    step=daily,
    objectives={"illness": jaxepi.Objective(lambda z, p: -z.I, discount=0.99)},
)
PLANNER, LIVES, DAYS = EXAMPLES / "sir_planner.py", {"vary": {"vsl": "10:22:4096"}}, dict.fromkeys(range(365), 0.55)
BETAS = {"beta": "0.2:0.5:20000"}
WEEKLY = {"schedule": {"depth": {7 * k: 0.3 + 0.2 * np.sin(k) for k in range(26)}}, "vary": {"init_I": "1e-4:1e-3:500"}}
LIFTED = {"lockdown": {0: 0.1, 3: 0.8, 9: 0}}
COUNTS = {"data": EXAMPLES / "boarding_school.csv", "estimate": {"beta": (0.1, 5)}, "vary": {"gamma": "0.3:0.6:64"}}
REQUESTS = {
    "searched equilibria": ("stability", EXAMPLES / "seirs.py", {"vary": {"gamma": "0.1:0.4:20000"}}),
    "paths, some of which blow up": ("simulate", "predator_prey", {"vary": {"init_i": "0.01:0.2:2000"}, "until": 20}),
    "a map's paths": ("simulate", "feedback", {"vary": {"gamma": "0:3:200"}, "until": 50}),
    "saddle paths": ("simulate", "altruism_growth", {"vary": {"R0": "1.5:4:128"}, "schedule": LIFTED}),
    "a trigger": ("simulate", TRIGGER, {"vary": {"trigger": "0.01:0.2:1000"}, "until": 200}),
    "a ramp": ("simulate", RAMP, {"vary": {"depth": "0:0.9:10000"}, "until": 200, "keep": ["S_final", "I_max"]}),
    "arrays": ("simulate", EXAMPLES / "age_groups.py", {"vary": {"gamma": "0.1:0.3:64"}, "until": 100}),
    "a weekly schedule": ("simulate", RAMP, {**WEEKLY, "until": 200}),
    "sensitivities under it": ("simulate", RAMP, {**WEEKLY, "until": 200, "wrt": ["depth_3", "switch_3"]}),
    "a map's extremes": ("simulate", DAILY, {"vary": BETAS, "until": 365, "keep": ["S_final", "I_max"]}),
    "a map's sensitivities": ("simulate", DAILY, {"vary": BETAS, "until": 365, "wrt": ["beta"], "keep": ["dI_dbeta"]}),
    "a map's welfare": ("welfare", DAILY, {"vary": BETAS, "wrt": ["beta"]}),
    "gradients": ("welfare", "altruism", {"vary": {"R0": "1.1:4:2000"}, "schedule": LIFTED, "wrt": ["lockdown"]}),
    "a planner's cost": ("welfare", PLANNER, LIVES),
    "its adjoint": ("welfare", PLANNER, {**LIVES, "wrt": ["lockdown", "beta", "gamma", "theta", "phi", "kappa"]}),
    "its adjoint by days": ("welfare", PLANNER, {**LIVES, "schedule": {"lockdown": DAYS}, "wrt": ["lockdown"]}),
    "welfare under a ramp": ("welfare", RAMP, {"vary": {"depth": "0:0.9:2000"}, "wrt": ["depth"]}),
    "a map's optimum": ("tune", "feedback", {"policy": {"gamma": (0, 2)}, "vary": {"v": "2:3:16"}}),
    "Hopf points": ("bifurcations", "asymptomatic", {"along": {"eta": (1, 8)}, "vary": {"lockdown": "0:0.1:500"}}),
    "cycles": ("cycles", "predator_prey", {"vary": {"beta": "29:29.5:64"}, "fix": {"saturation": 1}}),
    "a profile likelihood": ("fit", EXAMPLES / "boarding_school.py", COUNTS),
}


def serve():
    """For each line with a label, and perhaps a file to save the result in, the seconds that the request took."""
    for line in sys.stdin:
        label, out = json.loads(line)
        verb, model, options = REQUESTS[label]
        request = partial(getattr(jaxepi, verb), str(model) if isinstance(model, Path) else model, **options, out=out)
        print(seconds(request), flush=True)


def ask(server, label, out=None):
    print(json.dumps([label, out]), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def difference(ours, theirs):
    """The greatest of any variable, relative to its size, with its name. A changed category counts as 1."""
    gaps = {}
    for name, old in theirs.data_vars.items():
        if "flag_meanings" in old.attrs:
            gaps[name] = float((jaxepi.words(ours[name]) != jaxepi.words(old)).any())
            continue
        new, old = ours[name].values.astype(float), old.values.astype(float)
        both = np.isfinite(new) & np.isfinite(old)
        gaps[name] = np.abs(new[both] - old[both]).max(initial=0) / (np.abs(old[both]).max(initial=0) or 1)
        gaps[name] += not np.array_equal(new[~both], old[~both], equal_nan=True)
    return max((gap, name) for name, gap in gaps.items())


def main():
    begin(f"Against {RELEASE}")
    with release(RELEASE) as released, tempfile.TemporaryDirectory() as folder:
        servers = [
            subprocess.Popen(
                [sys.executable, __file__, "serve"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env={**os.environ, "PYTHONPATH": str(source), "JAXEPI_CACHE_DIR": ""},
            )
            for source in (ROOT, released)
        ]
        for k, label in enumerate(sys.argv[1:] or REQUESTS):
            files = [f"{folder}/{k}-{side}.nc" for side in (0, 1)]
            first = [ask(server, label, file) for server, file in zip(servers, files, strict=True)]
            warm = np.min([[ask(server, label) for server in servers] for _ in range(7)], axis=0)
            gap, name = difference(*map(jaxepi.open, files))
            times = (
                f"first call {first[0] / first[1]:.2f} times, later {warm[0] / warm[1]:.2f} ({1e3 * warm[0]:.0f} ms)"
            )
            report(f"{REQUESTS[label][0]}: {label}", f"{times}; differs by {gap:.0e} in {name}", "1.1 times")
        for server in servers:
            server.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
