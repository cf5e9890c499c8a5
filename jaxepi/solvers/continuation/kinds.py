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
from jaxepi.solvers.continuation.indicators import Indicator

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
    """The eigenvalue in the upper half-plane that lies nearest the boundary of stability. NaN if all are real."""
    eigenvalues = field.eigenvalues()
    xp = namespace(eigenvalues)
    distance = xp.where(eigenvalues.imag > 0, abs(time_domain.growth(eigenvalues)), np.inf)
    nearest = xp.take_along_axis(eigenvalues, distance.argmin(axis=1)[:, None], axis=1)[:, 0]
    return xp.where(xp.isfinite(distance.min(axis=1)), nearest, np.nan)


def _graded(value: AnyArray, error: AnyArray, stable_sign: int) -> tuple[AnyArray, AnyArray]:
    xp, degenerate = namespace(value), ~(abs(value) > error)
    side = xp.where(value * stable_sign > 0, Criticality.SUPERCRITICAL, Criticality.SUBCRITICAL)
    return xp.where(degenerate, 0.0, value), xp.where(degenerate, Criticality.DEGENERATE, side)


def _at_zero_eigenvalue(field: Expansion, time_domain: TimeDomain) -> Naming:
    crossing, no_quadratic = normal_forms.at_zero_eigenvalue(field, time_domain)
    xp = namespace(crossing)
    kind, unknown = xp.where(crossing, Kind.TRANSCRITICAL, Kind.FOLD), xp.full(len(crossing), np.nan)
    return Naming(kind, unknown, unknown, xp.where(no_quadratic, Criticality.DEGENERATE, Criticality.NONE))


def _at_flip(field: Expansion, time_domain: TimeDomain) -> Naming:
    xp, count = namespace(field.first), len(field.first)
    return Naming(xp.full(count, int(Kind.FLIP)), xp.full(count, np.pi), *_graded(*normal_forms.flip(field), 1))


def _at_pair(field: Expansion, time_domain: TimeDomain) -> Naming:
    xp, eigenvalue = namespace(field.first), critical_pair(field, time_domain)
    lyapunov, criticality = _graded(*normal_forms.lyapunov(field, eigenvalue, time_domain), -1)
    if time_domain.is_discrete:
        # At a strong resonance the coefficient does not decide what is born.
        resonant = xp.minimum(abs(eigenvalue**3 - 1), abs(eigenvalue**4 - 1)) < _RESONANT
        criticality = xp.where(resonant, Criticality.DEGENERATE, criticality)
    kind, frequency = Kind.NEIMARK_SACKER if time_domain.is_discrete else Kind.HOPF, time_domain.frequency(eigenvalue)
    crosses = abs(time_domain.growth(eigenvalue)) <= _ON_BOUNDARY * eigenvalue.imag
    own, none = (kind, frequency, lyapunov, criticality), (Kind.NONE, np.nan, np.nan, Criticality.NONE)
    return Naming._make(xp.where(crosses, *pair) for pair in zip(own, none, strict=True))


NAMERS: dict[Indicator, Callable[[Expansion, TimeDomain], Naming]] = {
    Indicator.ZERO: _at_zero_eigenvalue,
    Indicator.PAIR: _at_pair,
    Indicator.FLIP: _at_flip,
}
