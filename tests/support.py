"""Helpers and small models that several test files share."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxepi
from jaxepi.engine import compilation

ROOT = Path(__file__).parents[1]
MODELS = ("predator_prey", "altruism", "altruism_growth", "asymptomatic", "feedback")
THRESHOLD = 1 - 1 / 2.49
JAXEPI = [sys.executable, "-m", "jaxepi"]


def words(array):
    return jaxepi.words(array).values.tolist()


def roots(result):
    return (result.eigenvalue_real + 1j * result.eigenvalue_imag).values


def close(ours, expected, rtol=1e-9, atol=0.0):
    """NaN is close to nothing, and nothing is compared in an empty array."""
    assert np.size(ours) and np.size(expected)
    np.testing.assert_allclose(ours, expected, rtol=rtol, atol=atol, equal_nan=False)


def close_with_gaps(ours, expected, rtol=1e-9, atol=0.0):
    """Both are NaN in the same places, and close in the others, of which there are some."""
    assert not np.isnan(np.asarray(expected)).all()
    np.testing.assert_allclose(ours, expected, rtol=rtol, atol=atol, equal_nan=True)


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


def mismatch(ours, theirs):
    """The greatest distance between two spectra, once their roots are paired."""
    distances = np.abs(ours[:, None] - theirs[None])
    return distances[linear_sum_assignment(distances)].max()


def lowered_for_cuda(program, arguments):
    traced = compilation.trace(compilation.Signature.of(program, arguments), "gpu")
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def assert_plain_cuda(programs):
    for program, arguments in programs.values():
        with jax.enable_x64(True):
            text = lowered_for_cuda(program, arguments)
        # Only the flags that are reduced across lanes have a barrier.
        faults = re.findall(r"(?m)custom_call @\w+|callback|optimization_barrier(?!.*xi1>$)", text)
        assert not faults, type(program.kernel)


def slow_unless(is_quick, cases):
    """Parameters for a test, of which the quick suite runs only some. A case is a tuple, or a single value."""
    tuples = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=() if is_quick(*case) else pytest.mark.slow) for case in tuples]
