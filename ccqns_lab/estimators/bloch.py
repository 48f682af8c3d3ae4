"""The Bloch map of a train in its toggling frame, from any subset of the settings."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import (
    PREPARED_AFFINE,
    PREPARED_VECTORS,
    REFERENCE,
    Measurements,
    SettingGrid,
)

_LEAST_SIGNIFICANCE = 5.0

_IDENTITY = np.eye(3, 4).ravel()
_OFFSETS = np.array([3, 7, 11])
_MIXING_Y = np.array([1, 4, 6, 9])
# Rounded areas leave a small net rotation, which must not pass for a measurement of another axis.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True, eq=False)
class Calibration:
    """A Bloch component m is read as `offset + contrast·m`.

    The `reference` rows cannot tell a mixed preparation from a poor readout, so both go into the contrast.

    Attributes:
        covariance_factor: A square root of the covariance of (offset, contrast).
    """

    offset: float = 0.0
    contrast: float = 1.0
    covariance_factor: Floats = field(default_factory=lambda: np.zeros((2, 2)))


def calibrate(measurements: Measurements) -> Calibration:
    """Fit the offset and contrast. What the `reference` rows leave open is taken to be ideal."""
    grid = measurements.grid(REFERENCE)
    ideal, mean = PREPARED_VECTORS[grid.measured], grid.mean[grid.measured]
    if ideal.size == 0:
        return Calibration()
    design = np.stack([np.ones_like(ideal), ideal], axis=1)
    if np.ptp(ideal) == 0 and ideal[0] != 0:
        design[:, 0] = 0
    stderr = np.sqrt(grid.variance[grid.measured])
    solver = np.linalg.pinv(design / stderr[:, None])
    offset, loss = solver @ ((mean - ideal) / stderr)
    variances, axes = np.linalg.eigh(solver @ solver.T)
    covariance_factor = axes * np.sqrt(np.maximum(variances, 0))
    contrast, contrast_stderr = 1 + loss, np.linalg.norm(covariance_factor[1])
    if contrast <= _LEAST_SIGNIFICANCE * contrast_stderr:
        raise InputError(
            f"The reference rows must show a clearly positive contrast, but give {contrast:.3f} ± "
            f"{contrast_stderr:.3f}. Check that `ones` counts the −1 outcome, or take more shots."
        )
    return Calibration(float(offset), float(contrast), covariance_factor)


@dataclass(frozen=True, eq=False)
class BlochMap:
    """r ↦ A·r + t, with the ideal rotation taken out.

    Attributes:
        affine: [A | t], shape (3, 4).
        covariance_factor: A square root of its covariance from this sequence's own rows, shape (12, rows).
        shared: The same from the calibration, which all sequences share, shape (12, 2).
        known: The entries that the data fix. The others hold their value without noise.
        assumed: The entries that were not measured, and that classical Gaussian noise leaves at zero.
    """

    affine: Floats
    covariance_factor: Floats
    shared: Floats
    known: np.ndarray
    assumed: np.ndarray


def bloch_map(sequence: PulseSequence, grid: SettingGrid, calibration: Calibration) -> BlochMap:
    """Weighted least squares over the settings that were measured."""
    design = np.einsum("ab,pc->pabc", ideal_rotation(sequence), PREPARED_AFFINE)[grid.measured].reshape(
        -1, 12
    )
    mean = (grid.mean[grid.measured] - calibration.offset) / calibration.contrast
    stderr = np.sqrt(grid.variance[grid.measured]) / calibration.contrast
    solver = np.linalg.pinv(design / stderr[:, None], rcond=1e-10) / stderr
    open_directions = null_space(design, rcond=1e-10)

    assumed = np.zeros(12, dtype=bool)
    for vanishing in (_OFFSETS, _MIXING_Y) if sequence.drives_y_only else (_OFFSETS,):
        if open_directions.size:
            free = open_directions[vanishing]
            assumed[vanishing] = np.linalg.norm(free, axis=1) > _NEGLIGIBLE
            solver -= open_directions @ np.linalg.pinv(free.round(12), rcond=1e-8) @ solver[vanishing]
            open_directions = open_directions @ null_space(free.round(12), rcond=1e-8)
    known = (np.linalg.norm(open_directions, axis=1) < _NEGLIGIBLE) & ~assumed

    by_calibration = -np.stack([np.ones_like(mean), mean], axis=1) / calibration.contrast
    return BlochMap(
        affine=(_IDENTITY + solver @ (mean - design @ _IDENTITY)).reshape(3, 4),
        covariance_factor=solver * stderr,
        shared=solver @ by_calibration @ calibration.covariance_factor,
        known=known.reshape(3, 4),
        assumed=assumed.reshape(3, 4),
    )
