"""1,000 series of an SEIR model, against a loop over SciPy's `least_squares` round `odeint`."""

from functools import partial

import numpy as np
from harness import begin, compiling, loosest, per_core, race, report
from scipy.integrate import odeint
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


def by_scipy(cases, rtol):
    """From the model's defaults, which lie among the true values. Levenberg-Marquardt is slower here."""

    def residuals(x, observed):
        beta, gamma, first = x.tolist()

        def slope(y, time):
            s, e, i, _ = y.tolist()
            infections, onsets = beta * s * i / PEOPLE, LATENCY * e
            return -infections, infections - onsets, onsets - gamma * i, onsets

        path = odeint(slope, [PEOPLE, 0, first, 0], np.append(0, DAYS), rtol=rtol, atol=rtol)
        return np.diff(path[:, 3]) - observed

    bounds = np.array(list(RANGES.values())).T
    settings = {"bounds": bounds, "x_scale": "jac", "ftol": 1e-7}
    return np.array([least_squares(residuals, [0.7, 0.2, 10], args=(y,), **settings).x for y in cases])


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

    def misses(rtol):
        return ((np.abs(by_scipy(cases, rtol) - estimates[:PEERS]) / errors[:PEERS]).max(axis=1) >= SAME).mean()

    # One start may end on a lower peak, which no tolerance mends.
    rtol, missed = loosest(misses, (1e-4, 1e-5, 1e-6, 1e-7, 1e-8), 0.15)
    alone = partial(ours, starts=1, scan=1, keep=list(RANGES))
    same = (np.abs(alone()[list(RANGES)].to_array().values.T - estimates) / errors).max(axis=1) < SAME
    own, single, peer = np.array(race(ours, alone, partial(by_scipy, cases, rtol), rounds=2)) / (SERIES, SERIES, PEERS)
    report("jaxepi, from 8 starts, with errors and paths", f"{own * 1e3:.1f} ms a series")
    report(f"jaxepi, from the peer's one start, the same in {same.mean():.0%}", f"{single * 1e3:.1f} ms a series")
    report(
        f"SciPy at {rtol:g}, the same in {1 - missed:.0%}",
        f"{peer * 1e3:.1f} ms a series: {per_core(peer, own)}, or from one start {per_core(peer, single)}",
    )


if __name__ == "__main__":
    main()
