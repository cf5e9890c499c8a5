"""Grids that are compiled as a user's are, with all lanes and optimisations, on problems with known answers.

`jaxepi check` does this for every verb, and tests/cli runs it. These share its models, and ask more of them.
"""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import close, words

import jaxepi
from jaxepi.cli.check import DECAY, HOPF, STOCK

pytestmark = pytest.mark.optimised

EFFORT = {"policy": {"u": (0, 1)}, "vary": {"a": "0.5:1.5:40"}, "keep": "u"}


def best_effort(a, start, end):
    """The mean worth of the stock between these times."""
    return a * (1 - (np.exp(end - 1) - np.exp(start - 1)) / (end - start))


def test_tune_finds_the_best_constant_effort():
    d = jaxepi.tune(STOCK, **EFFORT)
    assert set(words(d.status)) == {"ok"}
    close(d.u, best_effort(d.a, 0, 1), 1e-6)


def test_a_planner_finds_the_best_effort_in_each_piece():
    d, dates = jaxepi.tune(STOCK, pieces=[0, 0.25, 0.5], **EFFORT), np.array([0, 0.25, 0.5, 1])
    assert set(words(d.status)) == {"ok"}
    close(d.u, best_effort(d.a.values[:, None], dates[:-1], dates[1:]), 1e-4)


def test_fit_agrees_with_least_squares_on_the_exact_path():
    times, seen, starts = [1, 2, 3, 4], [4.9, 2.8, 1.9, 1.0], [7.5, 8.0, 8.5]
    d = jaxepi.fit(
        DECAY, data={"time": times, "x": seen}, estimate={"rate": (0, 2)}, vary={"init_x": starts}, keep="rate"
    )
    expected = [
        curve_fit(lambda t, rate, x=x: x * np.exp(-rate * t), times, seen, 0.5, ftol=1e-14)[0][0] for x in starts
    ]
    assert set(words(d.status)) == {"ok"}
    close(d.rate, expected, 1e-6)


def test_bifurcations_finds_the_hopf_point_of_the_normal_form():
    d = jaxepi.bifurcations(HOPF, along={"mu": (-1, 1)}, vary={"threshold": "0.1:0.7:5"})
    assert (d.n_events == 1).all() and set(words(d.kind[:, 0])) == {"hopf"}
    close(d.mu[:, 0], d.threshold)
    close(d.frequency[:, 0], 2)
    assert set(words(d.criticality[:, 0])) == {"supercritical"}


def test_cycles_finds_the_circle_of_the_normal_form():
    d = jaxepi.cycles(HOPF, vary={"mu": "0.2:1:5"})
    close(d.period, np.pi, 1e-7)
    close(d.x_max, np.sqrt(d.mu), 1e-6)
    close(d.multiplier_real.sel(mode=1), np.exp(-2 * np.pi * d.mu), 1e-5)
