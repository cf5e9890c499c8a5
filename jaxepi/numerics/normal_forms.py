"""Normal-form coefficients from a field's derivatives, for stacks of points, in MatCont's conventions.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

_ROUND_OFF = 1e-9
"""A coefficient this small beside the terms that make it up is zero."""
_LOCATED = 1e-7
"""How well a point with a zero root is located. Terms this small beside the other nonlinear ones vanish there."""


class Higher(NamedTuple):
    """For directions u, v and w: the forms B(u, v) and C(u, v, w), and the change of J u with each parameter."""

    bilinear: Float[np.ndarray, "point state"]
    trilinear: Float[np.ndarray, "point state"]
    mixed: Float[np.ndarray, "point state parameter"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Expansion:
    """A field and its derivatives, with each state measured in its own `units` so that norms mean something."""

    units: Float[np.ndarray, "point state"]
    value: Float[np.ndarray, "point state"]
    first: Float[np.ndarray, "point state state"]
    by_parameter: Float[np.ndarray, "point state parameter"]
    index: Int[np.ndarray, " point"]
    higher: Callable[[np.ndarray, np.ndarray], Higher] = field(metadata={"static": True})
    """For the points with these `index`es, along three real directions each."""

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self._form(u, v)

    def trilinear(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._form(u, v, w)

    def _form(self, *vectors: np.ndarray) -> np.ndarray:
        """Complex vectors are split into their real and imaginary parts, in which the form is linear."""
        parts = [[(1, x.real), (1j, x.imag)] if np.iscomplexobj(x) else [(1, x)] for x in vectors]
        factors, directions = [], []
        for choice in itertools.product(*parts):
            factors.append(math.prod(factor for factor, _ in choice))
            directions.append(np.stack([choice[k % len(choice)][1] for k in range(3)], axis=1))
        forms = self.higher(np.tile(self.index, len(factors)), np.concatenate(directions))
        return np.tensordot(factors, forms[len(vectors) - 2].reshape(len(factors), *vectors[0].shape), 1)

    def shifted(self, shift: np.ndarray | float) -> np.ndarray:
        return np.reshape(shift, (-1, 1, 1)) * np.eye(self.first.shape[-1]) - self.first

    def resolve(self, shift: np.ndarray | float, vector: np.ndarray) -> np.ndarray:
        return (np.linalg.pinv(self.shifted(shift), rcond=0) @ vector[..., None])[..., 0]

    def null_vectors(self, root: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The left (as a row) and right eigenvectors of `root`, each of length 1."""
        left, _, right = np.linalg.svd(self.shifted(root))
        return left[:, :, -1].conj(), right[:, -1].conj()

    def eigenvectors(self, root: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """With <q, q> = 1 in the model's own coordinates, and <p, q> = 1."""
        left, right = self.null_vectors(root)
        right = right / np.linalg.norm(right * self.units, axis=1, keepdims=True)
        return left / (left * right).sum(axis=1, keepdims=True), right


def _project(left: np.ndarray, terms: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Half the projected sum, and how large its round-off may be."""
    size = np.linalg.norm(left, axis=1) * sum(np.linalg.norm(term, axis=1) for term in terms)
    return (left * sum(terms)).sum(axis=1) / 2, _ROUND_OFF * size


def lyapunov(expansion: Expansion, root: np.ndarray, is_map: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first Lyapunov coefficient at a Hopf or Neimark-Sacker point, not divided by the frequency, and its error."""
    left, q = expansion.eigenvectors(root)
    mean = expansion.resolve(float(is_map), expansion.bilinear(q, q.conj()))
    double = expansion.resolve(root**2 if is_map else 2 * root, expansion.bilinear(q, q))
    value, error = _project(
        left,
        [expansion.trilinear(q, q, q.conj()), 2 * expansion.bilinear(q, mean), expansion.bilinear(q.conj(), double)],
    )
    return (value / root if is_map else value).real, error


def flip(expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The cubic coefficient at a flip, which is positive where the cycle of period 2 is stable, and its error."""
    left, q = expansion.eigenvectors(-1.0)
    return _project(
        left,
        [expansion.trilinear(q, q, q) / 3, expansion.bilinear(q, expansion.resolve(1.0, expansion.bilinear(q, q)))],
    )


def at_zero_root(expansion: Expansion, is_map: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whether branches cross there rather than turn, and whether the quadratic term vanishes, as in a pitchfork."""
    left, right = expansion.null_vectors(float(is_map))
    second, third, mixed = expansion.higher(expansion.index, np.stack([right] * 3, axis=1))
    terms = np.dstack([second, third, mixed])
    projected = np.abs(np.einsum("ei,eik->ek", left, terms))
    push = np.abs(np.einsum("ei,eik->ek", left, expansion.by_parameter)).max(axis=1)
    crossing = push <= _LOCATED * projected.sum(axis=1) + _ROUND_OFF * np.abs(expansion.by_parameter).max(axis=(1, 2))
    return crossing, projected[:, 0] <= _LOCATED * np.abs(terms).max(axis=(1, 2))
