"""Whether autodiff gives the derivatives of a model's functions, judged by finite differences at sampled points."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.modelling.probing import Probe, on_cpu
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.jaxprs import unvouched_primitives

_POINTS = 8
"""The states at which derivatives are checked."""
_TIME = np.asarray(13.7)
"""At which they are. It is no round number, where a date might lie."""
_STEP = 1e-4
"""Relative: the longer of two central differences."""
_AGREEMENT = 1e-3
"""Relative: how near those and autodiff must come."""
_SHORTER = 0.37
"""The shorter difference against the longer. It is no round number, so that both do not span whole steps of a grid."""
_BESIDE_OTHERS = 1e-6
"""A difference has no digits below this share of its row's largest derivative."""
_BESIDE_VALUE = 1e-9
"""Nor below this share of its row's value."""
_TRUSTED = 0.3
"""The differences must lie this much nearer to each other than to autodiff. Across a switch they do not."""
_CAUSES = (
    (
        {"while", "scan"},
        "a loop that solves an equation, such as a bisection, has no derivative of its own. Use jaxepi.solve",
    ),
    ({"stop_gradient"}, "stop_gradient hides a dependence. Take it out"),
    ({"custom_jvp_call", "custom_vjp_call"}, "a custom derivative rule is wrong. Correct it"),
    ({"round", "floor", "ceil", "argmax", "argmin"}, "a value is rounded, or chosen from a grid. Use jaxepi.solve"),
)
"""Only these operations can make the two differ."""


@lru_cache(maxsize=64)
def derivative_fault(system: System) -> str | None:
    """A warning, if a derivative in a state or a parameter is wrong."""
    model, probe, scales = system.model, Probe(system), np.array(system.scales)
    p, entries = at_time(probe.calibration({}, model.parameters, 0), _TIME), (*system.states, *model.parameters)
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(partial(_stretched, system))(np.zeros(len(entries)), scales, p)
    if not (causes := [cause for operations, cause in _CAUSES if operations & unvouched_primitives(traced.jaxpr)]):
        return None
    try:
        derivatives, values = on_cpu(
            _derivatives_and_values, system, probe.points(0.5 * scales, 1.5 * scales, _POINTS, 4), p
        )
    except TypeError:
        # A rule for reverse mode alone, which the verb reports when it meets it.
        return None
    faults = _disagreements(derivatives, values)
    if faults.max() < 2:
        return None
    equations = (f"the equation of {x}" for x in system.states)
    rows = [*equations, *system.quantities[len(system.states) :], *_payoffs(system)]
    column, row = np.unravel_index(faults.argmax(), faults.shape)
    return (
        f"In model {system.model.name!r}, autodiff disagrees with finite differences on how "
        f"{rows[row]} depends on {entries[column]}, so what rests on "
        f"that derivative will be wrong. The likely cause: {causes[0]}."
    )


def _payoffs(system: System) -> dict[str, Callable[..., Scalar]]:
    return {
        f"the {label} of {name}": function
        for name, objective in system.model.objectives.items()
        for label, function in (("payoff", objective.payoff), ("terminal value", objective.terminal))
        if function
    }


def _stretched(
    system: System, shares: Float[AnyArray, " entry"], z: Float[AnyArray, " state"], p: Parameters
) -> Float[Array, " row"]:
    """The model's functions, with each state and parameter larger by its share. An array parameter moves as a whole."""
    n, names = len(system.states), system.model.parameters
    z, q = z * (1 + shares[:n]), {**p, **{name: p[name] * (1 + x) for name, x in zip(names, shares[n:], strict=True)}}
    payments = [system.evaluate(payoff, z, q) for payoff in _payoffs(system).values()]
    return jnp.hstack([system.advance(z, q), system.observe(z, q)[n:], *payments])


def _derivatives_and_values(system: System, points: Float[Array, "point state"], p: Parameters) -> tuple[Array, Array]:
    directions = np.eye(len(system.states) + len(system.model.parameters))
    shifts = np.multiply.outer(_STEP * np.array([1, -1, _SHORTER, -_SHORTER]), directions)

    def at_point(z: Float[Array, " state"]) -> tuple[Array, Array]:
        stretched = partial(_stretched, system, z=z, p=p)
        return jax.jacfwd(stretched)(np.zeros(len(directions))).T, jax.vmap(jax.vmap(stretched))(shifts)

    return jax.vmap(at_point)(points)


def _disagreements(
    derivatives: Float[np.ndarray, "point entry row"], values: Float[np.ndarray, "point shift entry row"]
) -> Int[np.ndarray, "entry row"]:
    """At how many points each of autodiff's `derivatives` is not what the differences of `values` give."""
    with np.errstate(invalid="ignore"):
        long = (values[:, 0] - values[:, 1]) / (2 * _STEP)
        short = (values[:, 2] - values[:, 3]) / (2 * _SHORTER * _STEP)
        size, miss = np.abs(short), np.abs(derivatives - short)
        noise = _BESIDE_OTHERS * size.max(axis=1, keepdims=True) + _BESIDE_VALUE * np.abs(values[:, 0])
        return ((np.abs(long - short) <= _TRUSTED * miss) & (miss > _AGREEMENT * size + noise)).sum(axis=0)
