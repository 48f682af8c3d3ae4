"""The twelve coefficients I_{α,γ} of a train, with their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import Logarithm
from ccqns_lab.estimators.bloch import BlochMap, Calibration, bloch_map, calibrate

CHANNELS = tuple(alpha + gamma for alpha in "xyz" for gamma in "1xyz")
"""The names αγ, in the order of `Coefficients.values.ravel()`."""

# The standard error of a coefficient that the data do not bound.
_WIDE = 3.0
# As a share of that variance. It keeps the covariance invertible when countless shots all agree.
_FINEST = 1e-12
_SAFE_ANGLE = 2.5
_FADED = (
    "The signal of {} has decayed into the shot noise or turned by a multiple of π, so the comb's error bars "
    "are wide. Use fewer repetitions."
)
_OVERTURNED = (
    "The qubit turns much further than expected under {}, so the rotation may be off by 2π. Check the drive "
    "amplitude, or use fewer repetitions."
)

# A component closer to zero than this many standard errors bounds its decay from one side only.
_FADED_SIGMAS = 4.0
_STEP = 1e-6
# Splits repeated eigenvalues, whose eigenvectors need not span the space.
_JITTER = 1e-11 * np.array([[1.0, 0.7, -0.3], [0.4, -0.9, 0.6], [0.8, 0.5, 0.2]])


def _from_generator() -> Floats:
    """Takes 𝒢 to I, both flattened: 𝒢[α,α] = I_{α,1}, 𝒢[α,1] = I_{α,α}, 𝒢[α,ξ] = Σ_γ ε_{γξα} I_{α,γ}."""
    matrix = np.zeros((3, 4, 3, 4))
    for alpha in range(3):
        second, third = (alpha + 1) % 3, (alpha + 2) % 3
        matrix[alpha, [0, 1 + alpha, 1 + second, 1 + third], alpha, [alpha, 3, third, second]] = 1, 1, 1, -1
    return matrix.reshape(12, 12)


FROM_GENERATOR = _from_generator()


@dataclass(frozen=True, eq=False)
class Coefficients:
    """I_{α,γ} of one sequence.

    Attributes:
        values: Shape (3, 4): α = x, y, z by γ = 1, x, y, z.
        covariance: Of `values.ravel()`, the calibration's share included.
        shared: Shape (12, 2). Two sequences covary by `one.shared @ other.shared.T`.
        known: Where the measured settings fix the value. Elsewhere it has a wide error bar.
        logarithm: The one that was used. It is `axis` if the settings do not give the whole map.
        doubt: Why the values are in doubt, if they are, with a place for the sequence's name.
    """

    sequence: PulseSequence
    values: Floats
    covariance: Floats
    shared: Floats
    known: np.ndarray
    logarithm: Logarithm
    doubt: str | None

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_about([self])

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(3, 4)

    def has(self, *channels: str) -> bool:
        return bool(self.known.ravel()[[CHANNELS.index(channel) for channel in channels]].all())


def coefficients(
    sequence: PulseSequence,
    measurements: Measurements,
    *,
    logarithm: Logarithm = "map",
    calibration: Calibration | None = None,
    expected_rotation: ArrayLike = (0.0, 0.0, 0.0),
) -> Coefficients:
    """Estimate the coefficients from whichever settings of this sequence were measured.

    Args:
        calibration: By default, that of the `reference` rows.
        expected_rotation: A rough rotation vector in the toggling frame. It picks the logarithm's branch.
    """
    if sequence.name not in measurements:
        raise InputError(f"The sequence {sequence.name!r} must have been measured, but has no rows.")
    bloch = bloch_map(sequence, measurements.grid(sequence.name), calibration or calibrate(measurements))
    return coefficients_of(sequence, bloch, logarithm, np.asarray(expected_rotation, dtype=float))


def coefficients_of(
    sequence: PulseSequence, bloch: BlochMap, logarithm: Logarithm, expected_rotation: Floats
) -> Coefficients:
    """The coefficients of a Bloch map that has been estimated already."""
    whole_rows = (bloch.known | bloch.assumed).all(axis=1)
    # With y pulses the xz block has a logarithm of its own, so the y row may be missing.
    if not whole_rows[:: 2 if sequence.drives_y_only else 1].all():
        logarithm = "axis"
    noise = max(float(np.linalg.norm(bloch.covariance_factor, axis=1).max()), 1e-9)
    if logarithm == "map":
        generator = map_logarithm(bloch.affine, noise, expected_rotation)
    else:
        generator = axis_logarithm(bloch.affine, noise)

    known = bloch.known & whole_rows[:, None]
    columns = np.append(generator.lost, 1) if logarithm == "map" else np.ones(4)
    unbounded = np.maximum(np.outer(generator.lost, columns), ~known).ravel()
    jacobian = FROM_GENERATOR @ generator.jacobian
    shared = jacobian @ bloch.shared
    covariance_factor = np.hstack(
        [jacobian @ bloch.covariance_factor, shared, FROM_GENERATOR * _WIDE * np.sqrt(unbounded + _FINEST)]
    )
    angle = float(np.linalg.norm(rotation_vector(generator.value) - expected_rotation))
    # The y component fades first, and often does while x and z still serve.
    faded = (generator.lost * whole_rows)[::2].max() > 0.5
    return Coefficients(
        sequence=sequence,
        values=(FROM_GENERATOR @ generator.value.ravel()).reshape(3, 4),
        covariance=covariance_factor @ covariance_factor.T,
        shared=shared,
        known=(np.abs(FROM_GENERATOR) @ known.ravel()).reshape(3, 4) > 0,
        logarithm=logarithm,
        doubt=_FADED if faded else _OVERTURNED if angle > _SAFE_ANGLE else None,
    )


def stack(measured: Sequence[Coefficients], channels: Sequence[str]) -> tuple[Floats, Floats]:
    """These channels of all the sequences as one vector, channel by channel, and its full covariance."""
    picked, count = [CHANNELS.index(channel) for channel in channels], len(measured)
    values = np.array([sequence.values.ravel()[picked] for sequence in measured]).T
    shared = np.array([sequence.shared[picked] for sequence in measured])
    covariance = np.einsum("iak,jbk->aibj", shared, shared)
    for index, sequence in enumerate(measured):
        covariance[:, index, :, index] = sequence.covariance[np.ix_(picked, picked)]
    return values.ravel(), covariance.reshape(len(picked) * count, -1)


def warnings_about(measured: Sequence[Coefficients]) -> tuple[str, ...]:
    """One warning for each kind of doubt, with the sequences that it concerns."""
    names: dict[str, list[str]] = {}
    for sequence in measured:
        if sequence.doubt:
            names.setdefault(sequence.doubt, []).append(sequence.sequence.name)
    return tuple(doubt.format(", ".join(concerned)) for doubt, concerned in names.items())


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
    lost = (size < _FADED_SIGMAS * noise) | ((eigenvalues.imag == 0) & (eigenvalues.real < 0))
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
    lost = (squared < (_FADED_SIGMAS * noise) ** 2) | ((across <= 0) & (np.diag(affine) < 0))
    size = np.sqrt(np.maximum(squared, noise**2))
    affine = np.where(lost[:, None], np.eye(3, 4) * size[:, None], affine)
    return Generator(*_with_jacobian(by_axis, affine), lost.astype(float))


def _whole(affine: Floats, turns: int) -> Floats:
    eigenvalues, vectors = np.linalg.eig(affine[..., :3] + _JITTER)
    logs = np.log(eigenvalues + 0j) + 2j * np.pi * turns * np.sign(eigenvalues.imag)
    # The offset is the generator's drift, integrated over the decay.
    jacobian = np.divide(logs, eigenvalues - 1, out=np.ones_like(logs), where=np.abs(eigenvalues - 1) > 1e-9)
    inverse = np.linalg.inv(vectors)
    linear, drift = ((vectors * each[..., None, :]) @ inverse for each in (logs, jacobian))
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


def channel_rows(kernels: Floats, channels: Sequence[str]) -> Floats:
    """Rows for each channel αγ in turn, shape (channels·trains, k), from kernels of shape (trains, 12, k)."""
    return np.vstack([FROM_GENERATOR[CHANNELS.index(channel)] @ kernels for channel in channels])
