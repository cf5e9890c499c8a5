"""Whether autodiff gives the derivatives of a model's functions, judged by finite differences at sampled points."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.modelling.namespace import at_time
from jaxepi.modelling.probing import UNOPTIMISED, Probe, on_cpu
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.jaxprs import unvouched_primitives

_POINTS, _TIME = 8, np.asarray(13.7)
_STEP, _AGREEMENT = 1e-4, 1e-3
"""Relative: the longer of two central differences, and how near they and autodiff must come."""
_SHORTER = 0.37
"""The shorter difference against the longer. It is no round number, so that both do not span whole steps of a grid."""
_BESIDE_OTHERS, _BESIDE_VALUE = 1e-6, 1e-9
"""A difference has no digits below these shares of its row's largest slope, and of its row's value."""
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
    if system.is_built_in:
        return None
    model, probe, scales, n = system.model, Probe(system), np.array(system.scales), len(system.states)
    p, names = at_time(probe.calibration({}, model.parameters, 0), _TIME), list(model.parameters)
    payoffs = {
        f"the {label} of {name}": function
        for name, objective in model.objectives.items()
        for label, function in (("payoff", objective.payoff), ("terminal value", objective.terminal))
        if function
    }
    rows = [
        *(f"the equation of {x}" for x in system.states),
        *system.quantities[n:],
        *payoffs,
    ]

    def stretched(shares: Float[AnyArray, " entry"], z: Float[AnyArray, " entry"]) -> Float[Array, " row"]:
        """An array parameter moves as a whole."""
        z, q = z * (1 + shares[:n]), p | {name: p[name] * (1 + x) for name, x in zip(names, shares[n:], strict=True)}
        payments = [system.evaluate(payoff, z, q) for payoff in payoffs.values()]
        return jnp.hstack([system.advance(z, q), system.observe(z, q)[n:], *payments])

    with jax.enable_x64(True):
        used = unvouched_primitives(jax.make_jaxpr(stretched)(np.zeros(n + len(names)), scales).jaxpr)
    if not (causes := [cause for operations, cause in _CAUSES if operations & used]):
        return None
    points = probe.points(0.5 * scales, 1.5 * scales, _POINTS, 4)

    def both(z: Float[AnyArray, " entry"]) -> tuple[Array, Array]:
        shifts = np.multiply.outer(_STEP * np.array([1, -1, _SHORTER, -_SHORTER]), np.eye(n + len(names)))
        return jax.jacfwd(stretched)(shifts[0, 0] * 0, z).T, jax.vmap(jax.vmap(lambda x: stretched(x, z)))(shifts)

    try:
        slopes, values = on_cpu(jax.jit(jax.vmap(both), compiler_options=UNOPTIMISED), points)
    except TypeError:
        # A rule for reverse mode alone, which the verb reports when it meets it.
        return None
    faults = _disagreements(slopes, values)
    if faults.max() < 2:
        return None
    column, row = np.unravel_index(faults.argmax(), faults.shape)
    return (
        f"In model {system.model.name!r}, autodiff disagrees with finite differences on how "
        f"{rows[row]} depends on {(*system.states, *names)[column]}, so what rests on "
        f"that derivative will be wrong. The likely cause: {causes[0]}."
    )


def _disagreements(
    slopes: Float[np.ndarray, "point entry row"], values: Float[np.ndarray, "point shift entry row"]
) -> Int[np.ndarray, "entry row"]:
    """At how many points each of autodiff's `slopes` is not what the differences of `values` give."""
    with np.errstate(invalid="ignore"):
        long = (values[:, 0] - values[:, 1]) / (2 * _STEP)
        short = (values[:, 2] - values[:, 3]) / (2 * _SHORTER * _STEP)
        size, miss = np.abs(short), np.abs(slopes - short)
        noise = _BESIDE_OTHERS * size.max(axis=1, keepdims=True) + _BESIDE_VALUE * np.abs(values[:, 0])
        return ((np.abs(long - short) <= _TRUSTED * miss) & (miss > _AGREEMENT * size + noise)).sum(axis=0)
