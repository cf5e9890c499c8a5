"""Normal-form coefficients from a field's derivatives, for stacks of points, in MatCont's conventions.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5.
"""

from typing import NamedTuple

import numpy as np

_ROUND_OFF = 1e-9
"""A coefficient this small beside the terms that make it up is zero."""


class Expansion(NamedTuple):
    """A field and its derivatives, with each state measured in its own `units` so that norms mean something."""

    units: np.ndarray
    value: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    by_parameter: np.ndarray

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.einsum("eijk,ej,ek->ei", self.second, u, v)

    def trilinear(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.einsum("eijkl,ej,ek,el->ei", self.third, u, v, w)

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


def lyapunov(field: Expansion, root: np.ndarray, is_map: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first Lyapunov coefficient at a Hopf or Neimark-Sacker point, not divided by the frequency, and its error."""
    left, q = field.eigenvectors(root)
    mean = field.resolve(float(is_map), field.bilinear(q, q.conj()))
    double = field.resolve(root**2 if is_map else 2 * root, field.bilinear(q, q))
    value, error = _project(
        left, [field.trilinear(q, q, q.conj()), 2 * field.bilinear(q, mean), field.bilinear(q.conj(), double)]
    )
    return (value / root if is_map else value).real, error


def flip(field: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The cubic coefficient at a flip, which is positive where the cycle of period 2 is stable, and its error."""
    left, q = field.eigenvectors(-1.0)
    return _project(left, [field.trilinear(q, q, q) / 3, field.bilinear(q, field.resolve(1.0, field.bilinear(q, q)))])


def at_zero_root(field: Expansion, is_map: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whether branches cross there rather than turn, and whether the quadratic term vanishes, as in a pitchfork."""
    left, right = field.null_vectors(float(is_map))
    pushes = np.abs(np.einsum("ei,eik->ek", left, field.by_parameter)).max(axis=1)
    bend = np.abs((left * field.bilinear(right, right)).sum(axis=1))
    size = sum(
        np.abs(x).reshape(len(left), -1).max(axis=1) for x in (field.shifted(float(is_map)), field.second, field.third)
    )
    return pushes <= 1e-7 * np.minimum(
        size, 1e3 * np.abs(field.by_parameter).max(axis=(1, 2)) + 1e-2 * size
    ), bend <= 1e-7 * size
