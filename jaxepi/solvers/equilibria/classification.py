"""The spectrum and the number of unstable roots of each equilibrium."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import spectra
from jaxepi.numerics.lanes import hold
from jaxepi.numerics.linalg import UNROLLED
from jaxepi.numerics.round_off import with_round_off
from jaxepi.solvers.equilibria.steady_states import Locate, linearise, over_equilibria

# A verdict is the number of unstable roots, or one of these.
ABSENT, DOUBTFUL, BROKEN = -1, -2, -3


@dataclass(frozen=True)
class Classify(Kernel):
    """A verdict on each of `judged` and `reported`, and for the latter the values asked for."""

    system: System
    reported: tuple[str, ...]
    judged: tuple[str, ...]
    quantities: tuple[str, ...]
    derivatives: tuple[tuple[str, str], ...]
    thresholds: tuple[str, ...]
    spectrum: bool
    specialised = True

    @property
    def tiling(self) -> tuple[int, int]:
        return (1024, 64) if self.system.model.equilibria else (64, 16)

    def __call__(self, p: Parameters, roots: Any, shared: None) -> dict[str, Any]:
        system = self.system
        reports = over_equilibria(system, roots, lambda locate: self._describe(locate, p, True), self.reported)
        if self.judged:
            reports += over_equilibria(system, roots, lambda locate: self._describe(locate, p, False), self.judged)
        thresholds = {
            name: system.evaluate(system.model.thresholds[name].function, None, p) for name in self.thresholds
        }
        return {"reports": reports, "thresholds": thresholds}

    def _describe(self, locate: Locate, p: Parameters, in_full: bool) -> dict[str, Any]:
        system, small = self.system, len(self.system.states) <= UNROLLED

        z, margin = locate(p)
        exists = (margin > 0) & system.contains(z)
        count, sure = 0, False
        values: dict[str, Any] = {}
        if small:
            matrix = hold(linearise(system, z, p))
            count, sure = spectra.count_unstable(matrix, system.is_map)
        if small and in_full and self.spectrum:
            coefficients = hold(spectra.characteristic(matrix))
            roots = spectra.polynomial_roots(coefficients)
            sure &= spectra.are_accurate(roots, coefficients, hold(spectra.characteristic(matrix, signed=False)))
            real, imaginary = zip(*spectra.ordered(roots, system.is_map), strict=True)
            values.update(eigenvalue_real=real, eigenvalue_imag=imaginary)
        if in_full:
            observed = dict(zip(system.quantities, system.observe(z, p), strict=True))
            values.update({name: observed[name] for name in self.quantities})
            values.update(self._derivatives(locate, p))
        verdict = jnp.where(exists, jnp.where(sure, count, DOUBTFUL), ABSENT)
        on_edge = (margin != 0) & (jnp.abs(margin) < float(jnp.finfo(margin.dtype).eps) ** 0.6)
        verdict = jnp.where(on_edge, DOUBTFUL, verdict)
        blank = hold(jnp.where(exists, jnp.ones_like(margin), jnp.nan))
        return {"verdict": verdict.astype(jnp.int8), **jax.tree.map(lambda x: x * blank, values)}

    def _derivatives(self, locate: Locate, p: Parameters) -> dict[str, Any]:
        def observe(name: str, value: Any) -> dict[str, Any]:
            moved = {**p, name: value}
            return dict(zip(self.system.quantities, self.system.observe(locate(moved)[0], moved), strict=True))

        slopes = {
            name: jax.jvp(lambda x, name=name: observe(name, x), (p[name],), (jnp.ones_like(p[name]),))[1]
            for name in dict.fromkeys(name for _, name in self.derivatives)
        }
        return {f"d{quantity}_d{name}": slopes[name][quantity] for quantity, name in self.derivatives}


@dataclass(frozen=True)
class Jacobians(Kernel):
    """The careful look at each equilibrium: whether it exists, its Jacobian, and the round-off in each entry."""

    system: System

    def __call__(self, p: Parameters, roots: Any, shared: None) -> list[Any]:
        def describe(locate: Locate) -> Any:
            def decisive(p: Parameters) -> Any:
                z, margin = locate(p)
                return z, margin, linearise(self.system, z, p)

            (z, margin, matrix), (_, margin_error, errors) = with_round_off(decisive, p)
            return (margin > margin_error) & self.system.contains(z), jnp.array(matrix), jnp.array(errors)

        return over_equilibria(self.system, roots, describe)
