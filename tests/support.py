"""Helpers and small models that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxepi

ROOT = Path(__file__).parents[1]
MODELS = ("predator_prey", "altruism", "altruism_growth", "asymptomatic", "feedback")
THRESHOLD = 1 - 1 / 2.49
JAXEPI = [sys.executable, "-m", "jaxepi"]


def words(array):
    return jaxepi.words(array).values.tolist()


def roots(result):
    return (result.eigenvalue_real + 1j * result.eigenvalue_imag).values


def close(ours, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(ours, expected, rtol=rtol, atol=atol)


def draw(count, seed=0, **ranges):
    random = np.random.default_rng(seed)
    return {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}


def each(points):
    return [dict(zip(points, values, strict=True)) for values in zip(*points.values(), strict=True)]


def command(*arguments, **options):
    return subprocess.run([*JAXEPI, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def logistic(t, lockdown, init_x=0.001, R0=2.49, r=6.0):
    """Eq 8 of Bosi et al., in a form that holds at the threshold too."""
    spread = r * R0 * (1 - lockdown)
    rate = spread - r
    with np.errstate(all="ignore"):
        elapsed = np.where(np.abs(rate) < 1e-12, t, -np.expm1(-rate * t) / rate)
        return 1 / (np.exp(-rate * t - np.log(init_x)) + spread * elapsed)


def brusselator_field(z, p):
    return {"x": p.a - (p.b + 1) * z.x + z.x**2 * z.y, "y": p.b * z.x - z.x**2 * z.y}


BRUSSELATOR = jaxepi.Model(
    name="brusselator", states={"x": 1.0, "y": 1.0}, parameters={"a": 1.0, "b": 2.0}, field=brusselator_field
)
BRUSSELATOR_FILE = """
import jaxepi

def field(z, p):
    return {"x": p.a - (p.b + 1) * z.x + z.x**2 * z.y, "y": p.b * z.x - z.x**2 * z.y}

model = jaxepi.Model(name="brusselator", states={"x": 1.0, "y": 1.0}, parameters={"a": 1.0, "b": 2.0}, field=field)
"""
LOGISTIC_MAP = jaxepi.Model(
    name="logistic",
    states={"x": 0.3},
    parameters={"r": 2.5},
    step=lambda z, p: {"x": p.r * z.x * (1 - z.x)},
    objectives={"total": jaxepi.Objective(lambda z, p: z.x, discount=lambda p: 0.9)},
)
