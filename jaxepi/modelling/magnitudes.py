"""How large a model's states and how fast its changes are, in whatever units it was written.

Everything here scales with those units, so a tolerance or a start that is built on it does not depend on them.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.modelling.probing import Probe
from jaxepi.modelling.structure import find_structure
from jaxepi.modelling.totals import populations

_NUDGE = 1e-3
"""Of a state's size: the move by which its effect on the dynamics is measured."""
_NO_EFFECT = 1e-14
"""Of the model's rate. A smaller change is round-off."""


class Magnitudes(NamedTuple):
    rate: float
    """Of the fastest change near the initial values."""
    ranges: tuple[float, ...]
    """For each state, the size at which it would change the dynamics: for one infective, that of the population."""


def magnitudes(probe: Probe) -> Magnitudes:
    equations = probe.equations
    p, start = probe.calibration({}, (), 0), equations.defaults
    matrix = _finite(probe.jacobian(start, p))
    rate = float(np.sqrt(np.abs(matrix * matrix.T).max())) or 1.0
    coupling = np.abs(matrix) / rate * (1 - np.eye(len(start)))
    widths = np.array([domain.high - domain.low for domain in equations.domains])
    sizes = _completed(np.where(start == 0, np.nan, np.abs(start)), coupling, widths)

    # The diagonal of a Jacobian has no unit but that of time. A state's range is what would change it by its own size.
    ranges = np.full(len(start), np.nan)
    for k, domain in enumerate(equations.domains):
        move = _NUDGE * min(sizes[k], widths[k])
        moved = start.copy()
        moved[k] += move if domain.contains(start[k] + move) else -move
        change = np.abs(_finite(np.diag(probe.jacobian(moved, p)) - np.diag(matrix))).max()
        if change > _NO_EFFECT * rate:
            ranges[k] = min(rate * move / change, widths[k])
    for _ in start:
        driven = (coupling * np.nan_to_num(ranges)).max(axis=1)
        ranges = np.where(np.isnan(ranges) & (driven > 0), np.fmin(driven, widths), ranges)
    ranges = np.maximum(np.where(np.isnan(ranges), sizes, ranges), np.abs(start))
    return Magnitudes(_rounded(rate), tuple(map(_rounded, _within_totals(probe, ranges))))


def _within_totals(probe: Probe, ranges: np.ndarray) -> np.ndarray:
    """No compartment outgrows its population, however little it changes the dynamics."""
    equations, capped = probe.equations, ranges.copy()
    scales = np.where(equations.defaults == 0, ranges, np.abs(equations.defaults))
    for members, weights in populations(find_structure(probe, scales, ranges, {}, ()).totals, equations.domains):
        if level := weights @ equations.defaults[members]:
            capped[members] = np.minimum(capped[members], level / weights)
    return capped


def _completed(sizes: np.ndarray, coupling: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A state that starts at 0 takes the size to which others drive it, or else that at which it drives them."""
    for _ in sizes:
        known = np.nan_to_num(sizes)
        driven = (coupling * known).max(axis=1)
        driving = (coupling / np.where(known > 0, known, np.inf)[:, None]).max(axis=0)
        found = np.where(driven > 0, driven, 1 / np.where(driving > 0, driving, np.nan))
        sizes = np.where(np.isnan(sizes), found, sizes)
    return np.where(np.isnan(sizes), np.where(np.isfinite(widths), widths, 1.0), sizes)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _rounded(value: float) -> float:
    """These numbers are compiled into kernels, which round-off should not tell apart."""
    return float(f"{value:.3g}")
