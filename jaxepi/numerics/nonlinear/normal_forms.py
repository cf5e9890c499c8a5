"""Normal-form coefficients from a field's derivatives, for stacks of points, in MatCont's conventions.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import materialise, namespace
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.linalg.quartics import closed_form_roots
from jaxepi.numerics.linalg.spectra import characteristic
from jaxepi.numerics.time_domain import TimeDomain

_ROUND_OFF = 1e-9
"""A coefficient this small beside the terms that make it up is zero."""
_LOCATED = 1e-7
"""How well a point with a zero eigenvalue is located. Terms this small beside the other nonlinear ones vanish there."""


class Higher(NamedTuple):
    """For directions u, v and w: the forms B(u, v) and C(u, v, w), and the change of J u with each parameter."""

    bilinear: Float[AnyArray, "point state"]
    trilinear: Float[AnyArray, "point state"]
    mixed: Float[AnyArray, "point state parameter"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    """A field and its derivatives, with each state measured in its own `units` so that norms mean something."""

    units: Float[AnyArray, "point state"]
    value: Float[AnyArray, "point state"]
    first: Float[AnyArray, "point state state"]
    by_parameter: Float[AnyArray, "point state parameter"]
    index: Int[AnyArray, " point"]
    higher: Callable[[AnyArray, AnyArray], Higher] = field(metadata={"static": True})
    """For the points with these `index`es, along three real directions each."""

    def bilinear(self, u: AnyArray, v: AnyArray) -> AnyArray:
        return self._form(u, v)

    def trilinear(self, u: AnyArray, v: AnyArray, w: AnyArray) -> AnyArray:
        return self._form(u, v, w)

    def _form(self, *vectors: AnyArray) -> AnyArray:
        """Complex vectors are split into their real and imaginary parts, in which the form is linear."""
        xp, factors, directions = namespace(self.first), [], []
        parts = [[(1, x.real), (1j, x.imag)] if xp.iscomplexobj(x) else [(1, x)] for x in vectors]
        for choice in itertools.product(*parts):
            factors.append(math.prod(factor for factor, _ in choice))
            directions.append(xp.stack([choice[k % len(choice)][1] for k in range(3)], axis=1))
        forms = self.higher(xp.tile(self.index, len(factors)), xp.concatenate(directions))[len(vectors) - 2]
        return sum(factor * form for factor, form in zip(factors, xp.split(forms, len(factors)), strict=True))

    def shifted(self, shift: AnyArray) -> AnyArray:
        xp = namespace(self.first)
        return xp.reshape(xp.asarray(shift), (-1, 1, 1)) * np.eye(self.first.shape[-1])[None] - self.first

    def eigenvalues(self) -> Complex[AnyArray, "point mode"]:
        return np.linalg.eigvals(self.first).astype(complex)

    def resolve(self, shift: AnyArray, vector: AnyArray) -> AnyArray:
        return (np.linalg.pinv(self.shifted(shift), rcond=0) @ vector[..., None])[..., 0]

    def null_vectors(self, eigenvalue: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The left (as a row) and right eigenvectors of `eigenvalue`, each of length 1."""
        left, _, right = np.linalg.svd(self.shifted(eigenvalue))
        return left[:, :, -1].conj(), right[:, -1].conj()

    def eigenvectors(self, eigenvalue: AnyArray) -> tuple[AnyArray, AnyArray]:
        """With <q, q> = 1 in the model's own coordinates, and <p, q> = 1."""
        left, right = self.null_vectors(eigenvalue)
        right = right / _length(right * self.units)[:, None]
        return left / (left * right).sum(axis=1, keepdims=True), right


