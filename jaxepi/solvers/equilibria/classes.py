"""From the verdict on each equilibrium to its class and the cell's regime, by one rule for kernels and the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.categories import Regime, Stability
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.equilibria.classification import NoCount
from jaxepi.solvers.equilibria.statics import Statics

_BYTE = np.int8
"""The type of a code, which keeps a kernel's results narrow."""


@dataclass(frozen=True)
class StabilityRequest:
    system: System
    reported: tuple[str, ...]
    judged: tuple[str, ...]
    """Equilibria that are wanted only for the regime."""
    statics: Statics
    thresholds: tuple[str, ...]
    kept: tuple[str, ...]
    """Among `VERDICT_VARIABLES`."""

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.reported, *self.judged)

    @property
    def needs_eigenvalues(self) -> bool:
        return any(name in self.kept for name in ("oscillatory", "eigenvalue_real", "eigenvalue_imag"))


VERDICT_VARIABLES = ("regime", "exists", "stability", "n_unstable", "oscillatory", "eigenvalue_real", "eigenvalue_imag")
"""Those of a result that follow from the eigenvalues."""


class Judged(NamedTuple):
    """One equilibrium, of a kernel's cell or of each cell on the host."""

    n_unstable: Int[AnyArray, "*cell"]
    """Or a `NoCount`."""
    marginal: Bool[AnyArray, "*cell"]
    steerable: Bool[AnyArray, "*cell"]
    real: Float[AnyArray, "*cell mode"]
    imaginary: Float[AnyArray, "*cell mode"]


def verdict_variables(request: StabilityRequest, equilibria: Sequence[Judged]) -> dict[str, AnyArray]:
    """Those that are kept, from the equilibria in the order of the request's names."""
    system, xp, shown = request.system, namespace(equilibria[0].n_unstable), equilibria[: len(request.reported)]

    def is_hyperbolic(one: Judged) -> AnyArray:
        return (one.n_unstable >= 0) & ~one.marginal

    def repels(one: Judged) -> AnyArray:
        return (one.n_unstable > len(system.jumps)) | ~one.steerable

    def stability(one: Judged) -> AnyArray:
        loose = xp.where(one.n_unstable < len(system.jumps), _BYTE(Stability.INDETERMINATE), _BYTE(Stability.STABLE))
        otherwise = one.marginal * _BYTE(Stability.MARGINAL)
        return xp.where(is_hyperbolic(one), xp.where(repels(one), _BYTE(Stability.UNSTABLE), loose), otherwise)

    def regime() -> AnyArray:
        code = _BYTE(Regime.NONE)
        for name, one in zip(request.names, equilibria, strict=True):
            own = _BYTE(len(Regime) + system.equilibrium_names.index(name))
            with_it = xp.where(code == Regime.NONE, own, _BYTE(Regime.MULTIPLE))
            code = xp.where(is_hyperbolic(one) & ~repels(one), with_it, code)
        return code

    of_each: dict[str, Callable[[Judged], AnyArray]] = {
        "exists": lambda one: one.n_unstable != NoCount.ABSENT,
        "stability": stability,
        "n_unstable": lambda one: xp.where(one.n_unstable < 0, np.float32(np.nan), one.n_unstable.astype("float32")),
        "oscillatory": lambda one: (one.imaginary > 0).any(axis=-1),
        "eigenvalue_real": lambda one: one.real,
        "eigenvalue_imag": lambda one: one.imaginary,
    }
    axis = np.ndim(equilibria[0].n_unstable)
    return {
        name: regime() if name == "regime" else xp.stack([of_each[name](one) for one in shown], axis)
        for name in request.kept
    }
