"""The quickest way to a stability map: one kernel from closed forms to verdicts, for up to four states."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.categories import Status
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.lanes import materialise, some
from jaxepi.numerics.linalg import spectra
from jaxepi.numerics.linalg.elimination import UNROLLED, jacobian
from jaxepi.solvers.equilibria.classes import Judged, StabilityRequest, verdict_variables
from jaxepi.solvers.equilibria.classification import NoCount
from jaxepi.solvers.equilibria.statics import Locate

_MARGIN_DIGITS = 0.6
"""A margin of existence that is 0 to this share of a float's digits may have its sign from round-off."""
_UNSTEERABLE = 64
"""In place of a count of 1 that fails the rank condition. A second value would have a loop of its own."""


def is_small_and_closed(system: System) -> bool:
    return bool(system.model.equilibria) and len(system.states) <= UNROLLED and not system.model.dimensions.labels


@dataclass(frozen=True)
class ClosedSpectra(Kernel):
    """The variables that are kept. The status is `pending` where round-off may have decided a verdict."""

    request: StabilityRequest
    rows: int = 0

    @property
    def specialised(self) -> bool:
        return True

    @property
    def one_function(self) -> bool:
        """With several equilibria it would take three times as long to compile."""
        return bool(self.rows) and len(self.request.names) == 1

    @property
    def crossed_rows(self) -> int:
        return self.rows

    @property
    def tiling(self) -> tuple[int, int]:
        """A call has a fee, and its results should fit the cache."""
        request = self.request
        is_light = not (request.needs_eigenvalues or request.statics.quantities or request.statics.derivatives)
        return 1024, 256 if is_light and self.rows else 64

    def __call__(self, p: Parameters, data: None, shared: None) -> dict[str, Array]:
        request, system = self.request, self.request.system
        equilibria, values = zip(
            *(self._describe(partial(system.closed_form, x), p, x in request.reported) for x in request.names),
            strict=True,
        )
        doubtful = some(one.n_unstable == NoCount.DOUBTFUL for one in equilibria)
        return {
            "status": jnp.where(doubtful, np.int8(Status.PENDING), np.int8(Status.OK)),
            **verdict_variables(request, equilibria),
            **jax.tree.map(lambda *each: jnp.stack(each), *values[: len(request.reported)]),
            **{name: system.threshold(name, p) for name in request.thresholds},
        }

    def _describe(self, locate: Locate, p: Parameters, in_full: bool) -> tuple[Judged, dict[str, Array]]:
        system = self.request.system
        z, margin = locate(p)
        exists = (margin > 0) & system.contains(z)
        matrix = materialise(jacobian(lambda z: system.advance(z, p), z))
        count, steerable, sure = spectra.blanchard_kahn(matrix, system.jumps, system.exogenous, system.time_domain)
        blank, real, imaginary = materialise(jnp.where(exists, jnp.ones_like(margin), jnp.nan)), None, None
        if in_full and self.request.needs_eigenvalues:
            spectrum, accurate = spectra.checked_eigenvalues(matrix, system.time_domain)
            spectrum, sure = materialise([(x * blank, y * blank) for x, y in spectrum]), sure & accurate
            real, imaginary = map(jnp.stack, zip(*spectrum, strict=True))
        verdict = jnp.where(
            exists, jnp.where(sure, jnp.where(steerable, count, _UNSTEERABLE), NoCount.DOUBTFUL), NoCount.ABSENT
        )
        on_edge = (margin != 0) & (jnp.abs(margin) < float(jnp.finfo(margin.dtype).eps) ** _MARGIN_DIGITS)
        verdict = materialise(jnp.where(on_edge, NoCount.DOUBTFUL, verdict).astype(jnp.int8))
        steerable = verdict != _UNSTEERABLE
        values = self.request.statics.of(system, locate, p, z) if in_full else {}
        judged = Judged(jnp.where(steerable, verdict, np.int8(1)), jnp.asarray(False), steerable, real, imaginary)
        return judged, materialise({name: x * blank for name, x in values.items()})
