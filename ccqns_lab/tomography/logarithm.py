"""The two logarithms of a Bloch map [A | t]. Each returns a generator 𝒢 of the same shape, (3, 4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccqns_lab.arrays import Floats

# A component closer to zero than this many standard errors bounds its decay from one side only.
_FADED = 4.0
_STEP = 1e-6
# Splits repeated eigenvalues, whose eigenvectors need not span the space.
_JITTER = 1e-11 * np.array([[1.0, 0.7, -0.3], [0.4, -0.9, 0.6], [0.8, 0.5, 0.2]])


@dataclass(frozen=True, eq=False)
class Generator:
    """A logarithm and its Jacobian, shape (12, 12).

    Attributes:
        lost: For each axis, from 0 to 1, how far it lies in a component that has no usable logarithm.
    """

    value: Floats
    jacobian: Floats
    lost: Floats


def rotation_vector(generator: Floats) -> Floats:
    """The axis times the angle of the rotation that 𝒢 holds."""
    return (generator[[2, 0, 1], [1, 2, 0]] - generator[[1, 2, 0], [2, 0, 1]]) / 2


def map_logarithm(affine: Floats, noise: float, expected: Floats) -> Generator:
    """The logarithm of the whole map, on the branch whose rotation vector is nearest to `expected`."""
    eigenvalues, vectors = np.linalg.eig(affine[:, :3] + _JITTER)
    size = np.abs(eigenvalues)
    # A negative eigenvalue belongs to a turn near π, where the decays about its axis cannot be told apart.
    lost = (size < _FADED * noise) | ((eigenvalues.imag == 0) & (eigenvalues.real < 0))
    if lost.any():
        eigenvalues = np.where(lost, np.maximum(size, noise), eigenvalues)
        affine = np.column_stack([((vectors * eigenvalues) @ np.linalg.inv(vectors)).real, affine[:, 3]])

    principal = _whole(affine, 0)
    winding = rotation_vector(_whole(affine, 1) - principal)
    turns = round(np.dot(winding, expected - rotation_vector(principal)) / (np.dot(winding, winding) + 1e-6))
    value, jacobian = _with_jacobian(lambda each: _whole(each, turns), affine)
    by_axes = (np.abs(vectors[:, lost]) ** 2).sum(axis=1)
    # Near a whole turn the eigenvalues are real, and no branch holds the rotation that was expected.
    if (gap := np.linalg.norm(missing := expected - rotation_vector(value))) > 1.5 * np.pi:
        by_axes += 1 - (missing / gap) ** 2
    return Generator(value, jacobian, np.minimum(by_axes, 1))


def axis_logarithm(affine: Floats, noise: float) -> Generator:
    """The logarithm of each V_α on its own, as in arXiv:2604.07682. Row α uses only row α of the map."""
    squared = (affine[:, :3] ** 2).sum(axis=1) - affine[:, 3] ** 2
    across = squared - np.diag(affine) ** 2
    lost = (squared < (_FADED * noise) ** 2) | ((across <= 0) & (np.diag(affine) < 0))
    size = np.sqrt(np.maximum(squared, noise**2))
    affine = np.where(lost[:, None], np.eye(3, 4) * size[:, None], affine)
    return Generator(*_with_jacobian(by_axis, affine), lost.astype(float))


def _whole(affine: Floats, turns: int) -> Floats:
    eigenvalues, vectors = np.linalg.eig(affine[..., :3] + _JITTER)
    logs = np.log(eigenvalues + 0j) + 2j * np.pi * turns * np.sign(eigenvalues.imag)
    # The offset is the generator's drift, integrated over the decay.
    slopes = np.divide(logs, eigenvalues - 1, out=np.ones_like(logs), where=np.abs(eigenvalues - 1) > 1e-9)
    inverse = np.linalg.inv(vectors)
    linear, drift = ((vectors * each[..., None, :]) @ inverse for each in (logs, slopes))
    return np.concatenate([linear, drift @ affine[..., 3:]], axis=-1).real


def by_axis(affine: Floats) -> Floats:
    """The value of `axis_logarithm` for maps without noise, shape (..., 3, 4)."""
    size = np.sqrt((affine[..., :3] ** 2).sum(axis=-1) - affine[..., 3] ** 2 + 0j)
    angle = np.arccos(np.diagonal(affine, axis1=-2, axis2=-1) / size)
    scaled = affine / (size * np.sinc(angle / np.pi))[..., None]
    return np.where(np.eye(3, 4, dtype=bool), np.log(size)[..., None], scaled).real


def _with_jacobian(logarithm: Callable[[Floats], Floats], affine: Floats) -> tuple[Floats, Floats]:
    step = _STEP * np.abs(affine).max()
    steps = step * np.eye(12).reshape(12, 3, 4)
    values = logarithm(affine + np.concatenate([np.zeros((1, 3, 4)), steps, -steps]))
    return values[0], (values[1:13] - values[13:]).reshape(12, 12).T / (2 * step)