class SmallExpansion(Expansion):
    """Of one point of up to four states, within a kernel. Cofactors stand in for LAPACK.

    Every column of the adjugate of a singular matrix is a right null vector, and every row a left one.
    """

    def eigenvalues(self) -> Complex[AnyArray, "point mode"]:
        eigenvalues = closed_form_roots(characteristic([list(row) for row in self.first[0]]))
        return jnp.stack([lax.complex(*eigenvalue) for eigenvalue in eigenvalues])[None]

    def resolve(self, shift: AnyArray, vector: AnyArray) -> AnyArray:
        matrix = self.shifted(shift)[0]
        inverse = _adjugate(matrix)
        return matmul(inverse, vector[0])[None] / jnp.sum(matrix[0] * inverse[:, 0])

    def null_vectors(self, eigenvalue: AnyArray) -> tuple[AnyArray, AnyArray]:
        def longest(vectors: Array) -> Array:
            lengths = _length(vectors)
            return (vectors[jnp.argmax(lengths)] / jnp.max(lengths))[None]

        adjugate = _adjugate(self.shifted(eigenvalue)[0])
        return longest(adjugate), longest(adjugate.T)


def _adjugate(matrix: Array) -> Array:
    entries, n = [list(row) for row in matrix], len(matrix)

    def cofactor(i: int, j: int) -> Scalar:
        minor = [row[:j] + row[j + 1 :] for row in entries[:i] + entries[i + 1 :]]
        # The last coefficient of the characteristic polynomial is the determinant of minus the matrix.
        return (-1) ** (i + j + n - 1) * characteristic(minor)[-1] if minor else jnp.ones_like(entries[0][0])

    return materialise(jnp.array([[cofactor(i, j) for i in range(n)] for j in range(n)]))


def _length(vectors: AnyArray) -> AnyArray:
    return (abs(vectors) ** 2).sum(axis=1) ** 0.5


def _project(left: AnyArray, terms: list[AnyArray]) -> tuple[AnyArray, AnyArray]:
    """Half the projected sum, and how large its round-off may be."""
    size = _length(left) * sum(map(_length, terms))
    return (left * sum(terms)).sum(axis=1) / 2, _ROUND_OFF * size


def lyapunov(expansion: Expansion, eigenvalue: AnyArray, time_domain: TimeDomain) -> tuple[AnyArray, AnyArray]:
    """The first Lyapunov coefficient at a Hopf or Neimark-Sacker point, not divided by the frequency, and its error."""
    left, q = expansion.eigenvectors(eigenvalue)
    mean = expansion.resolve(time_domain.neutral, expansion.bilinear(q, q.conj()))
    double = expansion.resolve(time_domain.of_product(eigenvalue, eigenvalue), expansion.bilinear(q, q))
    value, error = _project(
        left,
        [expansion.trilinear(q, q, q.conj()), 2 * expansion.bilinear(q, mean), expansion.bilinear(q.conj(), double)],
    )
    return time_domain.as_rate(value, eigenvalue).real, error


def flip(expansion: Expansion) -> tuple[AnyArray, AnyArray]:
    """The cubic coefficient at a flip, which is positive where the cycle of period 2 is stable, and its error."""
    left, q = expansion.eigenvectors(-1.0)
    return _project(
        left,
        [expansion.trilinear(q, q, q) / 3, expansion.bilinear(q, expansion.resolve(1.0, expansion.bilinear(q, q)))],
    )


def at_zero_eigenvalue(expansion: Expansion, time_domain: TimeDomain) -> tuple[AnyArray, AnyArray]:
    """Whether branches cross there rather than turn, and whether the quadratic term vanishes, as in a pitchfork."""
    left, right = expansion.null_vectors(time_domain.neutral)
    xp = namespace(right)
    terms = xp.dstack(expansion.higher(expansion.index, xp.stack([right] * 3, axis=1)))
    projected = abs((left[..., None] * terms).sum(axis=1))
    push = abs((left[..., None] * expansion.by_parameter).sum(axis=1)).max(axis=1)
    crossing = push <= _LOCATED * projected.sum(axis=1) + _ROUND_OFF * abs(expansion.by_parameter).max(axis=(1, 2))
    return crossing, projected[:, 0] <= _LOCATED * abs(terms).max(axis=(1, 2))
