"""The kind of a bifurcation, and its coefficient, from the field's expansion where a test function vanishes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxepi.categories import Criticality, Kind
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.nonlinear import normal_forms
from jaxepi.numerics.nonlinear.normal_forms import Expansion
from jaxepi.numerics.time_domain import TimeDomain
from jaxepi.solvers.continuation.indicators import FLIP, PAIR, ZERO

_ON_BOUNDARY = 1e-6
"""A complex pair's growth over its frequency. A pair further off is no cause of the test's zero."""
_RESONANT = 1e-8
"""How near to 1 the third or fourth power of a multiplier must be."""


class Naming(NamedTuple):
    kind: Int[AnyArray, " event"]
    frequency: Float[AnyArray, " event"]
    lyapunov: Float[AnyArray, " event"]
    criticality: Int[AnyArray, " event"]


def critical_pair(field: Expansion, time_domain: TimeDomain) -> Complex[AnyArray, " event"]:
    """The complex root in the upper half-plane that lies nearest the boundary of stability. NaN if all are real."""
    roots = field.roots()
    xp = namespace(roots)
    distance = xp.where(roots.imag > 0, abs(time_domain.growth(roots)), np.inf)
    nearest = xp.take_along_axis(roots, distance.argmin(axis=1)[:, None], axis=1)[:, 0]
    return xp.where(xp.isfinite(distance.min(axis=1)), nearest, np.nan)


def _graded(value: AnyArray, error: AnyArray, stable_sign: int) -> tuple[AnyArray, AnyArray]:
    xp, degenerate = namespace(value), ~(abs(value) > error)
    side = xp.where(value * stable_sign > 0, Criticality.SUPERCRITICAL, Criticality.SUBCRITICAL)
    return xp.where(degenerate, 0.0, value), xp.where(degenerate, Criticality.DEGENERATE, side)


def _at_zero_root(field: Expansion, time_domain: TimeDomain) -> Naming:
    crossing, no_quadratic = normal_forms.at_zero_root(field, time_domain)
    xp = namespace(crossing)
    kind, unknown = xp.where(crossing, Kind.TRANSCRITICAL, Kind.FOLD), xp.full(len(crossing), np.nan)
    return Naming(kind, unknown, unknown, xp.where(no_quadratic, Criticality.DEGENERATE, Criticality.NONE))


def _at_flip(field: Expansion, time_domain: TimeDomain) -> Naming:
    xp, count = namespace(field.first), len(field.first)
    return Naming(xp.full(count, int(Kind.FLIP)), xp.full(count, np.pi), *_graded(*normal_forms.flip(field), 1))


def _at_pair(field: Expansion, time_domain: TimeDomain) -> Naming:
    xp, root = namespace(field.first), critical_pair(field, time_domain)
    lyapunov, criticality = _graded(*normal_forms.lyapunov(field, root, time_domain), -1)
    if time_domain.is_discrete:
        # At a strong resonance the coefficient does not decide what is born.
        resonant = xp.minimum(abs(root**3 - 1), abs(root**4 - 1)) < _RESONANT
        criticality = xp.where(resonant, Criticality.DEGENERATE, criticality)
    kind, frequency = (Kind.NEIMARK_SACKER, xp.angle(root)) if time_domain.is_discrete else (Kind.HOPF, root.imag)
    crosses = abs(time_domain.growth(root)) <= _ON_BOUNDARY * root.imag
    own, none = (kind, frequency, lyapunov, criticality), (Kind.NONE, np.nan, np.nan, Criticality.NONE)
    return Naming._make(xp.where(crosses, *pair) for pair in zip(own, none, strict=True))


NAMERS: dict[int, Callable[[Expansion, TimeDomain], Naming]] = {ZERO: _at_zero_root, PAIR: _at_pair, FLIP: _at_flip}
