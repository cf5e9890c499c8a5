"""The quickest way to a stability map: one kernel from closed forms to verdicts, for up to four states."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import spectra
from jaxepi.numerics.lanes import hold
from jaxepi.numerics.linalg import UNROLLED, jacobian
from jaxepi.solvers.equilibria.classification import ABSENT, DOUBTFUL
from jaxepi.solvers.equilibria.statics import Locate, Statics


def is_small_and_closed(system: System) -> bool:
    return bool(system.model.equilibria) and len(system.states) <= UNROLLED and not system.model.dimensions.labels


@dataclass(frozen=True)
class ClosedSpectra(Kernel):
    """A verdict on each of `reported` and `judged`, and for the former the values asked for."""

    system: System
    reported: tuple[str, ...]
    judged: tuple[str, ...]
    statics: Statics
    thresholds: tuple[str, ...]
    spectrum: bool
    specialised = True

    @property
    def tiling(self) -> tuple[int, int]:
        return 1024, 64

    def __call__(self, p: Parameters, data: None, shared: None) -> dict[str, Any]:
        names = (*self.reported, *self.judged)
        return {
            "reports": [self._describe(partial(self.system.closed_form, x), p, x in self.reported) for x in names],
            "thresholds": {name: self.system.threshold(name, p) for name in self.thresholds},
        }

    def _describe(self, locate: Locate, p: Parameters, in_full: bool) -> dict[str, Any]:
        system = self.system
        z, margin = locate(p)
        exists = (margin > 0) & system.contains(z)
        matrix = hold(jacobian(lambda z: system.advance(z, p), z))
        count, sure = spectra.count_unstable(matrix, system.is_map)
        # The published models meet the rank condition wherever their count is right.
        if system.jumps and system.predetermined and not system.is_built_in:
            evident = (count == 1) & spectra.is_evidently_steerable(matrix, system.jumps, system.is_map)
            sure &= (count == 0) | (count > len(system.jumps)) | evident
        values: dict[str, Any] = self.statics.of(system, locate, p, z) if in_full else {}
        if in_full and self.spectrum:
            coefficients = hold(spectra.characteristic(matrix))
            roots = spectra.closed_form_roots(coefficients)
            sure &= spectra.are_accurate(roots, coefficients, hold(spectra.characteristic(matrix, signed=False)))
            real, imaginary = zip(*spectra.ordered(roots, system.is_map), strict=True)
            values.update(eigenvalue_real=real, eigenvalue_imag=imaginary)
        verdict = jnp.where(exists, jnp.where(sure, count, DOUBTFUL), ABSENT)
        on_edge = (margin != 0) & (jnp.abs(margin) < float(jnp.finfo(margin.dtype).eps) ** 0.6)
        verdict = jnp.where(on_edge, DOUBTFUL, verdict)
        blank = hold(jnp.where(exists, jnp.ones_like(margin), jnp.nan))
        return {"verdict": verdict.astype(jnp.int8), **jax.tree.map(lambda x: x * blank, values)}
