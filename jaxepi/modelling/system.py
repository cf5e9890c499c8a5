"""A model made ready for kernels: its equations, with the sizes of its states and the totals that it conserves."""

import hashlib
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxepi.modelling.equations import Equations, Point
from jaxepi.modelling.magnitudes import magnitudes
from jaxepi.modelling.model import DISEASE_FREE, Model, numbered
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.probing import FAR_BELOW, Probe
from jaxepi.modelling.structure import Structure, find_structure, has_one_disease_free_state
from jaxepi.modelling.totals import Total, balanced, null_space
from jaxepi.numerics import GOLDEN, Scalar, Vector
from jaxepi.numerics.batching.lanes import every, total
from jaxepi.numerics.batching.vectors import is_packed
from jaxepi.numerics.linalg.elimination import solve_array

_MOST_DISEASE_FREE = 8
"""The disease-free equilibria that a model with several gets names for."""
_FINEST_UNIT = 1e-2
"""Of a state's range."""


class System(Equations):
    """Two systems are equal when they compute the same, so a kernel compiled for one serves the other."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.rate, self.ranges = magnitudes(Probe(self))
        self.scales = tuple(abs(x) or size for x, size in zip(self.defaults.tolist(), self.ranges, strict=True))
        """Each state's usual size: its initial value, or its range if it starts at 0."""
        # A jump variable that only scales itself, like consumption, could rest at 0, against transversality.
        self.domains = tuple(
            replace(domain, low=0.0, has_low=False)
            if k in self.jumps and domain.contains(0.0) and self.defaults[k] > 0 and self.proportional[k]
            else domain
            for k, domain in enumerate(self.domains)
        )
        self.equilibrium_names = model.equilibrium_names
        if (
            model.infected
            and not model.equilibria
            and not has_one_disease_free_state(Probe(self), np.array(self.ranges))
        ):
            self.equilibrium_names += tuple(numbered(DISEASE_FREE, min(model.max_equilibria, _MOST_DISEASE_FREE))[1:])
        # Switches and structure are judged at points round the defaults, and kernels are built on the verdicts.
        values = b"".join(np.asarray(x, float).tobytes() for x in (self.defaults, *model.defaults.values()))
        domains = [entry.interval for entry in model.parameters.values()]
        declared = values + repr((domains, self.clocks)).encode()
        self._declared = (self.fingerprint, hashlib.sha256(declared).hexdigest())
        self._structures: dict[bytes, Structure] = {}
        """By request. Copies share it."""
        self._request: tuple[Parameters, frozenset[str]] = ({}, frozenset(model.parameters))
        """The values that are fixed, and the parameters that are free."""

    def for_model(self, model: Model) -> Self:
        """A copy for one request, which calls the functions of this equal model. Its own may since have changed."""
        model.dimensions = self.model.dimensions
        # It is traced once for all copies.
        return self._replace(model=model, traced=self.traced)

    def specialised(self, fixed: Parameters, free: Collection[str]) -> Self:
        """A copy for a request whose fixed values, such as no deaths, may conserve a further total."""
        if self.model.equilibria:
            # Closed forms hold for all values, so only a term that is switched off can add to their structure.
            free = {*free, *(name for name, value in fixed.items() if np.count_nonzero(value))}
        return self._replace("structure", "_identity", _request=(dict(fixed), frozenset(free)))

    @cached_property
    def structure(self) -> Structure:
        fixed, free = self._request
        held = {name: np.asarray(x, float).tobytes() for name, x in fixed.items() if name not in free}
        key = hashlib.sha256(repr((held, sorted(free))).encode()).digest()
        if key not in self._structures:
            self._structures[key] = find_structure(
                Probe(self), np.array(self.scales), np.array(self.ranges), fixed, free
            )
        return self._structures[key]

    @property
    def totals(self) -> tuple[Total, ...]:
        return self.structure.totals

    @property
    def counters(self) -> tuple[int, ...]:
        return self.structure.counters

    def has_weights_in(self, names: Collection[str]) -> bool:
        """Whether the weights of any total depend on these parameters."""
        if all(each.weights for each in self.totals):
            return False
        probe = Probe(self)
        points = probe.points(FAR_BELOW * np.array(self.scales), np.array(self.ranges), 3 * len(self.states) + 8, 5)
        base = probe.calibration({}, self.model.parameters, 0)
        sampled = [probe.residuals(points, p) for p in (base, probe.calibration(base, names, 1))]
        values, bounds = map(np.concatenate, zip(*sampled, strict=True))
        return not all(
            null_space(balanced(values[:, x.members], bounds[:, x.members])[0])[1].any() for x in self.totals
        )

    @cached_property
    def _identity(self) -> str:
        """All that a kernel may read of the system."""
        return repr((self._declared, self.structure))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and other._identity == self._identity

    def __repr__(self) -> str:
        return f"System{self._identity}"

    @property
    def positive(self) -> tuple[bool, ...]:
        """For each state, whether its domain keeps it above 0."""
        return tuple(domain.low == 0 and not domain.has_low for domain in self.domains)

    @property
    def never_negative(self) -> Bool[np.ndarray, " state"]:
        return np.array([domain.low == 0 for domain in self.domains])

    @property
    def is_disease_free(self) -> Bool[np.ndarray, " equilibrium"]:
        """By its name."""
        return np.char.startswith(self.equilibrium_names, DISEASE_FREE)

    def contains(self, z: Point) -> Scalar:
        """`z` has the states first, and may be NumPy's."""
        inside = [domain.contains(x) for domain, x in zip(self.domains, z, strict=True)]
        return np.logical_and.reduce(inside) if isinstance(z, np.ndarray) else every(inside)

    def nearly_contains(self, z: Point, slack: Scalar) -> Scalar:
        """`contains` for a computed path, which may pass a bound, or touch an open one, by its own relative error."""
        inside = []
        for sign, ends in (
            (1, [(domain.low, domain.has_low) for domain in self.domains]),
            (-1, [(-domain.high, domain.has_high) for domain in self.domains]),
        ):
            bounds = [end for end, _ in ends]
            units = [abs(end) or scale * closed for (end, closed), scale in zip(ends, self.scales, strict=True)]
            if is_packed(z, len(self.states)):
                limits = jnp.asarray(bounds) - slack * jnp.asarray(np.nan_to_num(units, posinf=0.0))
                inside.append(jnp.all((sign * z[0] > limits) | np.isinf(bounds)))
            else:
                triples = zip(z, bounds, units, strict=True)
                inside += [sign * x > bound - slack * unit for x, bound, unit in triples if np.isfinite(bound)]
        return every(inside)

    @property
    def units(self) -> np.ndarray:
        """In which distances between equilibria are measured: one seed in a million is too fine a unit for that."""
        return np.maximum(self.scales, _FINEST_UNIT * np.array(self.ranges))

    def restoring_rates(self, count: int) -> np.ndarray:
        """Rates of decay of the model's own order, no two alike and none a round number."""
        shares = 0.5 + 0.45 * (np.arange(1, count + 1) * GOLDEN % 1)
        return shares if self.time_domain.is_discrete else shares * self.rate

    @property
    def n_conserved(self) -> int:
        """How many eigenvalues are neutral in every cell: one for each total and each counter."""
        return len(self.totals) + len(self.counters)

    def level_gaps(self, z: Point, p: Parameters) -> list[Scalar]:
        """By how much each total, then each counter, differs from its initial value."""
        if not self.n_conserved:
            return []
        now, start = self.like((), self.named(z)), self.initial(p)
        gaps = [
            total(w * now[k] - w * start[k] for w, k in zip(self._weights(each, p), each.members, strict=True))
            for each in self.totals
        ]
        return [*gaps, *(now[k] - start[k] for k in self.counters)]

    def restored(self, z: Point, p: Parameters) -> Point:
        """`advance`, with every total drawn back to its initial value, and the counters held there.

        On that level nothing else changes. So its equilibria and cycles are those of the level alone, they are
        isolated, and each neutral eigenvalue has moved to minus a `restoring_rates` (Brauer's deflation).
        """
        if not self.n_conserved:
            return self.advance(z, p)
        named = self.named(z)
        result, now = list(self.like((), self.advance(named, p))), self.like((), named)
        for k in self.counters:
            result[k] = self.time_domain.at_rest(now[k])
        leaders = [*(each.members[0] for each in self.totals), *self.counters]
        for k, rate, gap in zip(leaders, self.restoring_rates(len(leaders)), self.level_gaps(named, p), strict=True):
            result[k] = result[k] - float(rate) * gap
        return self.like(z, self.named(result))

    def restored_residual(self, z: Point, p: Parameters) -> Point:
        """Zero at an equilibrium on the level of the initial values."""
        named = self.named(z)
        result = self.restored(named, p)
        return self.like(z, {name: self.time_domain.residual(x, named[name]) for name, x in result.items()})

    def with_counters(self, z: tuple[Scalar, ...], p: Parameters) -> tuple[Scalar, ...]:
        """An equilibrium as it is reported, with infinity for a counter that still grows there."""
        if not self.counters:
            return z
        rates = self.residual(z, p)
        return tuple(
            jnp.where(rates[k] == 0, x, jnp.sign(rates[k]) * jnp.inf) if k in self.counters else x
            for k, x in enumerate(z)
        )

    def observe_periodic(self, z: Point, p: Parameters) -> Point:
        """`observe` on a cycle, where a counter has no one value."""
        if not self.counters:
            return self.observe(z, p)
        states = self.like((), self.named(z))
        return self.like(
            z, self.observe(self.named([jnp.nan * x if k in self.counters else x for k, x in enumerate(states)]), p)
        )

    def _weights(self, conserved: Total, p: Parameters) -> Vector:
        if conserved.weights:
            return conserved.weights
        samples = jax.vmap(lambda z: self.residual(z, p))(jnp.asarray(conserved.witnesses))[:, conserved.members]
        samples = samples / jnp.max(jnp.abs(samples), axis=1, keepdims=True)
        return [1.0, *solve_array(samples[:, 1:], -samples[:, 0])]
