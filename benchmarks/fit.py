"""1,000 series of an SEIR model, against a loop over SciPy's `least_squares` round `solve_ivp`."""

import os
from functools import partial

import numpy as np
from harness import begin, compiling, race, report
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxepi
from jaxepi import Parameter

PEOPLE, LATENCY, DAYS = 1e5, 0.25, np.arange(1, 101.0)
RANGES = {"beta": (0.1, 3), "gamma": (0.03, 1), "init_I": (0.1, 300)}
SERIES, PEERS = 1000, 24
SAME = 0.01
"""Estimates agree if they differ by less than this share of a standard error."""


def field(z, p):
    infections = p.beta * z.S * z.I / PEOPLE
    return {"S": -infections, "E": infections - LATENCY * z.E, "I": LATENCY * z.E - p.gamma * z.I, "C": LATENCY * z.E}


STATES = {name: Parameter(x, "[0, inf)") for name, x in {"S": PEOPLE, "E": 0.0, "I": 10.0, "C": 0.0}.items()}
MODEL = jaxepi.Model("seir", STATES, {"beta": 0.7, "gamma": 0.2}, field)


def simulated(count):
    """The true values, and daily cases with normal errors as a table."""
    random = np.random.default_rng(0)
    truth = {"beta": random.uniform(0.45, 1.2, count), "gamma": random.uniform(0.12, 0.3, count)}
    truth["init_I"] = random.uniform(3, 40, count)
    cases = np.diff(
        jaxepi.simulate(MODEL, points=truth, times=[0, *DAYS], keep="C", device="cpu", progress=False).C.values
    )
    cases += random.normal(0, 40, cases.shape)
    return truth, {
        "region": np.repeat(np.arange(count), len(DAYS)),
        "time": np.tile(DAYS, count),
        "new_C": cases.ravel(),
    }


def by_scipy(cases, method, rtol):
    """From the model's defaults, which lie among the true values."""

    def residuals(x, observed):
        beta, gamma, first = x

        def slope(time, y):
            infections, onsets = beta * y[0] * y[2] / PEOPLE, LATENCY * y[1]
            return [-infections, infections - onsets, onsets - gamma * y[2], onsets]

        path = solve_ivp(slope, (0, DAYS[-1]), [PEOPLE, 0, first, 0], method, [0, *DAYS], rtol=rtol, atol=rtol)
        return np.diff(path.y[3]) - observed

    bounds = np.array(list(RANGES.values())).T
    return np.array(
        [least_squares(residuals, [0.7, 0.2, 10], bounds=bounds, x_scale="jac", args=(y,)).x for y in cases]
    )


def main():
    begin("Fitting")
    truth, data = simulated(SERIES)
    ours = partial(jaxepi.fit, MODEL, data=data, estimate=RANGES, progress=False)
    report("compiling", f"{compiling(ours):.0f} s, added over the threads")
    result, cases = ours(), data["new_C"].reshape(SERIES, -1)[:PEERS]
    estimates, errors = (np.column_stack([result[name + suffix] for name in RANGES]) for suffix in ("", "_se"))
    covered = (np.abs(estimates - np.column_stack(list(truth.values()))) < 1.96 * errors).mean(axis=0)
    report(
        "95% intervals that cover the truth",
        ", ".join(f"{name} {x:.1%}" for name, x in zip(RANGES, covered, strict=True)),
    )
    peers = {}
    for method in ("LSODA", "RK45", "DOP853"):
        for rtol in (1e-4, 1e-5, 1e-6, 1e-7):
            gaps = (np.abs(by_scipy(cases, method, rtol) - estimates[:PEERS]) / errors[:PEERS]).max(axis=1)
            # One start may end on a lower peak, which no tolerance mends.
            if (gaps < SAME).mean() >= 0.85:
                peers[f"{method} at {rtol:g}, the same in {(gaps < SAME).sum()} of {PEERS}"] = partial(
                    by_scipy, cases, method, rtol
                )
                break
    own, *theirs = race(ours, *peers.values(), rounds=2)
    report(
        f"jaxepi, from 8 starts, with errors and paths, on {os.cpu_count()} cores",
        f"{own / SERIES * 1e3:.1f} ms a series",
    )
    for label, seconds in zip(peers, theirs, strict=True):
        report(
            label, f"{seconds / PEERS * 1e3:.0f} ms a series, {seconds / PEERS / (own / SERIES):.0f} times as long", 30
        )


if __name__ == "__main__":
    main()
