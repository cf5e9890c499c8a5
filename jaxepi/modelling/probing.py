"""Evaluating a model at seeded states and calibrations, from which its sizes and structure are read."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.engine.compilation import Backend, executable
from jaxepi.engine.programs import Program, hasty_options
from jaxepi.modelling.equations import Equations
from jaxepi.modelling.model import Parameter
from jaxepi.modelling.namespace import Parameters, at_time, whole_parameter
from jaxepi.numerics.autodiff.round_off import with_round_off

SampledStates = Float[np.ndarray, "point state"]

_AT_ONCE = 64
"""Points in one call, so that one compiled program serves any number."""
_TIMES = (0.37, 13.7, 1370.3)
"""Of successive calibrations, if the equations depend on time."""
_INSIDE = (0.05, 0.95)
"""The part of a bounded domain that is sampled. At its ends the equations may be singular."""
_SMALLER = 0.6
"""The least factor on a default at which a parameter is drawn."""
_LARGER = 1.4
"""The greatest."""
FAR_BELOW = 1e-2
"""Of a state's usual size, the least at which it is sampled."""


class Probe:
    """The residual and its Jacobian on the CPU, compiled once for all equal models."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    def __hash__(self) -> int:
        return hash(self.equations.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Probe) and other.equations.fingerprint == self.equations.fingerprint

    def __repr__(self) -> str:
        return f"Probe({self.equations.fingerprint})"

    def residuals(self, points: SampledStates, p: Parameters) -> tuple[SampledStates, SampledStates]:
        """Their values, and bounds on their round-off."""
        padded = np.resize(points, (-(-len(points) // _AT_ONCE), _AT_ONCE, points.shape[1]))
        parts = [on_cpu(_bounded_residuals, self, part, p) for part in padded]
        values, bounds = (np.concatenate(each)[: len(points)] for each in zip(*parts, strict=True))
        return values, bounds

    def jacobian(self, z: Float[np.ndarray, " state"], p: Parameters) -> Float[np.ndarray, "state state"]:
        return on_cpu(_jacobian, self, z, p)

    def initial(self, varied: Parameters, fixed: Parameters, count: int) -> Float[np.ndarray, "cell state"]:
        """The initial values of cells. Two sizes of call serve for any number."""
        if not varied:
            return np.repeat(on_cpu(_initial, self, {}, fixed, np.zeros(1)), count, axis=0)
        size = _AT_ONCE if count <= _AT_ONCE**2 else _AT_ONCE**2 * 16
        parts = (np.arange(start, start + size) % count for start in range(0, count, size))
        own = [on_cpu(_initial, self, {name: x[at] for name, x in varied.items()}, fixed, at) for at in parts]
        return np.concatenate(own)[:count]

    def calibration(self, fixed: Parameters, free: Iterable[str], seed: int) -> Parameters:
        """The `fixed` values, with nothing special about the `free` ones, which may be elements of arrays."""
        model, random = self.equations.model, np.random.default_rng(seed)
        p = {**model.defaults, **fixed}
        for name in sorted(free):
            array, index = (name, ()) if name in model.parameters else model.element(name)
            entry = model.parameters[array]
            p[name] = _generic(entry, np.asarray(entry.default, float)[index], random)
        p = {name: np.asarray(whole_parameter(model, p, name, np), float) for name in model.parameters if name in p}
        return at_time(p, np.asarray(_TIMES[seed % len(_TIMES)])) if self.equations.depends_on_time else p

    def points(self, least: np.ndarray, most: np.ndarray, count: int, seed: int) -> SampledStates:
        """States inside their domains, with sizes spread evenly in logarithms. Signs are mostly the initial ones."""
        random, equations = np.random.default_rng(seed), self.equations
        points = least * (most / least) ** random.random((count, len(least)))
        points *= np.where(equations.defaults < 0, -1, 1)
        points[::4] *= random.choice([-1, 1], points[::4].shape)
        for column, domain in zip(points.T, equations.domains, strict=True):
            outside, share = ~domain.contains(column), random.uniform(*_INSIDE, count)
            if np.isfinite(domain.high - domain.low):
                column[outside] = (domain.low + share * (domain.high - domain.low))[outside]
            else:
                inside = domain.low + np.abs(column) if np.isfinite(domain.low) else domain.high - np.abs(column)
                column[outside] = inside[outside]
        return points


def _generic(entry: Parameter, value: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Near `value` and inside the domain, but neither 0 nor equal to anything else."""
    domain, shape = entry.interval, np.shape(value)
    size = np.where((value == 0) | np.isinf(value), min(1.0, domain.high - domain.low) / 4, value)
    drawn = size * random.uniform(_SMALLER, _LARGER, shape)
    for retry in (size * random.uniform(_SMALLER, 1, shape), size * random.uniform(1, _LARGER, shape), -drawn, value):
        drawn = np.where(domain.contains(drawn), drawn, retry)
    return drawn


def _bounded_residuals(probe: Probe, points: Float[Array, "point state"], p: Parameters) -> tuple[Array, Array]:
    return jax.vmap(lambda z: with_round_off(lambda arguments: probe.equations.residual(*arguments), (z, p)))(points)


def _initial(probe: Probe, varied: Parameters, fixed: Parameters, lanes: Array) -> Array:
    equations = probe.equations
    return jax.vmap(lambda own, _: equations.joined(equations.initial_by_name({**fixed, **own})))(varied, lanes)


def _jacobian(probe: Probe, z: Float[Array, " state"], p: Parameters) -> Array:
    return jax.jacfwd(probe.equations.residual)(z, p)


@dataclass(frozen=True)
class _Check(Program):
    """`function(subject, *arguments)`. It is kept like a kernel, and compiled for the few times that it runs."""

    function: Callable[..., PyTree] = field(repr=False)
    name: str
    subject: Hashable

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(self.subject, *arguments)

    def cpu_options(self) -> dict[str, str | int]:
        return hasty_options(super().cpu_options())


def _host() -> jax.Device:
    """JAX's default device, where JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_cpu(function: Callable[..., PyTree], subject: Hashable, *arguments: PyTree) -> PyTree:
    """`function(subject, *arguments)`, for a module's own function and a subject that is equal where it acts alike."""
    program, host = _Check(function, f"{function.__module__}.{function.__name__}", subject), _host()
    arguments = jax.tree.map(np.asarray, arguments)
    # A user may be tracing a function of the model just now.
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(host):
        return jax.tree.map(np.array, executable(program, arguments, Backend(host, host.platform))(*arguments))
